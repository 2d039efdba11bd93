"""Pairing two sets of files by their names, as cope and varcope, or con_01 and var_01."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gfmr_cli.intake.pairing.ids import Words, tokens
from gfmr_cli.intake.pairing.matching import distinct_parts


def partners_by_name(files: Sequence[Path], others: Sequence[Path]) -> dict[Path, Path]:
    """Map each of the `files` to the other one that differs from its fellows in the same way."""
    own, theirs = _distinctions(files), _distinctions(others)
    return {file: theirs[words] for words, file in own.items() if words in theirs}


def _distinctions(files: Sequence[Path]) -> dict[Words, Path]:
    """Return the files by the words and numbers that set them apart, if those are their own."""
    words = [[x.text for part in path for x in tokens(part)] for path in distinct_parts(files)]
    if len(set(map(len, words))) == 1:  # An ID that is in the folder and in the name counts once.
        places = dict.fromkeys(x for x in zip(*words, strict=True) if len(set(x)) > 1)
        keys = list(zip(*places, strict=True))
    else:
        common = set.intersection(*map(set, words))
        keys = [tuple(x for x in own if x not in common) for own in words]
    counts = Counter(keys)
    return {key: file for key, file in zip(keys, files, strict=False) if counts[key] == 1}
