"""Long tables: a row for each curve and point."""

import numpy as np
import pandas as pd
import pytest
from reference import available_cases, check_maps, incidence
from studies import gfmr, run

SERIES = ["Right CST"] * 12 + ["-ILF, left"] * 8 + ["007"] * 10
POSITIONS = np.concatenate([np.arange(12), np.arange(8) * 2.5 - 5, np.arange(10) + 100])
NAMED = "--value", "fa", "--position", "nodeID", "--series", "tractID"


@pytest.fixture
def long(study):
    study.Y = study.Y.reshape(12, -1)[:, ::4].astype(float).round(4)
    study.long = pd.DataFrame(
        {
            "subjectID": np.repeat(study.table.participant_id, 30),
            "tractID": SERIES * 12,
            "nodeID": np.tile(POSITIONS, 12),
            "fa": study.Y.ravel(),
            "md": np.arange(360) / 7,
        }
    ).reset_index(drop=True)
    return study


def fit(study, table, *arguments, named=NAMED, covariates=None, lam=0, **how):
    table.to_csv(file := study.folder / "nodes.csv", index=False)
    inputs = "--curves", file, "--covariates", covariates or study.csv, "--lam", lam, "--force"
    return run(study.folder / "out", *inputs, *named, *arguments, **how)


def in_order(fitted, suffix=""):
    table = pd.read_csv(fitted.folder / f"coefficients{suffix}.csv", dtype={"series": str})
    table.series = table.series.str.lstrip("'")
    return table.set_index(["series", "position"]).loc[list(zip(SERIES, POSITIONS, strict=True))]


def test_each_series_is_a_chain_of_its_own(long):
    fitted = fit(long, long.long.sample(frac=1, random_state=0), lam=0.5)
    assert list(fitted.curves()) == ["series", "position", "intercept", "age", "sexM"]
    edges = [(i, i + 1) for i in range(29) if SERIES[i] == SERIES[i + 1]]
    maps = in_order(fitted)[["age", "sexM"]].to_numpy().T
    check_maps(long, fitted, maps, long.Y, incidence(edges, 30), 0.5)
    assert fitted.record["n_edges"] == 27 and not fitted.notices


def test_windows_and_circles_stay_within_a_series(long):
    fitted = fit(long, long.long, "--window", 3, "--circular")
    parts = np.split(long.Y, [12, 20], axis=1)
    Y = np.hstack([(np.roll(x, 1, axis=1) + x + np.roll(x, -1, axis=1)) / 3 for x in parts])
    np.testing.assert_allclose(in_order(fitted).age, (np.linalg.pinv(long.X) @ Y)[1], atol=1e-6)
    assert fitted.record["n_edges"] == 30


def test_a_single_series_needs_no_column_and_ids_may_have_any_name(long):
    table = long.long[long.long.tractID == "007"].rename(columns={"subjectID": "who"})
    fitted = fit(long, table[::-1], named=NAMED[:4])
    assert fitted.curves().position.tolist() == list(range(100, 110))
    np.testing.assert_allclose(fitted.curves().age, long.ols()[1, 20:], atol=1e-6)


def test_an_absent_row_and_an_empty_cell_are_missing_values(long):
    long.Y[0, :12] = long.Y[3, 14] = long.Y[5, 29] = np.nan
    table = long.long.assign(fa=long.Y.ravel()).fillna({"fa": -999}).drop(range(12))
    codes = "--na-values", "-999"
    said = fit(long, table, *codes, status=2).said
    assert (
        "3 curves have missing values" in said
        and "Right CST 0" in said
        and "--min-coverage" in said
    )
    fitted = fit(long, table, *codes, "--min-coverage", 0.8)
    expected = available_cases(long.X, long.Y)[0][1]
    np.testing.assert_allclose(in_order(fitted).age, expected, atol=1e-6)
    counts = pd.read_csv(fitted.folder / "count.csv")
    assert list(counts) == ["series", "position", "value"] and (counts.value == 11).sum() == 14


def test_the_covariates_may_be_in_the_long_table(long):
    table = long.long.merge(long.table, left_on="subjectID", right_on="participant_id")
    fitted = fit(long, table, covariates=long.folder / "nodes.csv")
    assert fitted.labels == ["intercept", "age", "sexM"]
    np.testing.assert_allclose(in_order(fitted).age, long.ols()[1], atol=1e-6)
    gfmr("permute", "--out", fitted.folder, "--n-perm", 19, "--no-report")


def test_sessions_tell_a_subjects_curves_apart(long):
    later = long.long.assign(sessionID="ses-2", fa=long.long.fa + 1)
    long.write_table(
        pd.concat([long.table.assign(sessionID=f"ses-{i}", treated=i - 1) for i in (1, 2)])
    )
    fitted = fit(long, pd.concat([later, long.long.assign(sessionID="ses-1")]))
    assert (fitted.record["n_subjects"], fitted.record["n_groups"]) == (24, 12)
    np.testing.assert_allclose(fitted.curves().treated, 1, atol=1e-5)


def test_two_columns_may_name_a_series(long):
    table = pd.concat([long.long.assign(hemi=side) for side in "LR"])
    assert "--series tractID,hemi" in fit(long, table, status=2).said
    fitted = fit(long, table, named=(*NAMED[:5], "tractID,hemi"))
    assert fitted.curves().series.nunique() == 6 and "007 R" in set(fitted.curves().series)


