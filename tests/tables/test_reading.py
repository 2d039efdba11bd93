import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.tables.columns import Column
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.reading import read_table

FORMS = {
    "bom": lambda t: t.to_csv(index=False).encode("utf-8-sig"),
    "utf-16": lambda t: t.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: t.to_csv(index=False).encode("utf-16-be"),
    "cp1252": lambda t: t.to_csv(index=False).encode("cp1252"),
    "crlf": lambda t: t.to_csv(index=False, lineterminator="\r\n"),
    "cr": lambda t: t.to_csv(index=False, lineterminator="\r"),
    "decimal commas": lambda t: t.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": lambda t: t.to_csv(index=False, decimal=","),
    "sep line": lambda t: "sep=|\n" + t.to_csv(index=False, sep="|"),
    "blank rows": lambda t: "\n" + t.to_csv(index=False).replace("\n", "\n\n,,\n"),
    "title": lambda t: "Study 7, wave 2\n\n" + t.to_csv(index=False),
    "padded title": lambda t: "Study 7,,\nExported:,today,\n" + t.to_csv(index=False),
    "padded cells": lambda t: t.to_csv(index=False).replace(",", " ,  "),
    "trailing commas": lambda t: t.to_csv(index=False).replace("\n", ",,\n"),
    "spaces": lambda t: t.to_string(index=False),
    "pandas index": lambda t: t.to_csv(),
    "pandas index twice": lambda t: t.reset_index(names="Unnamed: 0").to_csv(),
    "R row names": lambda t: t.to_csv(index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC),
    "IDs as row names": lambda t: t.set_index("participant_id")[::-1].to_csv(index_label=""),
}


@pytest.mark.parametrize("form", [*FORMS, "xlsx"])
def test_every_ordinary_form_gives_the_clean_result(study, form):
    table = study.table.replace("M", "Mâle")
    if form == "xlsx":
        study.csv = study.folder / "cov.xlsx"
        table.to_excel(study.csv, index=False, startrow=2, startcol=1)
    else:
        content = FORMS[form](table)
        study.csv.write_bytes(content.encode() if isinstance(content, str) else content)
    names = [term["name"] for term in study.check(study.fit()).record["terms"]]
    assert names == ["Intercept", "age", "sex[T.Mâle]"]


def test_other_code_pages_are_detected_or_can_be_named(study):
    study.write_table(study.table.replace("M", "mężczyzna"), encoding="cp1250")
    assert "name the right encoding with --encoding" in study.check(study.fit()).said
    assert study.fit("--encoding", "cp1250").record["terms"][2]["name"] == "sex[T.mężczyzna]"


def test_one_column_of_decimal_commas(study):
    study.write_table(study.table[["age"]], sep=";", decimal=",")
    np.testing.assert_allclose(study.fit().design.age, study.table.age)


def change(study, column, row, value):
    table = study.table.astype(object)
    table.loc[row, column] = value
    study.write_table(table)


@pytest.mark.parametrize("column", ["age", "sex"])
@pytest.mark.parametrize("missing", ["n/a", "NA", ".", "", "NaN", " "])
def test_missing_values_are_refused_dropped_or_unused(study, column, missing):
    change(study, column, 3, missing)
    assert f"'{column}' is missing for 1 subject: sub-04" in study.refusal()
    fitted = study.check(study.fit("--drop-missing"), rows=np.arange(12) != 3)
    assert "sub-04" in fitted.said and fitted.record["exclusions"][0]["subject"] == "sub-04"
    other = "age" if column == "sex" else "sex"
    assert study.fit("--formula", other).record["n_subjects"] == 12


@pytest.mark.parametrize("cell", ["5O", "inf", ">89", "34,5", "1e999", "#DIV/0!", "1_0"])
def test_a_typo_among_numbers_is_named(study, cell):
    change(study, "age", 4, cell)
    assert f"'{cell}' for sub-05 (line 6)" in study.refusal()


def test_thousands_are_read_when_clear_and_refused_when_not(study):
    volume = 1_400_000 + 7919 * np.arange(12) ** 2
    study.write_table(study.table.assign(icv=[f"{x:,}" for x in volume]))
    assert study.fit().design.icv.tolist() == volume.tolist()
    study.write_table(study.table.assign(icv=[f"{x // 1000:,}" for x in volume]))
    assert "'1,400' for sub-01 (line 2) is ambiguous" in study.refusal()


