"""Guessing a column's role from its own name and cells, by this project's own rules.

Only the modules that decide roles may use them.
"""

import re
from collections.abc import Sequence

from gfmr_cli.intake.columns.roles import ColumnOptions
from gfmr_cli.intake.pairing.ids import are_serial, plain_integer
from gfmr_cli.intake.pairing.sessions import may_be_session
from gfmr_cli.spaces.kinds import extension_pattern
from gfmr_cli.spaces.selectors import SELECTOR
from gfmr_cli.tables.cells import looks_numeric
from gfmr_cli.tables.reading import Table, clean_text

NAMED_BY_ID_COLUMN = "--id-column names it"
NAMED_LIKE_AN_ID = "it is named like an ID"
IDENTIFIES_NOBODY = "it has too few distinct values to be an ID"

_NUMBER = r"[ _.-]?(id|code|no|nr|num|number|name|label|key)?"
_SUBJECT = r"(participant|subject|subj|sub|patient|pat|person|proband|animal|mouse|rat)"
_SUBJECT_NAME = re.compile(rf"(?i){_SUBJECT}{_NUMBER}|(.*[ _.-])?{_SUBJECT}[ _.-]?id|ptid|guid")
_GENERIC_ID = r"id|identifier|[eprsi]id"
_ID_NAME = re.compile(
    rf"(?i:({_SUBJECT}|scan|image|record){_NUMBER}"
    rf"|(.*[ _.-])?ids?|id[ _.-].*|{_GENERIC_ID}|ptid|guid|(case|study)id|name)"
    r"|.*[a-z]I[Dd]"
)


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name))


def is_subject_name(name: str) -> bool:
    return bool(_SUBJECT_NAME.fullmatch(name))


def is_generic_id(name: str) -> bool:
    return bool(re.fullmatch(_GENERIC_ID, name, re.IGNORECASE))


def are_measurements(cells: Sequence[str]) -> bool:
    """Return whether most of the distinct cells are numbers that no ID would be, such as 1.5."""
    numbers = [cell for cell in set(cells) if looks_numeric(cell)]
    return 2 * sum(not plain_integer(cell).isdecimal() for cell in numbers) > len(set(cells))


def is_row_number(name: str, cells: Sequence[str]) -> bool:
    """Return whether a column numbers the rows, under a name from pandas, R or a spreadsheet."""
    is_named = re.fullmatch(r"(?i)index|level_0|row(names?)?|x|#|no\.?", name)
    return bool(is_named) and len(set(cells)) == len(cells) and are_serial(cells)


def has_id_values(name: str, cells: Sequence[str]) -> bool:
    """Return whether a column that is named like an ID has enough distinct values to be one."""
    present = [cell for cell in cells if cell]
    n, distinct = len(present), len(set(present))
    if are_measurements(present) and not (is_subject_name(name) or is_generic_id(name)):
        return False
    if distinct == n or distinct <= 2 or may_be_session(name, cells):
        return distinct == n or 2 < distinct > 0.9 * n
    if not (is_subject_name(name) or is_generic_id(name)):
        return distinct > min(n / 3, max(30, n**0.5))
    if not any(re.search(r"\d", cell) for cell in present):  # initials, or else diagnoses
        return distinct > 8 or 4 * distinct >= n
    are_codes = all(re.search(r"[^\W\d]\D*\d", cell) for cell in present)
    return distinct > 4 or distinct**2 >= n or are_codes


def could_be_ids(cells: Sequence[str]) -> bool:
    """Return whether the cells are integers or text, with more than two distinct values."""
    distinct = set(cells) - {""}
    return len(distinct) > 2 and not any(
        not plain_integer(cell).isdecimal() and looks_numeric(cell) for cell in distinct
    )


def path_columns(table: Table) -> list[str]:
    """Return the columns in which most cells end in an image's extension."""
    ending = rf"\.({extension_pattern()})(\.gz|\.bz2)?|\+(orig|acpc|tlrc)\.?"
    image = re.compile(rf"({ending})({SELECTOR})?$", re.IGNORECASE)

    def holds_paths(cells: Sequence[str]) -> bool:
        present = list(filter(None, cells))
        return sum(map(bool, map(image.search, present))) > len(present) / 2

    return [name for i, name in enumerate(table.header) if name and holds_paths(table.blanked(i))]


def freesurfer_columns(table: Table) -> list[str]:
    """Return the columns of paths such as surf/lh.thickness, which have no image extension."""
    columns = {name: list(filter(None, table.cells(name))) for name in table.names}
    path = re.compile(r"[/\\][lr]h\.[^/\\]+$")
    return [name for name, cells in columns.items() if cells and all(map(path.search, cells))]


def given_id_columns(table: Table, options: ColumnOptions) -> list[str]:
    """Return the column that --id-column names, or the several that together identify a scan."""
    if not options.id_column:
        return []
    whole = clean_text(options.id_column)
    names = [whole] if whole in table.names else whole.split(",")
    return [table.header[table.position(name, "--id-column")] for name in names]


def id_candidates(table: Table, paths: list[str], options: ColumnOptions) -> dict[str, str]:
    """Map each likely ID column to the reason for it.

    They are the column of --id-column, or else those named like an ID, or else text that never
    repeats.
    """
    if options.id_column:
        return {given_id_columns(table, options)[0]: NAMED_BY_ID_COLUMN}
    named, unique = dict[str, str](), dict[str, str]()
    for name in dict.fromkeys(table.header):
        cells = table.cells(name)
        if name in paths or not any(cells):
            continue
        if is_id_name(name):
            named |= {name: NAMED_LIKE_AN_ID} if has_id_values(name, cells) else {}
        elif len(set(cells) - {""}) == len(cells) and not any(map(looks_numeric, cells)):
            unique[name] = "it holds text that never repeats"
    return named | {name: reason for name, reason in unique.items() if not named or not name}
