"""Which columns of a table are the curve."""

import numpy as np
import pandas as pd
import pytest
from studies import run

WORDS = [a + b for a in ("ge", "bo", "sple", "for") for b in ("nu", "dy", "nium", "nix", "ceps")]


@pytest.fixture
def tracts(study):
    study.Y = study.Y.reshape(12, -1)[:, 60:80].astype(float).round(4)
    return study


def fit(study, table, *options, covariates=None, status=0, **how):
    file = study.folder / "curves.csv"
    table.to_csv(file, **{"index": False, **how})
    inputs = "--curves", file, "--covariates", covariates or file, "--lam", 0, "--force"
    return run(study.folder / "out", *inputs, *options, status=status)


def check(study, fitted, rows=slice(None)):
    np.testing.assert_allclose(fitted.curves().age, study.ols(rows)[1], atol=1e-5)
    return fitted


@pytest.mark.parametrize("names", [WORDS, [f"fa_{x}" for x in WORDS], [f"t{i}" for i in range(20)]])
@pytest.mark.parametrize("place", [0, 20])
@pytest.mark.parametrize("has_id", [True, False])
def test_no_covariate_becomes_a_point(tracts, names, place, has_id):
    wide, table = pd.DataFrame(tracts.Y, columns=names), tracts.table.iloc[:, 1 - has_id :]
    unused = pd.DataFrame({"smoker": [0, 1] * 6, "icv": 1500.5 + 9 * np.arange(12) ** 2})
    parts = [table, unused, wide] if place == 0 else [wide, unused, table]
    fitted = check(tracts, fit(tracts, pd.concat(parts, axis=1), "--formula", "age + sex"))
    assert ("--points" in fitted.notices) == (names is WORDS) and "by order" not in fitted.notices
    parts.pop(1)
    check(tracts, fit(tracts, pd.concat(parts, axis=1)))


def test_many_covariates_or_one_among_the_points(tracts):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(tracts.Y).add_prefix("node")
    others = pd.DataFrame(rng.normal(10, 1, (12, 23)), columns=[*WORDS, "pc1", "pc2", "pc3"])
    for parts in [others, wide], [wide.iloc[:, :9], others.iloc[:, :1], wide.iloc[:, 9:]]:
        check(
            tracts, fit(tracts, pd.concat([tracts.table, *parts], axis=1), "--formula", "age+sex")
        )


def test_numbered_covariates_that_outnumber_the_points(tracts):
    components = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 50))).add_prefix("PC")
    table = pd.concat([tracts.table, components, pd.DataFrame(tracts.Y).add_prefix("t")], axis=1)
    assert len(fit(tracts, table, "--formula", "age + PC1").curves()) == 20
    assert "--points" in fit(tracts, table, "--formula", "age").notices


def test_a_curve_of_two_points(tracts):
    tracts.Y = tracts.Y[:, :2]
    table = tracts.table.join(pd.DataFrame(tracts.Y, columns=["pre", "post"]))
    check(tracts, fit(tracts, table, "--formula", "age + sex"))


def test_two_sets_of_columns_need_a_choice(tracts):
    items = pd.DataFrame(np.arange(12 * 15).reshape(12, 15) % 5).add_prefix("item")
    table = pd.concat([tracts.table, items, pd.DataFrame(tracts.Y).add_prefix("t")], axis=1)
    assert "t0:t19, item0:item14" in fit(tracts, table, status=2).said
    assert "Did you mean 't19'" in fit(tracts, table, "--points", "t0:t19x", status=2).said
    check(tracts, fit(tracts, table, "--points", "t0:t19", "--formula", "age + sex"))


@pytest.mark.parametrize("column", ["f.eid", "number"])
def test_a_numeric_id_is_not_a_point(tracts, column):
    numbers = 1_000_003 + 17 * np.arange(12)
    tracts.write_table(tracts.table[["age", "sex"]].assign(**{"f.eid": numbers})[::-1])
    wide = pd.concat(
        [pd.DataFrame({column: numbers}), pd.DataFrame(tracts.Y, columns=WORDS)], axis=1
    )
    notices = check(tracts, fit(tracts, wide, covariates=tracts.csv)).record["notices"]
    assert all("seems to hold regions" in x for x in notices)  # The points are named by words.
    check(tracts, fit(tracts, wide, covariates=tracts.csv, header=False, sep=" "))


