"""A stack beside IDs that a sorted list of files would put in another order."""

from pathlib import Path

import numpy as np
import pytest
from studies import save

from gfmr_cli.intake.columns.evidence import ImageStack
from gfmr_cli.intake.columns.roles import Roles
from gfmr_cli.intake.pairing.order import order_notices
from gfmr_cli.tables.reading import Table

UNPADDED = [f"s{i}" for i in range(1, 13)]


def notices(ids, titles=(), table="cov.csv", stack="all.nii", **columns):
    rows = list(map(list, zip(ids, *columns.values(), strict=True)))
    table = Table(Path(table), ["id", *columns], rows, list(range(2, len(ids) + 2)), ",")
    names = [f"{stack}[{i}]" for i in range(len(ids))]
    evidence = ImageStack(Path(stack), titles)
    return order_notices(table, Roles(names_subjects="id"), evidence, names, "image", False)


def test_the_stack_is_fitted_in_the_tables_order_and_the_first_difference_is_named(study):
    study.images = [save(study.folder / "all.nii", np.moveaxis(study.Y, 0, -1))]
    assert len(study.check(study.fit()).record["notices"]) == 1
    study.write_table(study.table.assign(participant_id=UNPADDED))
    said = study.check(study.fit()).notices
    assert "all.nii[1] belongs to 's10', but it is paired with 's2' on line 3" in said
    assert "s10" not in study.fit("--match", "order").notices


@pytest.mark.parametrize(
    "ids, columns, expected",
    [
        (["8", "9", "10"], {}, "[0] belongs to '10'"),
        (["PD01", "PD02", "HC01"], {}, "[0] belongs to 'HC01'"),
        (["a1", "", "a3", "a2"], {}, "[2] belongs to 'a2'"),
        (["a", "a", "b", "b"], {"visit": ["pre", "post"] * 2}, "[0] belongs to 'a_post'"),
    ],
)
def test_other_unsorted_ids(ids, columns, expected):
    assert expected in notices(ids, **columns)[1]


def test_ids_in_the_order_of_one_sort_but_not_another_get_one_more_sentence():
    (notice,) = notices(sorted(UNPADDED))
    assert notice.endswith("all.nii[1] belongs to 's2', and the pairing is wrong.")


@pytest.mark.parametrize(
    "ids, others",
    [
        (UNPADDED[:9], {}),
        (["INV0A12", "INV10B3", "INV9C41"], {}),
        (["a", "a", "b", "b"], {"visit": ["1", "2"] * 2}),
        (UNPADDED, {"titles": [f"{x}_thickness" for x in UNPADDED]}),
        (UNPADDED, {"table": "study.fsgd", "stack": "lh.thickness.mgh"}),
    ],
)
def test_an_order_that_is_sorted_or_known_gets_no_more_notice(ids, others):
    (notice,) = notices(ids, **others)
    assert notice.endswith("Check the pairs in design.tsv in the results folder.")
