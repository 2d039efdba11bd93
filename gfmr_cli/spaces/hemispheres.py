"""Which hemisphere a file is of, by its metadata and by its name."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

# From the surest sign down. A subject's initials and a contrast such as left_hand are none.
_NOT_A_SIDE = r"(?![_.-]?(?:hand|foot|arm|leg|finger|eye|ear|field|button|vs|gt|lt|minus|over))"
_ALONE = r"(?<![^\W_])(?<!sub-)(?<!task-)(?<!acq-)(?<!dir-)(?<!contrast-)(?<!desc-)"
_SIGNS = [
    re.compile(sign)
    for sign in (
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
class Side:
    word: str  # left or right
    source: str  # for a message


def sides_of(path: Path, structure: str = "") -> list[Side]:
    """What the metadata say, and what the name says, or else a near folder's."""
    found = [Side(x, f"{path} ({structure})") for x in _WORDS.values() if x in structure.lower()]
    folders = (re.fullmatch(_FOLDER, name) for name in path.parent.parts[-3:])
    letters = next(filter(None, (sign.findall(path.name) for sign in _SIGNS)), None)
    letters = letters or [folder[1] for folder in folders if folder][-1:]
    if len(named := {letter.lower() for letter in letters}) == 1:
        word = _WORDS[named.pop()]
        found.append(Side(word, f"{path} ({word}, by its name)"))
    return found


def conflict(sides: Iterable[Side]) -> str:
    """A refusal if both hemispheres are among these, else ""."""
    examples: dict[str, Side] = {}
    for side in sides:
        examples.setdefault(side.word, side)
    if len(examples) < 2:
        return ""
    both = " and ".join(side.source for side in examples.values())
    return (
        f"These are of different hemispheres: {both}.\n"
        "Fit each hemisphere by itself, on its own mesh. If a name misleads, rename the file."
    )