def test_an_increasing_first_curve_is_not_a_header(tracts):
    tracts.Y = tracts.Y.cumsum(axis=1)
    fitted = fit(tracts, pd.DataFrame(tracts.Y), covariates=tracts.csv, header=False)
    assert "has no header" in check(tracts, fitted).notices
    check(tracts, fit(tracts, pd.DataFrame(tracts.Y), covariates=tracts.csv))


@pytest.mark.parametrize(
    "position, values",
    [
        ({"nodeID": range(20)}, ["fa"]),
        ({"node": range(20)}, ["fa"]),
        ({"time": np.arange(20) / 2}, ["fa", "md"]),
        ({"region": WORDS}, ["thickness", "area", "volume"]),
        ({"node": range(3)}, ["fa", "md", "rd", "ad"]),
    ],
)
@pytest.mark.parametrize("in_one_table", [False, True])
def test_a_long_table_is_refused(tracts, position, values, in_one_table):
    subjects = tracts.table if in_one_table else tracts.table[["participant_id"]]
    long = subjects.merge(pd.DataFrame(position), how="cross")
    long[values] = np.random.default_rng(0).normal(size=(len(long), len(values)))
    for options in [], ["--groups", "participant_id"], ["--formula", "age"]:
        said = fit(
            tracts, long, *options, covariates=None if in_one_table else tracts.csv, status=2
        ).said
        assert "is a long table" in said and "--value" in said


def test_a_subjects_days_are_separate_curves_paired_by_id_and_session(tracts):
    labels = pd.DataFrame(
        {"id": np.repeat(["a_01", "b_02", "c_03"], 4), "session": [1, 2, 3, 4] * 3}
    )
    table = tracts.table[["age", "sex"]].assign(
        id=labels.id.str.replace("_", ""), session=labels.session
    )
    tracts.write_table(table[::-1])
    wide = pd.concat([labels, pd.DataFrame(tracts.Y, columns=WORDS)], axis=1)
    options = "--formula", "age + sex"
    assert check(tracts, fit(tracts, wide, *options, covariates=tracts.csv)).record["n_groups"] == 3
    tracts.write_table(table[1:])
    assert "a_01 1" in fit(tracts, wide, *options, covariates=tracts.csv, status=2).said
    check(
        tracts, fit(tracts, wide, *options, "--drop-missing", covariates=tracts.csv), slice(1, None)
    )


def test_a_covariate_in_both_tables_never_stands_in_for_the_id(tracts):
    wide = tracts.table[["sex"]].assign(id=range(1, 13), patient=[0, 1] * 6)
    wide = wide.join(pd.DataFrame(tracts.Y, columns=WORDS))
    tracts.write_table(
        tracts.table.iloc[[3, 2, 1, 0, *range(4, 12)]]
    )  # The sexes keep their order.
    check(tracts, fit(tracts, wide, covariates=tracts.csv))
    tracts.write_table(tracts.table[["age", "sex"]][::-1])
    assert "where 'sex' is 'M'" in fit(tracts, wide, covariates=tracts.csv, status=2).said


def test_curves_of_another_session_are_noticed(tracts):
    tracts.write_table(tracts.table.assign(session_id="ses-1"))
    wide = tracts.table[["participant_id"]].assign(session_id="ses-2").join(pd.DataFrame(tracts.Y))
    assert (
        "to ses-2, but column 'session_id' is ses-1"
        in fit(tracts, wide, covariates=tracts.csv).notices
    )


@pytest.mark.parametrize("code", [-999, "#VALUE!"])
def test_a_code_in_a_curve_is_named_and_can_be_declared_missing(tracts, code):
    wide = tracts.table[["participant_id"]].join(pd.DataFrame(tracts.Y).astype(object))
    wide.iloc[0, 5] = code
    said = fit(tracts, wide, covariates=tracts.csv, status=0 if code == -999 else 2).said
    assert str(code) in said and "--na-values" in said
    options = (
        "--na-values",
        f"{code},{tracts.Y[3, 3]}",
        "--drop-missing",
    )  # The second is a true value.
    check(tracts, fit(tracts, wide, *options, covariates=tracts.csv), slice(1, None))
