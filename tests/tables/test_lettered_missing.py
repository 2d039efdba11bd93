"""Stata's and SAS's missing values .a to .z never become a level in silence."""

import numpy as np
import pytest


@pytest.mark.parametrize(
    "column, arguments",
    [
        ("sex", ()),
        ("male", ("--formula", "age + C(male)")),
        ("family", ("--formula", "age + sex", "--groups", "family")),
    ],
)
def test_among_levels_they_are_named(study, column, arguments):
    others = {"male": study.X[:, 2].astype(int), "family": list("abcdef") * 2}
    table = study.table.assign(**{x: others[x] for x in others if x == column}).astype(object)
    table.loc[[3, 4, 8], column] = [".a", ".R", "._"]
    study.write_table(table)
    option = study.fit(*arguments).notices.split(f"use --na-values {column}=")[1].split()[0][:-1]
    fitted = study.fit(*arguments, "--na-values", f"{column}={option}", "--drop-missing")
    study.check(fitted, ~np.isin(np.arange(12), [3, 4, 8]))


def test_among_numbers_they_are_refused(study):
    study.write_table(study.table.assign(age=[".d", *study.table.age[1:]]))
    assert "--na-values age=.d" in study.refusal()


def test_levels_that_only_resemble_them_get_no_notice(study):
    study.write_table(study.table.assign(kind=["a", "R", ".nii"] * 4).sort_values("age"))
    assert not study.fit("--formula", "kind").notices