def test_the_whole_analysis_and_its_report(long):
    options = "--method", "adaptive", "--lam", "auto", "--statistic", "combined", "--n-perm", 199
    out = fit(long, long.long, *options, command="permute").folder
    gfmr("bootstrap", "--out", out, "--n-boot", 50)
    clusters = pd.read_csv(out / "contrast-age_desc-significant_clusters.tsv", sep="\t")
    assert clusters.series[0] == "Right CST" and 0 <= clusters.start[0] < clusters.end[0] <= 11
    numbers = pd.read_csv(out / "coefficients_clusters_significant.csv").query("age == 1")
    assert numbers.position.tolist() == list(range(clusters.start[0], clusters.end[0] + 1))
    assert "Right CST</td>" in (out / "report.html").read_text(encoding="utf-8")
    assert (out / "figures/contrast-age_effect.png").exists()


@pytest.mark.parametrize(
    "change, named, expected",
    [
        (
            lambda x: pd.concat([x, x[33:34]]),
            NAMED,
            "sub-02 has nodeID Right CST 3 on lines 35 and",
        ),
        (lambda x: x.assign(nodeID=np.tile(range(10), 36)), NAMED[:4], "gives a point twice"),
        (lambda x: x.assign(nodeID="C" + x.nodeID.astype(str)), NAMED, "must be numbers"),
        (lambda x: x.assign(fa=[*x.fa[:-1], "0.4x"]), NAMED, "nodes.csv:361 has '0.4x'"),
        (lambda x: x.assign(subjectID=["", *x.subjectID[1:]]), NAMED, "is empty on line 2"),
        (lambda x: x.drop(columns="subjectID"), NAMED, "--id-column"),
        (lambda x: x, ("--value", "FA", *NAMED[2:]), "Did you mean 'fa'?"),
        (lambda x: x, NAMED[:2], "--value needs --position"),
        (lambda x: x, (), "--value and --position"),
    ],
)
def test_refusals(long, change, named, expected):
    assert expected in fit(long, change(long.long), named=named, status=2).said


def test_a_forgotten_series_is_not_taken_for_repeated_scans(long):
    table = long.long[long.long.nodeID.isin([0, 5])]
    assert "--series tractID" in fit(long, table, named=NAMED[:4], status=2).said


def test_where_chooses_rows_of_the_long_table_and_subjects_at_once(long):
    other = long.long.assign(fa=long.long.md, metric="md")
    melted = pd.concat([other, long.long.assign(metric="fa")])
    where = (
        "metric == 'fa' and participant_id != 'sub-01' and tractID == 'Right CST' and nodeID < 9"
    )
    found = fit(long, melted, "--where", where).curves()
    assert list(found.position) == list(range(9)) and set(found.series) == {"Right CST"}
    expected = available_cases(long.X[1:], long.Y[1:, :9])[0]
    np.testing.assert_allclose(found.age, expected[1], atol=1e-5)
    assert (
        "join the two" in fit(long, melted, "--where", "metric == 'fa' or age > 3", status=2).said
    )
    assert "keeps no row" in fit(long, melted, "--where", "nodeID > 999", status=2).said


def test_a_mask_goes_by_series_and_may_leave_a_curve_empty(long):
    mask = long.folder / "mask.csv"
    mask.write_text("series,position,value\n" + "".join(f"007,{100 + i},1\n" for i in range(5)))
    table = long.long.drop(range(20, 26)).sample(frac=1, random_state=1)
    fitted = fit(long, table, "--mask", mask, "--min-coverage", 0.5, "--drop-missing")
    assert list(np.flatnonzero(in_order(fitted).age)) == list(range(20, 25))
    assert fitted.record["n_subjects"] == 11
    mask.write_text("1 " * 12 + "0 " * 18)
    assert "first appear in the table: Right CST" in fit(long, long.long, "--mask", mask).notices


def test_shuffled_rows_have_no_order_to_pair_by(long):
    long.table[["age", "sex"]].to_csv(bare := long.folder / "bare.csv", index=False)
    by_point = fit(long, long.long.sort_values("nodeID", kind="stable"), covariates=bare)
    np.testing.assert_allclose(
        in_order(by_point).age, available_cases(long.X, long.Y)[0][1], atol=1e-5
    )
    shuffled = long.long.sample(frac=1, random_state=0)
    assert "no consistent order" in fit(long, shuffled, covariates=bare, status=2).said


@pytest.mark.parametrize("id_options", [(), ("--id-column", "Filename")])
def test_curves_identified_by_their_image_file(long, id_options):
    ids = long.long.pop("subjectID")
    table = long.long.assign(
        Timestamp="10:" + ids.str[-2:],
        Filename="/data/" + ids + "/anat/" + ids + "_T2w_seg.nii.gz",
        VertLevel=long.long.nodeID // 4,
    )
    fitted = fit(long, table.sample(frac=1, random_state=0), *id_options)
    np.testing.assert_allclose(
        in_order(fitted).age, available_cases(long.X, long.Y)[0][1], atol=1e-5
    )
