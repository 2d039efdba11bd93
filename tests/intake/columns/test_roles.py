import re

import pandas as pd
import pytest
from studies import run, spy

from gfmr_cli.intake.columns import evidence, heuristics

PAIRS = "; rows are paired by it"
COVARIATE = ["covariate", "this is the default role"]


def roles(fitted, file="cov.csv"):
    """The role and reason of each column, as a dry run prints them."""
    block = re.search(rf"Columns of .*{file}\n((?:  .+\n)+)", fitted.said)[1]
    rows = (re.split(" {2,}", line.strip()) for line in block.splitlines())
    return {name: rest for name, *rest in rows}


def test_each_column_has_a_role_and_a_reason_and_the_formula_follows(study):
    table = study.table.assign(family=list("aabbccddeeff"), file=study.images)
    study.write_table(table, index=True)
    fitted = study.fit("--dry-run", "--groups", "family")
    assert roles(fitted) == {
        "(unnamed)": ["index", "it has no name"],
        "participant_id": ["ID", "it is named like an ID"],
        "age": COVARIATE,
        "sex": COVARIATE,
        "family": ["group", "--groups names it"],
        "file": ["path", "its cells name image files" + PAIRS],
    }
    assert "Formula: age + sex\n" in fitted.said


def test_of_two_ids_the_one_in_the_paths_pairs_and_names_the_subjects(study):
    study.table.insert(0, "record_id", range(900, 912))
    study.write_table(study.table[::-1])
    found = roles(study.fit("--dry-run"))
    assert found["record_id"] == ["ID", "it is named like an ID"]
    assert found["participant_id"] == ["ID", "it is named like an ID" + PAIRS]
    assert study.check(study.fit()).design.subject_id[0] == "sub-01"


def test_an_option_outranks_a_name(study):
    table = study.table.rename(columns={"participant_id": "who", "sex": "patient"})
    study.write_table(table[::-1])
    found = roles(study.fit("--dry-run", "--id-column", "who"))
    assert found["who"] == ["ID", "--id-column names it" + PAIRS] and found["patient"] == COVARIATE
    study.check(study.fit("--id-column", "who"))


def test_text_that_never_repeats_is_an_id_even_where_order_pairs(study):
    study.write_table(study.table.rename(columns={"participant_id": "who"}))
    found = roles(study.fit("--dry-run", "--match", "order"))
    assert found["who"] == ["ID", "it holds text that never repeats"]


def test_both_tables_of_a_study_of_curves_are_described(study):
    wide = pd.DataFrame(study.Y.reshape(12, -1)).add_prefix("t").assign(day=3)
    wide.insert(0, "id", range(1, 13))
    wide.to_csv(study.folder / "curves.csv", index=False)
    inputs = "--curves", study.folder / "curves.csv", "--covariates", study.csv
    fitted = run(study.folder / "out", *inputs, "--dry-run")
    assert roles(fitted)["participant_id"] == ["ID", "it is named like an ID" + PAIRS]
    assert roles(fitted, "curves.csv") == {
        "id": ["ID", "it is matched with 'participant_id' of the covariates"],
        "t0 to t119 (120)": [
            "point",
            "its name differs from the other points' names only by a number",
        ],
        "day": ["unused", "it does not look like a point of the curve"],
    }


@pytest.mark.parametrize("command", ["fit", "permute"])
def test_a_run_decides_once_and_searches_the_paths_once(study, monkeypatch, command):
    guesses = spy(monkeypatch, heuristics, "id_candidates")
    searches = spy(monkeypatch, evidence, "match_ids")
    study.check(study.fit(command=command))
    assert len(guesses) == len(searches) == 1
