"""What was measured, as far as the record tells."""

import re
from itertools import takewhile
from pathlib import Path

from gfmr_cli.errors import listing
from gfmr_cli.results.record import Record
from gfmr_cli.spaces.selectors import split_volume


def outcome_name(record: Record) -> str:
    """Return --measure, or else the column of a long table, with any transform; or ""."""
    name = record.report_sources.measure or record.options.get("value") or ""
    return f"log(1 + {name or 'value'})" if record.options.get("transform") == "log1p" else name


def position_name(record: Record) -> str:
    return record.options.get("position") or "Position"


def outcome_files(record: Record, scans: list[str]) -> str:
    """Return the name of the outcomes' table, or a pattern such as sub-*_gm.nii.gz.

    `scans` are the paths in design.tsv, which serve if a table listed the images.
    """
    if table := record.options.get("curves") or record.options.get("regions"):
        return table.name
    paths = record.options.get("images") or map(Path, scans)
    names = sorted({split_volume(path)[0].name for path in paths})
    if len(names) == 1:
        return names[0]
    start = _shared_start(names).rstrip("0123456789")
    end = _shared_start([name[len(start) :][::-1] for name in names])[::-1]
    return f"{start}*{end.lstrip('0123456789')}"


def _shared_start(texts: list[str]) -> str:
    columns = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in columns)


def meaning_of(record: Record, label: str) -> str:
    """Return what a term compares, or "". An F test holds under the conditions of its terms."""
    meanings, test = record.meanings or {}, record.tests.get(label)
    if not (test and test.parts):
        return meanings.get(label, "")
    first, *others = (_held_values(meanings.get(part, "")) for part in test.parts)
    shared = " and ".join(x for x in first if all(x in values for values in others))
    return f"an F test of {listing(test.parts, 8)}" + f", where {shared}" * bool(shared)


def _held_values(meaning: str) -> list[str]:
    """Return the parts of "where age is 0 and sex is F", if a meaning ends in such a condition."""
    held = (x.removeprefix("where ") for x in split_conditions(meaning)[1] if x.startswith("where"))
    return [value for values in held for value in re.split("(?:,| and) (?=.+ is )", values)]


def split_conditions(meaning: str) -> tuple[str, list[str]]:
    """Split "M minus F, where age is 0" into the comparison and its conditions."""
    comparison, *conditions = re.split(", (?=where |averaged over )", meaning)
    return comparison, conditions


def map_title(record: Record, label: str) -> str:
    """Return a figure's title, such as "fa: ALS minus CTRL"."""
    meaning, name = meaning_of(record, label), outcome_name(record)
    if not meaning or name:
        return ": ".join(filter(None, [name, meaning or label]))
    return re.sub("^(the|an?) ", lambda start: start[0].capitalize(), meaning)
