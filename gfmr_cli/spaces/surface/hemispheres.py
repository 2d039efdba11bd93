"""Which hemisphere a file belongs to, from its metadata and its name."""

import itertools
import os
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

# The most reliable pattern is first. None matches a subject's initials, or a task like left_hand.
_NOT_A_SIDE = r"(?![_.-]?(?:hand|foot|arm|leg|finger|eye|ear|field|button|vs|gt|lt|minus|over))"
_ALONE = r"(?<![^\W_])(?<!sub-)(?<!task-)(?<!acq-)(?<!dir-)(?<!contrast-)(?<!desc-)"
_SIDE_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        r"(?i)hemi(?:sphere)?[-_]?([lr])(?:h|eft|ight)?(?![a-z])",
        r"(?i)^([lr])h\.",
        r"\.([LR])\.",
        rf"{_ALONE}([LlRr])h(?![^\W_])",
        rf"(?i){_ALONE}(?:cortex)?([lr])(?:eft|ight)(?![^\W_]){_NOT_A_SIDE}",
        rf"{_ALONE}([LR])H?(?![^\W_])(?![_-]\d)",
    )
]
_FOLDER = r"(?i)(?:hemi[-_])?([lr])(?:h|eft|ight|(?<=hemi[-_].))"
_WORDS = {"l": "left", "r": "right"}


@dataclass(frozen=True)
class SideClue:
    side: str  # left or right
    source: str  # the file and the evidence, for a message


def sides_of(path: Path, structure: str = "") -> list[SideClue]:
    """Return the side in the metadata, and the side in the file's name or else a folder's."""
    in_metadata = (side for side in _WORDS.values() if side in structure.lower())
    found = [SideClue(side, f"{path} ({structure})") for side in in_metadata]
    folders = (re.fullmatch(_FOLDER, name) for name in path.parent.parts[-3:])
    letters = next(filter(None, (pattern.findall(path.name) for pattern in _SIDE_PATTERNS)), None)
    letters = letters or [folder[1] for folder in folders if folder][-1:]
    if len(named := {letter.lower() for letter in letters}) == 1:
        word = _WORDS[named.pop()]
        found.append(SideClue(word, f"{path} ({word}, by its name)"))
    return found


def conflict(sides: Iterable[SideClue]) -> str:
    """Return an error message if the clues point to both hemispheres, else ""."""
    examples: dict[str, SideClue] = {}
    for side in sides:
        examples.setdefault(side.side, side)
    if len(examples) < 2:
        return ""
    both = " and ".join(side.source for side in examples.values())
    return (
        f"These files are of different hemispheres: {both}.\n"
        "Each hemisphere's values need that hemisphere's mesh. To fit both at once, use --mesh "
        "twice. If a file's name suggests the wrong hemisphere, rename the file."
    )


def pair_by_name(left: Sequence[Path], right: Sequence[Path]) -> dict[Path, Path]:
    """Map each left file to the right file whose path differs from it only in the side."""
    pairings = []
    for keys_of in _keys_without_side, _keys_without_common:
        ours, theirs = (dict(zip(keys_of(x), x, strict=True)) for x in (left, right))
        if (len(ours), len(theirs)) == (len(left), len(right)):
            pairings.append({path: theirs[key] for key, path in ours.items() if key in theirs})
    return max(pairings, key=len, default={})


def _words(path: Path) -> list[str]:
    return re.findall(r"[^\W_]+", os.path.abspath(path))


def _keys_without_side(paths: Sequence[Path]) -> list[Hashable]:
    """Key each path by its words, with those for a side masked.

    A word is masked only if every path has it, so that a subject called L or R keeps that name.
    """
    side, words = r"(?i)(hemi|cortex)?([lr]h?|left|right)", list(map(_words, paths))
    side_words = {x for x in set.intersection(*map(set, words)) if re.fullmatch(side, x)}
    return [tuple("|" if x in side_words else x for x in path_words) for path_words in words]


def _keys_without_common(paths: Sequence[Path]) -> list[Hashable]:
    """Key each path by the words that tell it from the other paths of its side."""
    columns = itertools.zip_longest(*(_words(path)[::-1] for path in paths))
    varying = [column for column in columns if len(set(column)) > 1]
    return [tuple(column[i] for column in varying) for i in range(len(paths))]
