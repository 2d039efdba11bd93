import numpy as np
import pandas as pd
import pytest
from reference import distance, incidence, optimum
from studies import run

from gfmr_cli import Graph


@pytest.fixture
def curves(study):
    study.Y = np.abs(study.Y.reshape(12, -1)[:, ::4].astype(float)).round(3)
    study.Y[:, 7] = 0
    study.wide = pd.DataFrame(study.Y, columns=[f"min_{5 * i}" for i in range(30)])
    study.wide.insert(0, "id", range(1, 13))
    study.file = study.folder / "curves.csv"
    study.wide.to_csv(study.file, index=False)
    return study


def fit(study, *arguments, lam=0, status=0):
    inputs = "--curves", study.file, "--covariates", study.csv, "--lam", lam, "--force"
    return run(study.folder / "out", *inputs, *arguments, status=status)


@pytest.mark.parametrize("circular", [False, True])
def test_prepared_curves_on_a_periodic_graph_against_cvxpy(curves, circular):
    options = "--transform", "log1p", "--window", 3, "--period", 10, *["--circular"] * circular
    fitted = fit(curves, *options, lam=0.01)
    logs = np.log1p(curves.Y)
    if circular:
        Y = (np.roll(logs, 1, axis=1) + logs + np.roll(logs, -1, axis=1)) / 3
    else:
        Y = pd.DataFrame(logs.T).rolling(3, center=True, min_periods=1).mean().to_numpy().T
    edges = [(i, (i + 1) % 30) for i in range(29 + circular)] + [(i, i + 10) for i in range(20)]
    X, free, table = curves.X[:, 1:], curves.X[:, :1], fitted.curves()
    exact = optimum(X, Y, incidence(edges, 30), 0.01, free)
    assert list(table) == ["position", "intercept", "age", "sexM"]
    assert table.position.tolist() == list(range(0, 150, 5))
    ours = table[["age", "sexM"]].to_numpy().T
    assert distance(ours, exact, X, Y, free) <= fitted.record["error_bound"]


@pytest.mark.parametrize(
    "write",
    [
        lambda wide, file: wide[::-1].to_csv(file, index=False),
        lambda wide, file: wide[::-1].to_csv(file, sep=";", decimal=","),
        lambda wide, file: wide.drop(columns="id").to_csv(file, index=False),
        lambda wide, file: wide.drop(columns="id").to_csv(file, index=False, header=False),
        lambda wide, file: wide.set_axis(["id", *range(30)], axis=1)[::-1].to_csv(
            file, index=False
        ),
        lambda wide, file: wide.assign(day=3)[::-1].to_csv(file, index=False),
    ],
)
def test_forms_of_the_table(curves, write):
    write(curves.wide, curves.file)
    np.testing.assert_allclose(fit(curves).curves().age, curves.ols()[1], atol=1e-6)


def test_missing_values_are_refused_by_name_or_dropped(curves):
    curves.wide.loc[4, "min_20"] = np.nan
    curves.wide.to_csv(curves.file, index=False)
    assert "sub-05 (at min_20)" in fit(curves, status=2).said
    expected = curves.ols(np.arange(12) != 4)[1]
    np.testing.assert_allclose(fit(curves, "--drop-missing").curves().age, expected, atol=1e-6)


@pytest.mark.parametrize("groups, n", [([], 12), (["participant_id"], 12), (["none"], 15)])
def test_several_curves_of_one_subject_are_grouped(curves, groups, n):
    pd.concat([curves.wide, curves.wide[:3]]).to_csv(curves.file, index=False)
    fitted = fit(curves, *(f"--groups={name}" for name in groups))
    np.testing.assert_allclose(fitted.curves().age, curves.ols([*range(12), 0, 1, 2])[1], atol=1e-6)
    assert fitted.record["n_groups"] == n and ("Subjects repeat" in fitted.said) == (not groups)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda wide: wide.assign(id=wide.id + 100), "has the ID of 12 curves: 101"),
        (lambda wide: wide.assign(min_10="1O"), "'1O' in column min_10"),
        (lambda wide: wide.sort_index(axis=1), "sorted as text"),
        (lambda wide: wide.assign(min_10=-3), "log1p needs values above -1"),
    ],
)
def test_bad_curves_are_refused(curves, spoil, message):
    spoil(curves.wide).to_csv(curves.file, index=False)
    assert message in fit(curves, "--transform", "log1p", status=2).said


def test_a_mask_cuts_the_chain(curves):
    keep = np.arange(30) != 7
    (curves.folder / "m.txt").write_text("\n".join(map(str, keep.astype(int))))
    age = fit(curves, "--mask", curves.folder / "m.txt", lam=1e6).curves().age
    ols = curves.ols()[1]
    np.testing.assert_allclose(age, [ols[:7].mean()] * 7 + [0] + [ols[8:].mean()] * 22, atol=1e-3)
    assert Graph.chain(30).subgraph(keep).n_edges == 27
