"""Scans whose headers name another contrast than those of the other scans.

Labels are compared by their words, without those that differ between sound scans: IDs, dates,
degrees of freedom and software versions. The rule is gfmr's own.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import PurePath

from gfmr_cli.errors import count, listing
from gfmr_cli.runtime.progress import Monitor

MOST_ODD = 0.3  # A label that a larger fraction of the scans have is a condition of the study.
MOST_ODD_AMONG_CONDITIONS = 0.1
TRUNCATED = 79  # characters fill NIfTI's description

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|(t?em|o)ber)?"
_INCIDENTAL = re.compile(
    "|".join(
        [
            r"^(\w:)?[/\\].*[/\\]",  # the folders of a path
            r"^spm (?=contrast)|(?<=contrast)\W*\d+:",  # SPM's number, which the name outranks
            r" - (all sessions|session \d+)|\bconv\(.*",  # what SPM appends
            r"[\[(][\d.,\s]*[\])]|\b(df|dof|n)\W{0,3}\d[\d.]*",  # degrees of freedom
            r"\b(sub|ses|run)-[^\W_]+|\d{5,}",  # IDs
            rf"\b((mon|tue|wed|thu|fri|sat|sun)\W+)?(\d+\W+)?{_MONTH}\W+\d[\d\s:,]*",
            r"\d+([-/:]\d+){2}(t[\d:]+)?|\d+:\d\d",  # dates and times in digits
            r"\b(spm|fsl|afni|version|v) ?\d\S*|\d+(\.\d+)+\S*",  # versions
        ]
    )
)
_NAMES_A_CONTRAST = re.compile(
    r"(?i)contrast|spm\{|beta|\b(con|(var)?cope|pe|[tzf]-?(stat|map))[\d\W_]|effect"
    r"|\w ?[<>] ?\w|[\W_](vs|versus|minus|gt)[\W_]"
)
# A condition's name is a few plain words, without a program's versions, paths and settings.
_PLAIN_WORDS = re.compile(r"\w+([ +&-]+\w+){0,5}")
_NAMES_A_PROCESS = re.compile(
    r"(?i)\b(spm|fsl|afni|ants|itk|cat\d)|surfer|mrtrix|nifti|analyze|dicom|dcm|matlab|python"
    r"|nibabel|nilearn|prep\b|writ|creat|generat|conver[st]|version|unknown|none|image|volume"
    r"|warp|smooth|normali[sz]|realign|reslic|resampl|regist|mask|correct|process"
)

Words = tuple[str, ...]


def contrast_in(description: str) -> str:
    """Return a header's free text if it may name a contrast; "" if it names a program or such."""
    is_name = _PLAIN_WORDS.fullmatch(description) and not _NAMES_A_PROCESS.search(description)
    return description if is_name or _NAMES_A_CONTRAST.search(description + " ") else ""


def notice_odd_labels(scans: Sequence[object], labels: Sequence[str], monitor: Monitor) -> None:
    """Name the few scans whose label is not the usual one. `scans` are their paths."""
    paths = list(map(str, scans))
    odd, usual = find_odd_labels(paths, labels) if len(labels) == len(paths) else ([], 0)
    if not odd:
        return
    files = list(map(PurePath, paths))
    are_distinct, by_label = len({file.name for file in files}) == len(files), defaultdict(list)
    for i in odd:
        by_label[labels[i]].append(files[i].name if are_distinct else files[i])
    found = [f"'{label}' in {listing(names, 10)}" for label, names in by_label.items()]
    monitor.notice(
        f"The headers of {count(len(odd), 'scan')} name a different contrast or measure: "
        f"{listing(found)}. The other scans have '{labels[usual]}'. All are kept in the fit. Check "
        "that all the files hold the same contrast or measure."
    )


def find_odd_labels(paths: Sequence[str], labels: Sequence[str]) -> tuple[list[int], int]:
    """Return the scans that have an unusual label, and one scan that has the commonest."""
    if len({*labels} - {""}) < 2:
        return [], 0
    words = _telling_words(paths, labels)
    limit = MOST_ODD * len(words)
    frequency = Counter(word for own in words.values() for word in set(own))
    shared = {i: tuple(x for x in own if frequency[x] > limit) for i, own in words.items()}
    usual = [x for x, n in Counter(shared.values()).most_common() if x and n > max(limit, 1)]
    if not usual:
        return [], 0
    # Unless most labels have words of their own, such as a name, an added word is a difference.
    may_add = 2 * sum(words[i] in usual for i in words) <= len(words)

    def matches(i: int, expected: Words) -> bool:
        own, rest = words[i], iter(words[i])
        if len(labels[i]) >= TRUNCATED:
            shorter, longer = sorted(map("".join, (own, expected)), key=len)
            if longer.startswith(shorter):
                return True
        added = [word for word in own if word not in expected and not word.isdigit()]
        is_within = all(word in rest for word in expected) and (may_add or not added)
        return is_within or "".join(own) == "".join(expected)

    odd = [i for i in words if not any(matches(i, expected) for expected in usual)]
    most = limit if len(usual) == 1 else MOST_ODD_AMONG_CONDITIONS * len(words)
    return odd if len(odd) <= max(most, 1) else [], next(i for i in words if shared[i] == usual[0])


def _telling_words(paths: Sequence[str], labels: Sequence[str]) -> dict[int, Words]:
    """Return the words of each label that has a letter, except those that identify its scan.

    Those are the rare words that its path has too; and, where most labels have a number of their
    own, a word before it that opens the label or is in the path, as a site's or a group's name.
    """
    words = [_words(_INCIDENTAL.sub(" ", x.casefold().replace("_", " "))) for x in labels]
    in_path, n = [set(_words(path.casefold())) for path in paths], sum(map(bool, words))
    frequency = Counter(word for own in words for word in set(own))
    rare = {word for word in frequency if frequency[word] <= MOST_ODD * n}
    numbers, prefixes = set(filter(str.isdigit, rare)), set()
    if 2 * sum(not numbers.isdisjoint(own) for own in words) > n:
        for own, path in zip(words, in_path, strict=True):
            prefixes |= {x for x, y in pairwise(own) if y in numbers and (x == own[0] or x in path)}
    return {
        i: tuple(x for x in own if x not in prefixes and not (x in rare and x in in_path[i]))
        for i, own in enumerate(words)
        if not all(x.isdigit() or x in prefixes for x in own)
    }


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|<", text)
