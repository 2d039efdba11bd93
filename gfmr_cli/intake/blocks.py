"""Reading the exchangeability blocks that --blocks names."""

import itertools

from numpy.typing import NDArray

from gfmr_cli.design.names import normalise
from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.intake.loading.paths import locate
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.study import number_groups
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.columns import Column
from gfmr_cli.tables.design_files import fsl

NO_BLOCKS = "none"
_SUFFIXES = ".grp", ".csv", ".tsv", ".txt"


def blocks_column(plan: Plan, given: str | None) -> str | None:
    """Resolve --blocks to a column as the table spells it, or to an FSL or PALM file of blocks."""
    names = plan.table.names if plan.table else []
    if given is None or (given.casefold() == NO_BLOCKS and given not in names):
        return None
    if plan.table is None:
        raise InputError(
            "--blocks names a column, but there is no table of covariates. Name one with "
            "--covariates."
        )
    is_file = given.endswith(_SUFFIXES) or locate(given, plan.table.path.parent).is_file()
    if is_file and given not in names:
        return given
    return plan.table.header[plan.table.position(given, "--blocks")]


def read_blocks(plan: Plan, name: str, monitor: Monitor) -> NDArray:
    """Return each scan's block, numbered from 0."""
    assert plan.table
    rows, scans = zip(*((x.row, x.name) for x in plan.scans), strict=True)
    if name not in plan.table.names:
        blocks = fsl.read_blocks(locate(name, plan.table.path.parent), len(plan.table.rows))
        return number_groups([blocks[row] for row in rows])
    column = Column(plan.table, name, rows, scans, True, plan.na_values)
    if incomplete := list(itertools.compress(scans, column.missing)):
        raise InputError(
            f"--blocks '{name}' is missing for {count(len(incomplete), 'subject')}: "
            f"{listing(incomplete)}.\n"
            "Fill in the column, or fit again without those subjects."
        )
    return number_groups([normalise(x) for x in column.as_groups(range(len(rows)), monitor)])
