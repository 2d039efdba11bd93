"""What the names of two sets of files say about their pairing, as con_01 does of var_01."""

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from gfmr_cli.intake.pairing.ids import SUBJECT_WORDS, Words, id_key, tokens
from gfmr_cli.intake.pairing.matching import distinct_parts

SUBJECT = "sub"
NOUNS = {
    SUBJECT: "subject",
    "ses": "session",
    "run": "run",
    "task": "task",
    "contrast": "contrast",
    "cope": "contrast",
}
MOST_PLACES = 4  # in which the names of a set may differ
# BIDS's entities, and the number of a contrast in FEAT.
_ENTITY = re.compile(
    r"(?<![A-Za-z])(?:(sub|ses|run|task|contrast)-([A-Za-z0-9]+)|(?:var)?(cope)(\d+))"
)

Entities = Mapping[str, Words]


def entities_of(file: Path) -> Entities:
    """Return the subject, session, run, task and contrast that a path names; the last of each."""
    found = ((x[1] or x[3], x[2] or x[4]) for x in _ENTITY.finditer(os.fspath(file)))
    return {name: id_key(value) for name, value in found}


def conflicts(one: Entities, other: Entities, ignored: Collection[str] = ()) -> list[str]:
    """Return the entities that both paths name, but differently."""
    return [x for x in one if x not in ignored and one[x] != other.get(x, one[x])]


def in_common(files: Sequence[Path]) -> Entities:
    """Return the entities that are the same in all these paths."""
    return dict(set.intersection(*(set(entities_of(x).items()) for x in files)))


def partners_by_subject(
    files: Sequence[Path], others: Sequence[Path], ignored: Collection[str]
) -> dict[Path, Path]:
    """Map each file to the only other of its subject that names no other session, run and so on."""
    by_subject = defaultdict[Words | None, list[tuple[Path, Entities]]](list)
    for other in others:
        theirs = entities_of(other)
        by_subject[theirs.get(SUBJECT)].append((other, theirs))
    found = {}
    for file, own in ((x, entities_of(x)) for x in files):
        fellows = by_subject[own[SUBJECT]] if SUBJECT in own else []
        if len(fitting := [x for x, named in fellows if not conflicts(own, named, ignored)]) == 1:
            found[file] = fitting[0]
    return found


def partners_by_name(files: Sequence[Path], others: Sequence[Path]) -> dict[Path, Path]:
    """Map each of the `files` to the other one that differs from its fellows in the same way.

    The numbers of s1_v2 and v2/s1 are matched by the words before them. If those do not say which
    number is which, and two ways fit equally well, nothing is paired.
    """
    (labels, own), (their_labels, theirs) = _distinctions(files), _distinctions(others)
    if not 0 < len(labels) == len(their_labels) <= MOST_PLACES:
        return {}
    shared, ways = set(labels) & set(their_labels), []
    for order in itertools.permutations(range(len(labels))):
        pairs = ((labels[i], their_labels[j]) for i, j in enumerate(order))
        if all(a == b or shared.isdisjoint((a, b)) for a, b in pairs):
            by_key = {tuple(key[j] for j in order): file for key, file in theirs.items()}
            ways.append({file: by_key[key] for key, file in own.items() if key in by_key})
    best = [x for x in ways if len(x) == max(map(len, ways))]
    return best[0] if best and all(x == best[0] for x in best) else {}


def numbered_zero(files: Sequence[Path]) -> Path | None:
    """Return the file that is told from the others by the number 0 alone, if there is one."""
    return _distinctions(files)[1].get(("0",))


def _distinctions(files: Sequence[Path]) -> tuple[list[str], dict[Words, Path]]:
    """Return the word before each place in which the paths differ, and the files by their values.

    A file is left out if another has the same values.
    """
    paths = distinct_parts(files) if files else []
    words = [[x.text for part in path for x in tokens(part)] for path in paths]
    if len(set(map(len, words))) == 1:
        columns = list(zip(*words, strict=True))
        # An ID that is in the folder and in the name counts once.
        places = {x: i for i, x in enumerate(columns) if len(set(x)) > 1}
        labels = [
            columns[i - 1][0] if i and len(set(columns[i - 1])) == 1 else ""
            for i in places.values()
        ]
        keys = list(zip(*places, strict=True))
    else:  # IDs of several shapes: all that is not common to the paths is one value.
        common = set.intersection(*map(set, words)) if words else set()
        labels, keys = [""], [(" ".join(x for x in own if x not in common),) for own in words]
    counts, labels = Counter(keys), [SUBJECT if x in SUBJECT_WORDS else x for x in labels]
    return labels, {key: file for key, file in zip(keys, files, strict=False) if counts[key] == 1}
