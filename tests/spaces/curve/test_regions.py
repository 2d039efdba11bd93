"""Tables of named regions, against plain least squares."""

import html
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import ROOT, gfmr, run

import gfmr_cli

N, IDS = 30, [f"sub-{i + 1:02}" for i in range(30)]
PARTS = ["bankssts", "cuneus", "entorhinal", "fusiform", "insula", "lingual"]
NAMES = [f"{side}_{part}_thickness" for side in ("lh", "rh") for part in PARTS]
AGE = np.random.default_rng(0).uniform(20, 80, N).round(1)
X = np.column_stack([np.ones(N), AGE])
Y = np.random.default_rng(1).normal(2.5, 0.1, (N, 12)).round(3)
Y[:, 2:4] -= 0.01 * (AGE[:, None] - 50)
COVARIATES = pd.DataFrame({"participant_id": IDS, "age": AGE})


def table(names=NAMES, values=Y, first="participant_id", ids=IDS):
    return pd.DataFrame(values[:, : len(names)], pd.Index(ids, name=first), names)


def slopes(values=Y, rows=slice(None)):
    return np.linalg.lstsq(X[rows], values[rows], None)[0][1]


@pytest.fixture
def fit(tmp_path):
    def fit(regions, *arguments, covariates=COVARIATES, option="--regions", out="out", **how):
        file = cov = tmp_path / "regions.tsv"
        regions.to_csv(file, sep="\t", index=bool(regions.index.name))
        if covariates is not None:
            covariates.to_csv(cov := tmp_path / "cov.csv", index=False)
        given = option, file, "--covariates", cov, "--threads", 1, "--force"
        return run(tmp_path / out, *given, *arguments, **how)

    return fit


def check(fitted, names=NAMES, expected=None):
    found = pd.read_csv(fitted.folder / "coefficients.csv", dtype={"region": str})
    assert found.columns[0] == "region" and found.region.tolist() == names
    expected = slopes()[: len(names)] if expected is None else expected
    np.testing.assert_allclose(found.age, expected, 1e-4, 1e-7)
    return fitted


