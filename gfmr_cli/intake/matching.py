"""Finding each file's ID in its path. The answer is right, or it is refused.

Paths and IDs are split into words and numbers, so 1 is 001 but never 10. An ID may turn up in a
path by chance, so a hit counts only in a *slot*: a place that is the same in every path, such as
"after the word sub". The pairing is that of a slot which gives each file its own row.
"""

from __future__ import annotations

import itertools
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from gfmr_cli.errors import Findings, InputError, count, listing
from gfmr_cli.spaces.kinds import extension_pattern

_SUBJECT_WORDS = frozenset(["sub", "subj", "subject", "participant"])
# A number after one of these words is not a subject's.
_OTHER_WORDS = re.compile(
    r"ses|sess|session|run|echo|acq|task|visit|wave|tp|time|site|hemi|res|den|fwhm|smooth|space"
    r"|desc|cope|varcope|zstat|tstat|pve|[smwr]+[cp]"
)

Slot = tuple[object, ...]
Hits = dict[int, set[int]]  # for each file, the rows whose ID it holds


class NoMatch(InputError):
    """The IDs are found in no path."""


class _Token(NamedTuple):
    text: str
    glued: bool  # No separator stands before it.


def _tokens(text: str, exact: bool) -> list[_Token]:
    text = unicodedata.normalize("NFC", text)
    return [
        _Token(
            word[0] if exact else (word[0].lstrip("0") or "0").casefold(),
            text[: word.start()][-1:].isalnum(),
        )
        for word in re.finditer(r"\d+|[^\W\d_]+", text)
    ]


def id_key(identifier: str, exact: bool = False) -> tuple[str, ...]:
    """What is compared of an ID: sub-007, 007, 7 and 7.0 are one."""
    words = [token.text for token in _tokens(re.sub(r"^(\d+)\.0$", r"\1", identifier), exact)]
    return tuple(words[1:] if len(words) > 1 and words[0].casefold() in _SUBJECT_WORDS else words)


def needs_exact(ids: Sequence[str]) -> bool:
    """Whether some IDs differ only in case or leading zeros."""
    return len({id_key(x) for x in ids}) < len({id_key(x, exact=True) for x in ids})


def match_ids(ids: Sequence[str], files: Sequence[Path], column: str) -> list[int]:
    """For each file, the position of its ID. An empty ID matches nothing."""
    slots = _find(ids, files)
    named = {slot: hits for slot, hits in slots.items() if slot[0] == "subject"}
    paths_name_subjects = sum(map(_names_a_subject, _distinct_parts(files))) > len(files) / 2
    if paths_name_subjects and all(x.isdecimal() for one in ids for x in id_key(one)[:1]):
        slots = named  # Any other number in such a path is something else.
    if not slots:
        raise NoMatch(
            f"No ID in column '{column}' is found in the paths of the images.\n"
            f"IDs: {listing(filter(None, ids), 3)}\nImages: {listing(files, 3)}\n"
            "Name the right column with --id-column, add a column of paths, or give --match order."
        )
    ranked = sorted(slots, key=lambda x: (-len(_clean(slots[x])), -len(slots[x]), x not in named))
    best = slots[ranked[0]]
    pairs = _clean(best)
    if len(pairs) < len(files):
        _explain(best, ids, files, column)
    for rival in [] if ranked[0] in named else [_clean(slots[slot]) for slot in ranked[1:]]:
        differ = [file for file, row in rival.items() if row != pairs[file]]
        if differ and len(rival) > len(files) / 2:
            file = differ[0]
            raise InputError(
                f"The IDs in column '{column}' fit the paths in two ways: {files[file]} could be "
                f"'{ids[pairs[file]]}' or '{ids[rival[file]]}'.\nAdd a column of paths."
            )
    return [pairs[file] for file in range(len(files))]


