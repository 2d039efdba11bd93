import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gfmr_cli import InputError
from gfmr_cli.intake.where import filter_rows
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.reading import Table

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": rng.integers(20, 30, 40),
        "dose (mg)": rng.normal(size=40).round(1),
        "site": rng.choice(["A", "B & C", "D=1"], 40),
        "day": rng.choice(["2019-12-31", "2020-06-01"], 40),
    }
)


def apply_where(text, frame=FRAME):
    rows = [list(map(str, row)) for row in frame.itertuples(index=False)]
    table = Table("cov.csv", list(frame), rows, list(frame.index), ",")
    return filter_rows(text, table, list(map(str, frame.index)), NaValues(), SILENT)


CONDITIONS = st.recursive(
    st.builds(
        "{} {} {}".format,
        st.sampled_from(["age", "age + 2 * `dose (mg)`", "50 - age"]),
        st.sampled_from(["<", "<=", "==", "!=", ">", ">="]),
        st.integers(20, 29),
    )
    | st.sampled_from(
        [
            "site == 'A'",
            "site != 'B & C'",
            "site in ['D=1', 'A']",
            "22 < age <= 26",
            "age not in (21, 25)",
            "`dose (mg)` > -0.5",
            "day < '2020-01-01'",
        ]
    ),
    lambda part: (
        st.builds("({} {} {})".format, part, st.sampled_from(["and", "or", "&", "|"]), part)
        | st.builds("(not {})".format, part)
    ),
)


@given(CONDITIONS)
def test_conditions_agree_with_pandas(text):
    assert apply_where(text).rejected == set(FRAME.index[~FRAME.eval(text, engine="python")])


@pytest.mark.parametrize(
    "text", ["age = 25 && site = 'a'", 'age==25 AND !(site != "A")', "age == '25' &\n site == 'A'"]
)
def test_r_and_sql_operators_are_accepted(text):
    assert apply_where(text).rejected == set(FRAME.index[(FRAME.age != 25) | (FRAME.site != "A")])


def test_a_missing_cell_leaves_undecided_only_what_depends_on_it():
    frame = pd.DataFrame({"a": ["1", "NA", "NA", "0"], "b": ["x", "x", "y", ""]})
    for text, rejected, undecided in [
        ("a == 1 and b == 'x'", {2, 3}, {1}),
        ("a != 1 or b == 'x'", set(), {2}),
        ("not missing(a) and a > 0", {1, 2, 3}, set()),
    ]:
        found = apply_where(text, frame)
        assert (found.rejected, set(found.undecided)) == (rejected, undecided)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("__import__('os').system('true')", "not allowed"),
        ("age.real > 1", "not allowed"),
        ("[x for x in age]", "not allowed"),
        ("age > 9**9**9", "not allowed"),
        ("agee > 1", "Did you mean 'age'"),
        ("site == A", "in quotes"),
        ("site > 3", "which is text"),
        ("site > 'A'", "Text has no order"),
        ("age >", "cannot be read"),
        ("age", "Compare 'age'"),
        ("1 < 2", "no column"),
        ("(" * 500 + "age > 1" + ")" * 500, "nested"),
        ("not " * 2000 + "age > 1", "nested"),
        ("age > " + "-" * 5000 + "1", "nested"),
        ("age > 1" + " + 1" * 2000, "nested"),
        ("age > 1 or " * 1000 + "age > 1", "the limit is 10,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        apply_where(text)


@pytest.mark.parametrize("key", ["participant_id", "order"])
def test_images_of_rejected_rows_are_never_opened(study, key):
    kept = (study.table.age > 24) & (study.table.index != 3)
    table = study.table.assign(qc=np.where(study.table.index == 3, "fail", "pass"))
    study.write_table(table if key in table else table.drop(columns="participant_id"))
    study.images[3].write_text("damaged")
    (study.folder / "c.toml").write_text("""where = "qc == 'pass' and age > 24" """)
    fitted = study.check(study.fit("--config", study.folder / "c.toml"), kept)
    assert len(fitted.record["exclusions"]) == (~kept).sum() and "'qc'" in fitted.notices


def test_an_undecided_row_is_a_missing_value_or_an_error(study):
    study.write_table(study.table.assign(iq=["NA", "70+", *range(100, 110)]))
    options = "--formula", "age + sex", "--where", "iq > 90"
    assert "--na-values iq=70+" in study.refusal(*options, "--drop-missing")
    options += "--na-values", "iq=70+"
    assert "'iq' is missing for 2 subjects: sub-01, sub-02" in study.refusal(*options)
    study.check(study.fit(*options, "--drop-missing"), slice(2, None))


def test_a_misspelt_level_and_an_empty_selection_are_reported(study):
    assert "'sex' is never 'Male'" in study.check(study.fit("--where", "sex != 'Male'")).notices
    assert "keeps none of the 12 images" in study.refusal("--where", "age > 200")
