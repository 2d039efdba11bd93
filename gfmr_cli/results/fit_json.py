"""The record as JSON. The types of its fields say how each is stored, and what is damage."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from enum import EnumType
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from gfmr_cli.errors import InputError, listing
from gfmr_cli.options import SPECS, OptionValues, checked
from gfmr_cli.results.record import FORMAT, Record

_UNKNOWN = "unknown"  # the field of a Record that holds the entries for which it has none
# A file that lacks much is described by these, since they say most about what was lost.
_VITAL = ("lam", "terms", "contrasts", "space", "options", "inputs", "subjects", "files")

_hints = cache(get_type_hints)


def write_record(file: Path, record: Record) -> None:
    entries = _plain(record)
    entries |= entries.pop(_UNKNOWN)
    with file.open("w", encoding="utf-8", errors="backslashreplace") as stream:
        json.dump(entries, stream, indent=2, ensure_ascii=False, allow_nan=False)
        stream.write("\n")


def read_record(file: Path) -> Record:
    entries = _entries(file)
    names = [x.name for x in fields(Record) if x.name != _UNKNOWN]
    known = {name: entries.pop(name) for name in names if name in entries}
    try:
        if lost := [name for name in _VITAL if name not in known]:
            raise InputError(f"it lacks {listing(lost)}.")
        return replace(_typed(Record, known, ""), unknown=entries)
    except InputError as error:
        raise InputError(f"{file} is damaged: {error}") from None


def listed_files(file: Path) -> list[str]:
    """`Record.files` alone, which a record that is damaged elsewhere can still give."""
    return list(_typed(tuple[str, ...], _entries(file).get("files", []), "files"))


def _entries(file: Path) -> dict[str, Any]:
    try:
        entries = json.loads(file.read_text(encoding="utf-8"))
        newer = entries["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged, or was not written by gfmr.") from None
    if newer:
        raise InputError(f"{file} has format {entries['format']}, from a newer gfmr. Upgrade.")
    return entries


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        items = [(x, getattr(value, x.name)) for x in fields(value)]
        return {x.name: _plain(item) for x, item in items if (item, x.default) != (None, None)}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _typed(hint: Any, value: Any, where: str) -> Any:
    """`value` as a `hint`. `where` names it in an error."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is UnionType:  # `X | None`, or `X | tuple[X, ...] | None`
        several = isinstance(value, list) and len(arguments) > 2
        return None if value is None else _typed(arguments[several], value, where)
    if isinstance(value, dict):
        if is_dataclass(hint):
            return _entry(hint, value, where and f"{where}.")
        if hint == OptionValues:
            return {
                name: checked(name, item, f"{where}.{name}") if name in SPECS else item
                for name, item in value.items()
            }
        if origin is Mapping:
            return {key: _typed(arguments[1], x, f"{where}.{key}") for key, x in value.items()}
    if origin is tuple and isinstance(value, list):
        return tuple(_typed(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(value))
    if isinstance(hint, EnumType) and value in list(hint):
        return hint(value)
    if hint is Path and isinstance(value, str):
        return Path(value)
    if type(value) is hint or (hint is float and type(value) is int):
        return value
    raise InputError(f"{where} cannot be {value!r:.60}.")


def _entry(kind: Any, entries: dict[str, Any], prefix: str) -> Any:
    needed = [x.name for x in fields(kind) if x.default is x.default_factory is MISSING]
    if lost := [prefix + name for name in needed if name not in entries]:
        raise InputError(f"it lacks {listing(lost)}.")
    present = [(name, hint) for name, hint in _hints(kind).items() if name in entries]
    return kind(**{name: _typed(hint, entries[name], prefix + name) for name, hint in present})