def _distinct_parts(files: Sequence[Path]) -> list[list[str]]:
    """Each path's components below the folder that they all share, without the extension."""
    extension = re.compile(rf"(\.(func|shape|{extension_pattern()}|gz|bz2))+$", re.IGNORECASE)
    parts = [extension.sub("", os.path.abspath(file)).split(os.sep) for file in files]
    levels = zip(*(components[:-1] for components in parts), strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))
    return [components[shared:] for components in parts]


def _names_a_subject(parts: list[str]) -> bool:
    words = [token.text for part in parts for token in _tokens(part, exact=False)[:-1]]
    return not _SUBJECT_WORDS.isdisjoint(words)


def _find(ids: Sequence[str], files: Sequence[Path]) -> dict[Slot, Hits]:
    exact = needs_exact(ids)
    rows = defaultdict(set)
    for row, identifier in enumerate(ids):
        rows[id_key(identifier, exact)].add(row)
    lengths = sorted({len(key) for key in rows if key}, reverse=True)
    slots: dict[Slot, Hits] = defaultdict(lambda: defaultdict(set))
    for file, parts in enumerate(_distinct_parts(files)):
        for depth, part in enumerate(reversed(parts)):
            tokens = _tokens(part, exact)
            words = tuple(token.text for token in tokens)
            for start in range(len(words)):
                # Of the IDs that start here, the longest: A1_2 rather than A1.
                stops = [start + n for n in lengths if start + n <= len(words)]
                stop = next((stop for stop in stops if words[start:stop] in rows), None)
                for slot in _slots(tokens, start, stop, depth) if stop else ():
                    slots[slot][file] |= rows[words[start:stop]]
    return slots


def _slots(tokens: list[_Token], start: int, stop: int, depth: int) -> Iterator[Slot]:
    before = tokens[start - 1].text.casefold() if start else ""
    if _OTHER_WORDS.fullmatch(before) and tokens[start].text.isdecimal():
        return
    # What is glued to a hit must be alike in all paths: 12 is not the ID of sub-12b.
    ahead = before if tokens[start].glued else ""
    behind = tokens[stop].text if stop < len(tokens) and tokens[stop].glued else ""
    if before in _SUBJECT_WORDS:
        yield "subject", behind
    if before.isalpha():
        yield "after", before, behind
    yield "from the start", depth, start, ahead, behind
    yield "from the end", depth, len(tokens) - stop, ahead, behind
    if not tokens[start].text.isdecimal():
        yield "anywhere", behind


def _clean(hits: Hits) -> dict[int, int]:
    """The files that have one row, which no other file has."""
    claims = _claims(hits)
    single = {file: min(rows) for file, rows in hits.items() if len(rows) == 1}
    return {file: row for file, row in single.items() if len(claims[row]) == 1}


def _claims(hits: Hits) -> dict[int, list[int]]:
    claims = defaultdict(list)
    for file, rows in hits.items():
        for row in rows:
            claims[row].append(file)
    return claims


def _explain(hits: Hits, ids: Sequence[str], files: Sequence[Path], column: str) -> None:
    findings = Findings()
    if orphans := [file for i, file in enumerate(files) if i not in hits]:
        findings.add(
            f"No row of the table has the ID of {count(len(orphans), 'image')}: {listing(orphans)}."
            f"\nColumn '{column}' holds {listing(filter(None, ids), 3)}. "
            "Add the rows, or leave those images out."
        )
    for row, owners in _claims(hits).items():
        if len(owners) > 1 and len(hits[owners[0]]) == 1:
            findings.add(
                f"ID '{ids[row]}' fits {len(owners)} images: {listing(files[i] for i in owners)}.\n"
                "Give one image for each row, or add a column of paths."
            )
    for file, rows in hits.items():
        if len(rows) > 1:
            findings.add(
                f"{files[file]} fits {len(rows)} rows of column '{column}': "
                f"{listing(repr(ids[row]) for row in sorted(rows))}.\n"
                "Give each row its own ID, or add a column of paths."
            )
    findings.raise_any(most=5)
