"""Which of the candidate columns pairs rows with outcomes, by the outcomes' own evidence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from gfmr_cli.design.names import natural
from gfmr_cli.errors import InputError
from gfmr_cli.intake.evidence import FileNames, Labelled
from gfmr_cli.intake.matching import NoMatch, id_key
from gfmr_cli.intake.roles import Key, Role, Told
from gfmr_cli.intake.signs import is_id_name
from gfmr_cli.tables.reading import Table, tidy


def path_keys(table: Table, paths: list[str], told: Told) -> list[Key]:
    """--image-column, or else the columns that hold `paths`."""
    names = [tidy(told.image_column)] if told.image_column else paths
    return [Key(Role.PATH, name, tuple(table.column(name, "--image-column"))) for name in names]


def key_for_files(
    table: Table, paths: list[str], ids: list[Key], files: FileNames, told: Told
) -> Key | None:
    """Paths before IDs. If none fits all files, the nearest, so that pairing can say what fails."""
    if told.image_column or (paths and not told.id_column):
        found = {key: files.rows_by_path(key, table) for key in path_keys(table, paths, told)}
        if whole := {key: rows for key, rows in found.items() if len(rows) == len(files.files)}:
            return _agreed(whole, "--image-column")
        nearest = max(found, key=lambda key: len(found[key]))
        if found[nearest] or told.image_column or not ids:
            return nearest
    fitting, absent = {}, set()
    for key in ids:
        try:
            fitting[key] = files.rows_by_id(key)
        except InputError as error:
            if isinstance(error, NoMatch):
                absent.add(key)
    if fitting:
        return _agreed(fitting, "--id-column")
    return min(ids, key=absent.__contains__, default=None)


def _agreed(pairings: Mapping[Key, object], option: str) -> Key:
    first, *others = pairings
    for other in others:
        if pairings[other] != pairings[first]:
            raise InputError(
                f"Columns '{first.name}' and '{other.name}' both fit the paths of the "
                f"images, but pair them differently.\nChoose one with {option}."
            )
    return first


def column_against_order(table: Table, files: FileNames) -> str | None:
    """A column whose values are in the paths, in another order than the files'."""
    for position, name in enumerate(table.header):
        cells = table.at(position)
        if len(set(cells)) < len(cells) or (not name and cells == sorted(cells, key=natural)):
            continue
        try:
            rows = files.rows_by_id(Key(Role.ID, name, tuple(cells)))
        except InputError:
            continue
        if rows != sorted(rows):
            return name or "(unnamed)"
    return None


def keys_for_curves(table: Table, ids: list[Key], curves: Labelled, told: Told) -> list[Key]:
    """The columns that both tables have, or else the ID that agrees most with the curves' own."""
    labels, id_names = curves.labels, [key.name for key in ids]
    shared = [name for name in labels.names if name in table.names]
    shared.sort(key=lambda name: (name not in id_names, -len(set(table.column(name)))))
    if shared and (shared[0] in id_names or not told.id_column):
        unique = len(set(table.column(shared[0]))) == len(table.rows)
        return [
            Key(Role.ID, name, tuple(table.column(name)), labels.position(name))
            for name in (shared[:1] if unique else shared)
        ]
    own = [i for i, name in enumerate(labels.header) if is_id_name(name)]
    own = own or [i for i in range(len(labels.header)) if not _counts_up(labels.at(i))]
    if told.id_column and not own:
        raise InputError(f"{labels.path} has no column '{tidy(told.id_column)}' of IDs.")
    if not own or not ids:
        return []
    wanted = set(map(id_key, labels.at(own[0])))
    best = max(ids, key=lambda key: len(wanted & set(map(id_key, key.cells))))
    return [replace(best, among_labels=own[0])]


def _counts_up(cells: list[str]) -> bool:
    """Whether these are only row numbers."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))
