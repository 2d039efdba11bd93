"""Reading the covariates from a table, an FSL design matrix or a FreeSurfer FSGD file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gfmr_cli.design.formula import Formula
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.design_files.fsgd import GroupDescriptor, is_fsgd, read_fsgd
from gfmr_cli.tables.design_files.fsgd_model import compare_with_freesurfer
from gfmr_cli.tables.design_files.fsl import is_design_matrix, read_design
from gfmr_cli.tables.reading import Table, read_table
from gfmr_cli.tables.workbook import notice_hidden_columns


def read_covariates(
    path: Path, encoding: str | None, monitor: Monitor, has_contrasts: bool = False
) -> Table:
    if is_fsgd(path):
        return read_fsgd(path, encoding, monitor)
    if is_design_matrix(path, has_contrasts):
        return read_design(path)
    return read_table(path, encoding, monitor)


def compare_with_model(
    table: Table, formula: Formula, confounds: Formula | None, is_default: bool, monitor: Monitor
) -> None:
    """Say where the model departs from what the file marks: hidden columns, or an FSGD's flags.

    `is_default` says that the user gave no formula.
    """
    hidden = [name for name in formula.columns if is_default and name in table.hidden_columns]
    notice_hidden_columns(
        table.path, hidden, "To leave them out, list the other terms with --formula.", monitor
    )
    if isinstance(table, GroupDescriptor):
        compare_with_freesurfer(table, formula, confounds, is_default, monitor)


def with_categories(table: Table, names: Sequence[str]) -> Table:
    """Return the table with the columns that --categories names marked as factors."""
    named = {table.header[table.position(name, "--categories")] for name in names}
    return replace(table, categories=table.categories | named) if named else table
