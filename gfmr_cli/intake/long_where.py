"""Applying --where to a long table's own columns, to choose one tract or measure of many."""

from dataclasses import replace

import numpy as np

from gfmr_cli.design.names import Aliases
from gfmr_cli.errors import InputError, count
from gfmr_cli.intake.columns.roles import ColumnOptions
from gfmr_cli.intake.where import filter_rows, split_condition
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.outcomes.long_rows import LongRows
from gfmr_cli.tables.reading import Table


def filter_long_rows(
    rows: LongRows, table: Table | None, options: ColumnOptions, na: NaValues, monitor: Monitor
) -> tuple[LongRows, ColumnOptions]:
    """Return the rows that --where keeps, and the options with the rest of the condition.

    The rest applies to the covariates. `table` holds those, if the long table does not.
    """
    names = [rows.header[i] for i in rows.columns if rows.header[i]]
    labels = [x for x in names if rows.header.index(x) not in rows.coordinates]
    covariates = table.names if table else labels
    long_only = [name for name in names if name not in covariates]
    condition, rest = split_condition(options.where or "", [*covariates, *long_only], long_only)
    if not condition:
        return rows, options
    distinct, combination = rows.distinct(Aliases(long_only, "column", False).found_in(condition))
    result = filter_rows(condition, distinct, [f"line {x}" for x in distinct.lines], na, monitor)
    numbers = np.arange(len(distinct.rows))
    kept = ~np.isin(numbers, [*result.rejected, *result.undecided])[combination]
    if not kept.any():
        raise InputError(f"--where {options.where!r:.200} keeps no row of {rows.path}.")
    if undecided := int(np.count_nonzero(np.isin(numbers, list(result.undecided))[combination])):
        monitor.notice(
            f"{count(undecided, 'row')} of {rows.path.name} {'is' if undecided == 1 else 'are'} "
            "left out, because a cell that --where needs is missing."
        )
    return rows.subset(kept), replace(options, where=rest or None)
