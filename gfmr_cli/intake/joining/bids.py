"""The participants and sessions tables of a BIDS folder."""

from dataclasses import replace
from pathlib import Path

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.reading import Table, read_table

PARTICIPANT_ID, SESSION_ID = "participant_id", "session_id"
_OWN_SESSIONS = "sub-*/sub-*_sessions.tsv"


def read_bids(folder: Path, encoding: str | None, monitor: Monitor) -> list[Table]:
    """Return participants.tsv, any sessions.tsv beside it, and the subjects' sessions as one."""
    files = [folder / name for name in ("participants.tsv", "sessions.tsv")]
    # A link without content, as git-annex leaves, is refused by the reader and not passed over.
    tables = [read_table(x, encoding, monitor) for x in files if x.is_symlink() or x.exists()]
    if own := [read_table(x, encoding, monitor) for x in sorted(folder.glob(_OWN_SESSIONS))]:
        tables.append(_with_other_subjects(_stacked(own, folder / _OWN_SESSIONS), folder))
    if not tables:
        raise InputError(
            f"{folder} is a folder, but it has no participants.tsv.\n"
            "--covariates takes a table, or the top folder of a BIDS data set."
        )
    return tables


def _with_other_subjects(sessions: Table, folder: Path) -> Table:
    """Add a row for each session folder of the subjects who have no table, which BIDS allows."""
    listed, blank = set(sessions.column(PARTICIPANT_ID)), [""] * (len(sessions.header) - 2)
    others = (x for x in folder.glob("sub-*/ses-*") if x.parent.name not in listed and x.is_dir())
    rows = [*sessions.rows, *([x.parent.name, x.name, *blank] for x in sorted(others))]
    lines = sessions.lines + [0] * (len(rows) - len(sessions.rows))
    order = sorted(range(len(rows)), key=lambda i: rows[i][0])
    return replace(sessions, rows=[rows[i] for i in order], lines=[lines[i] for i in order])


def _stacked(tables: list[Table], path: Path) -> Table:
    """Put the subjects' tables one below another. Each row keeps its line number in its file."""
    header = [*dict.fromkeys([PARTICIPANT_ID, SESSION_ID, *(x for y in tables for x in y.names)])]
    rows, lines = [], []
    for table in tables:
        subject = table.path.parent.name
        if SESSION_ID not in table.names:
            raise InputError(f"{table.path} has no column {SESSION_ID}, which BIDS requires.")
        columns = {name: table.column(name) for name in table.names}
        for other in set(columns.pop(PARTICIPANT_ID, ())) - {subject}:
            raise InputError(
                f"{table.path} is in the folder of {subject}, but has a row for {other}.\n"
                "Correct the table."
            )
        for i in range(len(table.rows)):
            rows.append([subject, *(columns[x][i] if x in columns else "" for x in header[1:])])
        lines += table.lines
    return Table(path, header, rows, lines, "\t")
