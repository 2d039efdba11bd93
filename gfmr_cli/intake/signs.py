"""What a column's own name and cells suggest. Only the deciding of roles asks."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from gfmr_cli.intake.roles import Key, Role, Told
from gfmr_cli.spaces.kinds import extension_pattern
from gfmr_cli.tables.cells import is_missing, looks_numeric
from gfmr_cli.tables.reading import Table, tidy
from gfmr_cli.tables.wide import NUMBER_IN_NAME, Wide

NAMED_BY_ID_COLUMN = "--id-column names it"
NAMED_LIKE_AN_ID = "it is named like an ID"

_PERSON = r"(participant|subject|subj|sub|patient|scan|image|record)"
_ID_NAME = re.compile(
    rf"(?i:{_PERSON}[ _.-]?(id|code|no|nr|num|number|name|label|key)?"
    r"|(.*[ _.-])?ids?|id[ _.-].*|identifier|[eprsi]id|ptid|guid|(case|study|person)id|name)"
    r"|.*[a-z]I[Dd]"
)


@dataclass(frozen=True)
class Candidate:
    """A column that may identify rows."""

    key: Key
    position: int
    reason: str


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name))


def path_columns(table: Table) -> list[str]:
    image = re.compile(rf"\.({extension_pattern()})(\.gz|\.bz2)?$", re.IGNORECASE)

    def holds_paths(cells: list[str]) -> bool:
        present = [cell for cell in cells if not is_missing(cell)]
        return sum(bool(image.search(cell)) for cell in present) > len(present) / 2

    return [name for i, name in enumerate(table.header) if name and holds_paths(table.at(i))]


def id_candidates(table: Table, paths: list[str], told: Told) -> dict[str, Candidate]:
    """By name: --id-column, or else those named like an ID, or else text that never repeats."""
    if told.id_column:
        name = tidy(told.id_column)
        position = table.position(name, "--id-column")
        key = Key(Role.ID, name, tuple(table.at(position)))
        return {name: Candidate(key, position, NAMED_BY_ID_COLUMN)}
    named, unique = {}, {}
    for position, name in enumerate(table.header):
        cells = tuple("" if is_missing(cell) else cell for cell in table.at(position))
        present, key = [cell for cell in cells if cell], Key(Role.ID, name, cells)
        if name in paths or not present:
            continue
        if is_id_name(name):
            named[name] = Candidate(key, position, NAMED_LIKE_AN_ID)
        elif len(set(present)) == len(cells) and not any(map(looks_numeric, present)):
            unique[name] = Candidate(key, position, "it holds text that never repeats")
    return named | {name: found for name, found in unique.items() if not named or not name}


def point_candidates(wide: Wide) -> tuple[list[bool], str]:
    """Which columns may be points, and why. Columns before or after the points are labels."""
    forms = [NUMBER_IN_NAME.sub("#", name) for name in wide.header]
    form, n_alike = Counter(forms).most_common(1)[0]
    if "#" in form and n_alike > len(forms) * 0.6:
        start, stop = forms.index(form), len(forms) - forms[::-1].index(form)
        return [start <= i < stop for i in range(len(forms))], "the names differ only by a number"
    _, first = wide.rows[0]
    return [looks_numeric(x) or is_missing(x) for x in first], "the first curve has no text there"