def test_spellings_of_a_level_are_merged_with_a_notice(study):
    study.table.loc[[1, 2], "sex"] = ["m", "M "]
    study.write_table(study.table)
    fitted = study.check(study.fit())
    assert fitted.labels[2:] == ["sexM"] and "'M', 'm' are taken as one level" in fitted.said


@pytest.mark.parametrize(
    "name, label",
    [
        ("visit.time", "visitTime"),
        ("age (years)", "ageYears"),
        ("group/site", "groupSite"),
        ("âge", "age"),
        ("lambda", "lambda"),
        ("../2nd", "2nd"),
        ("C", "C"),
    ],
)
def test_awkward_column_names_work_everywhere(study, name, label):
    study.write_table(study.table.rename(columns={"age": name}))
    for formula in [], ["--formula", f"`{name}` + C(sex)"], ["--formula", f"I({name}) + sex"]:
        np.testing.assert_allclose(study.fit(*formula).map(label), study.ols()[1], atol=1e-5)


def test_codes_used_as_numbers_get_a_notice(study):
    study.write_table(study.table.assign(site=[1, 2, 3, 7] * 3))
    assert "write C(site)" in study.fit().said
    assert "Note" not in study.fit("--formula", "age + C(site)").said


@pytest.mark.parametrize(
    "extra, message",
    [
        ({"a": [0, 1] * 6, "b": [1, 0] * 6}, "'b' is a linear combination of 'Intercept', 'a'"),
        ({f"x{i}": np.arange(12) ** i % 13 for i in range(1, 10)}, "12 terms"),
        ({"note": [f"seen on day {i}" for i in range(12)]}, "'note'"),
        ({"dose": ["5%", "10%"] * 6}, "plain numbers"),
        ({"dose (mg)": ["5%", "10%"] * 6}, "C(`dose (mg)`)"),
    ],
)
def test_unusable_designs_are_refused(study, extra, message):
    study.write_table(study.table.assign(**extra))
    assert message in study.refusal()


def test_very_different_scales_are_no_rank_problem(study):
    icv = 1.5e6 + 1e5 * np.sin(np.arange(12))
    study.write_table(study.table.assign(icv=icv))
    expected = study.ols(X=np.column_stack([study.X, icv / 1e6]))[3] / 1e6
    np.testing.assert_allclose(study.fit().map("icv"), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "is empty"),
        ("id,age\n", "no rows"),
        ("sub-01,34\nsub-02,41\n", "no header"),
        ("id,age,sex\n1,34,F\n2,41,5,M\n3,50,F\n", "line 3 has 4 cells"),
        ('id,age,sex\n1,34,"F\n2,41,M\n3,50,F\n', "line 2: a quote"),
        ("id,age,age\n" + "".join(f"{i},3,4\n" for i in range(13)), "two columns named 'age'"),
        ("id,age\n1,3\0\1\2,4\n2,5\n", "not a text file"),
    ],
)
def test_broken_tables_are_refused(study, text, message):
    study.csv.write_text(text)
    assert message in study.refusal()


def test_users_text_is_not_a_spreadsheet_formula(study):
    study.write_table(study.table.assign(family=["=1+1", "@x", "-a"] * 4))
    assert set(study.fit("--groups", "family").design.group_id) == {"'=1+1", "'@x", "'-a"}


def test_a_config_formula_is_checked_like_a_flag(study):
    config, made = study.folder / "c.toml", study.folder / "made"
    config.write_text(f"""confounds = "I(open('{made}', 'w'))" """)
    assert "not allowed" in study.refusal("--config", config)
    assert not made.exists()


@given(
    st.lists(
        st.tuples(
            st.floats(-1e7, 1e7).map(lambda x: round(x, 2)),
            st.text('abÉü,;\t" |', min_size=1).map(lambda x: f"x{x}y"),
        ),
        min_size=3,
        max_size=8,
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["", "My table\n\n"]),
)
def test_what_is_written_is_read(tmp_path_factory, rows, marks, encoding, ending, title):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], lineterminator=ending)
    writer.writerow(["id", "dose", "note"])
    writer.writerows([i, f"{x:.2f}".replace(".", marks[1]), y] for i, (x, y) in enumerate(rows))
    file = tmp_path_factory.mktemp("table") / "t.csv"
    file.write_bytes((title + text.getvalue()).encode(encoding))
    table, every = read_table(file), range(len(rows))
    assert table.column("note") == [note for _, note in rows]
    dose = Column(table, "dose", every, list(map(str, every)), False, NaValues()).values(
        every, SILENT
    )
    assert dose.tolist() == [x for x, _ in rows]