def page(fitted):
    return html.unescape((fitted.folder / "report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize("method", ["gfmr", "adaptive", "ols", "tv-ols", "ols-tv"])
def test_without_edges_every_method_is_least_squares(fit, method):
    fitted = check(fit(table()[::-1], "--method", method))
    assert (fitted.record["lam"], fitted.record["n_edges"], fitted.notices) == (0, 0, "")
    assert "least squares. Nothing is denoised, since the regions have no" in fitted.said


def test_a_penalty_without_edges_gets_a_notice(fit):
    assert "--lam has no effect" in check(fit(table(), "--lam", 5)).notices


@pytest.mark.parametrize(
    "first, names, totals",
    [
        (
            "lh.aparc.thickness",
            NAMES[:6],
            ["lh_MeanThickness_thickness", "BrainSegVolNotVent", "eTIV"],
        ),
        ("lh.aparc.a2009s.meancurv", [f"lh_{x}_meancurv" for x in PARTS], ["eTIV"]),
        (
            "Measure:volume",
            ["Left-Thalamus", "3rd-Ventricle", "CSF", "Right-Thalamus", "CC_Central", "Brain-Stem"],
            ["lhCortexVol", "TotalGrayVol", "MaskVol-to-eTIV", "rhSurfaceHoles"],
        ),
        ("SubjID", [f"L_{x}_thickavg" for x in PARTS], ["LThickness", "RSurfArea", "ICV"]),
        ("SubjID", ["Lthal", "Rthal", "Lput", "Rput"], ["ICV"]),
        (
            "src_subject_id",
            [f"smri_thick_cdk_{x}lh" for x in PARTS],
            ["smri_thick_cdk_meanlh", "smri_thick_cdk_mean"],
        ),
    ],
)
def test_other_programs_tables_with_numbered_subjects(fit, first, names, totals):
    regions = table(names, first=first, ids=range(1, N + 1))
    regions[totals] = 1e5 * Y[:, -len(totals) :]
    fitted = check(fit(regions[::-1]), names)
    assert totals[0] in fitted.notices and len(fitted.record["notices"]) == 1
    everything = fit(regions, "--points", f"{names[0]}:{totals[-1]}")
    assert everything.curves().region.tolist() == names + totals


@pytest.mark.parametrize(
    "names",
    [
        NAMES,
        ["Left-Thalamus", "Right-Thalamus", "Left-Caudate", "Right-Caudate", "Brain-Stem", "CSF"],
        ["ACR", "ACR-L", "ACR-R", "BCC", "CST", "CST-L", "CST-R"],
        [f"roi{i}" for i in range(12)],
    ],
)
def test_one_table_holds_covariates_and_regions(fit, names):
    regions = table(names)
    regions.insert(0, "age", AGE)
    regions.insert(1, "memory", Y[::-1, 0])
    regions["eTIV"], regions["crp"] = 6e5 * Y[::-1, 1], Y[::-1, 5]
    fitted = check(fit(regions, "--formula", "age", covariates=None), names)
    assert not fitted.notices
    assert fit(regions, covariates=None).labels == ["intercept", "age", "memory", "eTIV", "crp"]


def test_a_doubtful_choice_of_columns_is_announced(fit):
    names = ["hippocampus", "amygdala", "thalamus"]
    regions = table(names).assign(visit=np.arange(N) % 2, interview_age=AGE)
    assert "without visit, interview_age" in check(fit(regions), names).notices
    both = table(names).assign(age=AGE)
    assert "hippocampus to thalamus" in check(fit(both, covariates=None), names).notices


def test_a_large_family_of_covariates_is_not_taken_for_the_regions(fit):
    scores = pd.DataFrame(Y[::-1], IDS).add_prefix("cbcl_")
    both = table(NAMES[:4]).assign(age=AGE).join(scores).rename_axis("participant_id")
    check(fit(both, "--formula", "age", covariates=None), NAMES[:4])


def test_a_long_table(fit):
    long = table().assign(eTIV=1e6).melt(var_name="roi", ignore_index=False)
    options = "--value", "value", "--position", "roi"
    assert "eTIV" in check(fit(long, *options)).notices
    assert "--regions" in fit(long, *options, option="--curves", status=2).said
    assert "--value" in fit(long, status=2).said
    long = long[long.roi != "eTIV"]
    long[["side", "part"]] = long.roi.str.split("_", expand=True)[[0, 1]]
    sided = fit(long, "--value", "value", "--position", "part", "--series", "side")
    check(sided, [f"{side} {part}" for side in ("lh", "rh") for part in PARTS])
    long["label"] = long.roi.map(NAMES.index)
    numbered = fit(long, "--value", "value", "--position", "label", "--lam", 0, option="--curves")
    assert "--regions" in numbered.notices


def test_missing_values_and_a_selection_of_rows(fit):
    values = Y.copy()
    values[:4, 1] = np.nan
    fitted = fit(table(values=values), "--min-coverage", 0.5, "--where", "age > 25", "--report")
    for j in 0, 1:
        rows = (AGE > 25) & ~np.isnan(values[:, j])
        line = stats.linregress(AGE[rows], values[rows, j])
        found = [fitted.curves(x).age[j] for x in ("", "_variance", "_dof")]
        np.testing.assert_allclose(found, [line.slope, line.stderr**2, rows.sum() - 2], 1e-4)
    assert "figures/coverage.png" in fitted.record["files"] and "95% t interval" in page(fitted)


@pytest.mark.parametrize("statistic", ["max", "cluster-mass", "tfce", "focal", "combined"])
def test_each_statistic_finds_lone_regions(fit, statistic):
    out = fit(table()).folder
    tested = run(out, "--statistic", statistic, "--n-perm", 99, "--report", command="permute")
    t = [(x := stats.linregress(AGE, y)).slope / x.stderr for y in Y.T]
    np.testing.assert_allclose(tested.curves("_t").age, t, 1e-3)
    clusters = pd.read_csv(out / "contrast-age_desc-significant_clusters.tsv", sep="\t")
    assert sorted(clusters.region) == NAMES[2:4] and (clusters.n_nodes == 1).all()
    methods = page(tested).partition('id="methods"')[2].partition('class="reference"')[0]
    assert "ordinary least squares" in methods and NAMES[2] in page(tested)
    assert not [x for x in ("penalty", "denoised", "total-variation", "smooth") if x in methods]


def test_scale_changes_no_rank_and_no_p(fit):
    scales, results = 10.0 ** (np.arange(12) % 2 * 3) * 10.0 ** (np.arange(12) > 5), []
    for name, values in ("alike", Y), ("unlike", Y * scales):
        tested = fit(table(values=values), "--n-perm", 39, "--report", command="permute", out=name)
        results.append(check(tested, expected=slopes(values)))
    np.testing.assert_allclose(*(x.curves("_logpfwe").age for x in results))
    assert not results[1].notices and results[1].curves("_tail10").age[2:4].any()
    assert not results[1].curves("_tail10").age[4:].any()
    assert ["differ greatly in scale" in page(x) for x in results] == [False, True]


def test_edges_and_masks_go_by_name(fit, tmp_path):
    names = [str(i + 1) for i in range(12)]  # These must not be taken for nodes counted from 0.
    (edges := tmp_path / "edges.csv").write_text("from,to\n3,4\n")
    fitted = fit(table(names), "--edges", edges, "--lam", 50, "--tol", 1e-4, "--report")
    expected = slopes()
    expected[2:4] = expected[2:4].mean()
    np.testing.assert_allclose(fitted.curves().age, expected, atol=1e-5)
    assert "between listed pairs of regions" in page(fitted)
    edges.write_text(f"{NAMES[0]},{NAMES[6]}\n{NAMES[1]},rh_cuneus\n")
    assert f"Did you mean '{NAMES[7]}'?" in fit(table(), "--edges", edges, status=2).said
    edges.write_text(f"{NAMES[0]},{NAMES[1]}\n")
    unlike = table(values=Y * 100.0 ** (np.arange(12) == 0))
    assert "--transform log1p" in fit(unlike, "--edges", edges, "--lam", 1).notices
    (mask := tmp_path / "mask.txt").write_text(f"{NAMES[5]}\n{NAMES[2]}\n")
    masked = check(fit(table(), "--mask", mask), expected=slopes() * np.isin(range(12), (2, 5)))
    shutil.copy(masked.folder / "mask.csv", mask)
    assert fit(table(), "--mask", mask).record["n_nodes"] == 2


@pytest.mark.parametrize("given", ["--period 3", "--circular", "--window 3", "--order 2"])
def test_options_of_curves_are_refused(fit, given):
    assert given.split()[0] in fit(table(), *given.split(), status=2).said


def test_python_keeps_the_names_as_text(tmp_path):
    names = ["17", "=1+1", "NA", "Left, <b>medial</b>", "海马"]
    given = {"regions": table(names), "covariates": COVARIATES[::-1], "threads": 1}
    assert "it is a region" in gfmr_cli.plan(**given)
    result = gfmr_cli.fit(**given, out=tmp_path).bootstrap(n_boot=40)
    for stat in "effect", "cilower", "variance":
        assert result.map("age", stat).region.tolist() == names
    np.testing.assert_allclose(result.map("age").age, slopes()[:5], 1e-4)
    assert (result.map("age", "cilower").age < slopes()[:5]).all()
    assert "bootstrap interval" in result.report().read_text(encoding="utf-8")


@pytest.mark.parametrize("size", [1, 460])
def test_few_and_many_regions_are_drawn(fit, size):
    names = [f"7Networks_LH_SalVentAttn_FrOperIns_{i}" for i in range(size)]
    values = np.random.default_rng(2).normal(size=(N, size))
    fitted = fit(table(names, values), "--formula", "0 + age", "--report")
    assert "figures/contrast-age_effect.png" in fitted.record["files"]
    assert ("lowest are drawn" in page(fitted)) == (size > 450)


def test_the_twins_without_a_random_term(real, tmp_path):
    for name in "thickness.csv", "covariates.csv":
        shutil.copy(real / "qtim_twins" / name, tmp_path)
    config = shutil.copy(ROOT / "configs/regions.toml", tmp_path)
    fitted = run(
        tmp_path / "out", "--config", config, "--formula", "age + sex", "--groups", "family"
    )
    joined = pd.read_csv(tmp_path / "covariates.csv").merge(pd.read_csv(tmp_path / "thickness.csv"))
    design = np.c_[np.ones(1200), joined.age, joined.sex == "M", joined.acquisition == "sagittal"]
    found = fitted.curves().set_index("region")
    assert found.index.tolist() == joined.columns[9:].tolist() and fitted.record["n_groups"] == 650
    for name, row in found.iterrows():
        seen = joined[name].notna()
        expected = np.linalg.lstsq(design[seen], joined[name][seen], None)[0]
        np.testing.assert_allclose([row.age, row.sexM], expected[1:3], atol=1e-6)
    assert len(fitted.record["notices"]) == 1 and "(1 | family/subject)" in fitted.notices
    assert "of the 68 regions are significant" in gfmr(
        "permute", "--out", fitted.folder, "--n-perm", 39, "--no-report"
    )
