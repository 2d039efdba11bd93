"""Reading and writing fit.json.

The type hints of the record's fields determine how each is stored, and which values are invalid.
"""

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

_UNKNOWN = "unknown"  # the field of a Record that keeps entries that gfmr does not know
# These are checked first, since they best describe a file that lacks many entries.
_ESSENTIAL = ("lam", "terms", "contrasts", "space", "options", "inputs", "subjects", "files")

_hints = cache(get_type_hints)


def write_record(file: Path, record: Record) -> None:
    entries = _to_json(record)
    entries |= entries.pop(_UNKNOWN)
    with file.open("w", encoding="utf-8", errors="backslashreplace") as stream:
        json.dump(entries, stream, indent=2, ensure_ascii=False, allow_nan=False)
        stream.write("\n")


def read_record(file: Path) -> Record:
    entries = _read_entries(file)
    names = [x.name for x in fields(Record) if x.name != _UNKNOWN]
    known = {name: entries.pop(name) for name in names if name in entries}
    try:
        if missing := [name for name in _ESSENTIAL if name not in known]:
            raise InputError(f"it lacks {listing(missing)}.")
        return replace(_from_json(Record, known, ""), unknown=entries)
    except InputError as error:
        raise InputError(f"{file} is damaged: {error}") from None


def listed_files(file: Path) -> list[str]:
    """Read only `Record.files`, which works even if the rest of the record is damaged."""
    return list(_from_json(tuple[str, ...], _read_entries(file).get("files", []), "files"))


def _read_entries(file: Path) -> dict[str, Any]:
    try:
        entries = json.loads(file.read_text(encoding="utf-8"))
        is_newer = entries["format"] > FORMAT
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{file} is damaged, or was not written by gfmr.") from None
    if is_newer:
        raise InputError(
            f"{file} has format {entries['format']}, from a newer gfmr. "
            "Install that version to read it."
        )
    return entries


def _to_json(value: Any) -> Any:
    if is_dataclass(value):
        items = [(x, getattr(value, x.name)) for x in fields(value)]
        return {x.name: _to_json(item) for x, item in items if (item, x.default) != (None, None)}
    if isinstance(value, Mapping):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_to_json(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _from_json(hint: Any, value: Any, where: str) -> Any:
    """Convert a JSON value to the type `hint`. `where` names the entry in error messages."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is UnionType:  # `X | None`, or `X | tuple[X, ...] | None`
        several = isinstance(value, list) and len(arguments) > 2
        return None if value is None else _from_json(arguments[several], value, where)
    if isinstance(value, dict):
        if is_dataclass(hint):
            return _dataclass_from_json(hint, value, where and f"{where}.")
        if hint == OptionValues:
            return {
                name: checked(name, item, f"{where}.{name}") if name in SPECS else item
                for name, item in value.items()
            }
        if origin is Mapping:
            return {key: _from_json(arguments[1], x, f"{where}.{key}") for key, x in value.items()}
    if origin is tuple and isinstance(value, list):
        return tuple(_from_json(arguments[0], x, f"{where}[{i}]") for i, x in enumerate(value))
    if isinstance(hint, EnumType) and value in list(hint):
        return hint(value)
    if hint is Path and isinstance(value, str):
        return Path(value)
    if type(value) is hint or (hint is float and type(value) is int):
        return value
    raise InputError(f"{where} cannot be {value!r:.60}.")


def _dataclass_from_json(kind: Any, entries: dict[str, Any], prefix: str) -> Any:
    required = [x.name for x in fields(kind) if x.default is x.default_factory is MISSING]
    if missing := [prefix + name for name in required if name not in entries]:
        raise InputError(f"it lacks {listing(missing)}.")
    present = [(name, hint) for name, hint in _hints(kind).items() if name in entries]
    return kind(**{name: _from_json(hint, entries[name], prefix + name) for name, hint in present})
