"""The curves of a long table must have their series and their positions in common."""

import numpy as np
import pandas as pd
import pytest
from reference import available_cases
from studies import gfmr, run

from gfmr_cli.intake.loading import outcomes
from gfmr_cli.tables.outcomes.series import SeriesRows

NAMED = "--value", "fa", "--position", "node", "--series", "tract"


@pytest.fixture
def long(study):
    study.Y = study.Y.reshape(12, -1)[:, :20].astype(float)
    columns = {
        "participant_id": np.repeat(study.table.participant_id.to_numpy(), 20),
        "tract": (["Left Arcuate"] * 10 + ["Right Arcuate"] * 10) * 12,
        "node": np.tile(np.arange(10.0), 24),
        "fa": study.Y.ravel(),
    }
    study.long = pd.DataFrame(columns)
    return study


def fit(study, *arguments, **how):
    study.long.to_csv(file := study.folder / "nodes.csv", index=False)
    inputs = "--curves", file, "--covariates", study.csv, "--lam", 0, "--force"
    return run(study.folder / "out", *inputs, *NAMED, *arguments, **how)


def respell(study, name, subjects=range(5)):
    study.long.loc[[20 * i + j for i in subjects for j in range(10)], "tract"] = name


def permute(fitted):
    return gfmr("permute", "--out", fitted.folder, "--n-perm", 19, "--no-report")


@pytest.mark.parametrize("name", ["left arcuate", "LeftArcuate", "Left\u00a0 Arcuate"])
def test_case_and_spacing_do_not_make_another_series(long, name):
    respell(long, name)
    fitted = fit(long)
    assert list(fitted.curves().series[::10]) == ["Left Arcuate", "Right Arcuate"]
    np.testing.assert_allclose(fitted.curves().age, long.ols()[1], atol=1e-6)
    assert f"'Left Arcuate' and {name!r}" in fitted.notices


def test_a_stored_fit_keeps_its_series_whether_joined_or_not(long, monkeypatch):
    respell(long, "left arcuate", [0, 1])
    assert "one series" in permute(fit(long, "--min-coverage", 0.8))
    with monkeypatch.context() as earlier:
        earlier.setattr(outcomes, "align_curves", lambda table, *_: table)
        fitted = fit(long, "--min-coverage", 0.8)
    assert "fitted separately" in permute(fitted) and fitted.curves().series.nunique() == 3


def test_a_near_spelling_is_named(long):
    respell(long, "Left Arcaute", [0, 1])
    fitted = fit(long, "--min-coverage", 0.8)
    assert "'Left Arcaute' (2 curves) and 'Left Arcuate' (10 curves)" in fitted.notices
    expected = available_cases(long.X[2:], long.Y[2:, :10])[0][1]
    found = fitted.curves().query("series == 'Left Arcuate'").age
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_names_that_every_curve_has_are_two_series(long):
    long.long.tract = long.long.tract.map({"Left Arcuate": "a", "Right Arcuate": "A"})
    fitted = fit(long)
    np.testing.assert_allclose(fitted.curves().age, long.ols()[1], atol=1e-6)
    assert not fitted.notices


def are_named(pair, counts=((9, 0), (0, 9))):
    found = SeriesRows(pair.split("/"), np.array(counts), np.array([9, 9]))
    return bool(list(found.nearly_equivalent()))


def test_which_names_are_near():
    near = (
        "Left Arcuate/Left_Arcuate, Left Arcuate/Arcuate L, ARC_L/Left Arcuate, SLF I/SLF 1, "
        "CST_L/CTS_L, Cingulum/Cingulun, Uncinate/Uncinate Fasciculus, Callosum/Calosum"
    )
    distinct = (
        "Left Arcuate/Right Arcuate, SLF I/SLF II, SLFI/SLFII, SLF II/SLF III, CST_L/CST_R, "
        "lh.cst/rh.cst, larcuate/rarcuate, cstl/cstr, ATR/STR, ILF/SLF, CC_1/CC_2, C1-2/C12, "
        "Forceps Major/Forceps Minor, SLF/SLF II, Fornix/Left Fornix, slf_a/slf_b"
    )
    assert [x for x in near.split(", ") if not are_named(x)] == []
    assert [x for x in distinct.split(", ") if are_named(x)] == []
    assert not are_named("Callosum/Calosum", ((9, 9, 0, 0), (9, 0, 9, 0)))


@pytest.mark.parametrize("arguments", [(), ("--min-coverage", 0.5), ("--drop-missing",)])
def test_curves_at_their_own_positions_are_refused(long, arguments):
    long.long.node *= np.repeat(1 + np.arange(12) / 101, 20)  # All begin at 0.
    said = fit(long, *arguments, status=2).said
    assert "do not share their positions" in said and "1 of the 12 curves" in said


def test_a_sparse_design_is_fitted_at_the_coverage_that_is_advised(long):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"participant_id": [f"s{i}" for i in range(60)], "age": rng.random(60)})
    long.write_table(table)
    Y = np.where(np.arange(60)[:, None] % 6 == np.arange(12) % 6, rng.random((60, 12)), np.nan)
    rows = pd.DataFrame(Y, table.participant_id).rename_axis(columns="node").stack().dropna()
    long.long = rows.rename("fa").reset_index().assign(tract="AF")
    advice = fit(long, status=2).said.split("use --min-coverage ")[1].split()[0][:-1]
    expected = available_cases(np.column_stack([np.ones(60), table.age]), Y)[0][1]
    np.testing.assert_allclose(
        fit(long, "--min-coverage", advice).curves().age, expected, atol=1e-5
    )
