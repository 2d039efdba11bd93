"""Choosing the columns of a wide table that are points of the curve, and never a covariate."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing, nearest
from gfmr_cli.tables.cells import is_missing, looks_numeric
from gfmr_cli.tables.outcomes.wide import NUMBER_IN_NAME, WideTable
from gfmr_cli.tables.reading import clean_text

MAJORITY = 0.6  # the fraction of columns that counts as most of them
MAX_MEASURES = 10  # A long table has few columns of values, where a curve has many points.
NUMBERED = "its name differs from the other points' names only by a number"


@dataclass(frozen=True)
class PointChoice:
    """The columns chosen as points, and why. The user is told of a choice that is not sure."""

    positions: Collection[int]
    reason: str
    is_sure: bool = True


def named_points(wide: WideTable, text: str) -> PointChoice:
    """Return the columns of --points FIRST:LAST, where a name may itself hold a colon."""
    for colon in re.finditer(":", text):
        ends = clean_text(text[: colon.start()]), clean_text(text[colon.end() :])
        if all(end and end in wide.header for end in ends):
            first, last = sorted(map(wide.header.index, ends))
            return PointChoice(range(first, last + 1), "--points names it")
    unknown = next((x for x in map(clean_text, text.split(":")) if x not in wide.header), text)
    raise InputError(
        f"--points must name two columns of {wide.path}, as FIRST:LAST, not '{text}'. "
        + nearest(unknown, filter(None, wide.header))
    )


def legacy_points(wide: WideTable) -> PointChoice:
    """Return the points that the first release chose, for fits stored without their roles."""
    if numbered := _numbered(wide.header):
        return PointChoice(range(numbered[0], numbered[-1] + 1), NUMBERED)
    numeric = {i for i, x in enumerate(wide.rows[0][1]) if looks_numeric(x) or is_missing(x)}
    return PointChoice(numeric, "it holds numbers")


def choose_points(wide: WideTable, labels: Collection[int], holds_covariates: bool) -> PointChoice:
    """Guess the points from the names and values of the columns.

    The columns in `labels` are known not to be points, unless they are numbered as the points are.
    """
    numbered = _numbered(wide.header)
    if numbered and not holds_covariates:
        between = set(range(numbered[0], numbered[-1])) - set(labels)
        return PointChoice({*numbered, *between}, NUMBERED)
    known = {*labels, *numbered}
    numeric = [i for i in range(len(wide.header)) if i not in known and wide.holds_numbers(i)]
    if numbered:
        # The numbered columns may be covariates, such as principal components.
        second = _name_family(wide, numeric, must_be_one=False)
        are_modelled = bool(second) and not set(numbered).isdisjoint(labels)
        return PointChoice(second if are_modelled else numbered, NUMBERED, is_sure=not second)
    family = _name_family(wide, numeric, holds_covariates)
    if holds_covariates and family:
        return PointChoice(
            family,
            "its name resembles the other points' names",
            len(family) > MAJORITY * len(numeric),
        )
    if holds_covariates:
        runs = itertools.groupby(range(len(wide.header)), set(numeric).__contains__)
        run = max((list(x) for is_numeric, x in runs if is_numeric), key=len, default=[])
        return PointChoice(
            _trim_ends(wide, run), "its numbers resemble those of the columns beside it", False
        )
    if family:
        numeric = [i for i in numeric if i in family or not _are_unlike(wide, [i], family)[0]]
    return PointChoice(numeric, "it holds numbers")


def long_table_id_column(
    wide: WideTable, points: Sequence[int], ids: Sequence[int], others: Sequence[int]
) -> int | None:
    """Return the subjects' column if the table has a row per subject and point, or else None.

    `others` are the columns, beside the supposed points, that could say which point a row is.
    """
    first = next((i for i, name in enumerate(wide.header) if name), 0)
    subjects = max(map(wide.column, ids or [first]), key=lambda cells: len(set(cells)))
    if (rows_per_subject := len(subjects) / len(set(subjects))) < 2:
        return None

    def cycles(i: int) -> bool:
        """Return whether the column goes through the same few values for every subject."""
        cells = wide.column(i)
        is_complete = len(set(zip(subjects, cells, strict=True))) == len(cells)
        return is_complete and len(set(cells)) <= 2 * rows_per_subject < len(cells)

    if len(_numbered([wide.header[i] for i in points])) > 2:
        is_long = rows_per_subject > max(20, 4 * len(points)) and any(map(cycles, others))
    else:
        suspects = [*points, *(others if len(points) <= MAX_MEASURES else ())]
        is_long = (bool(ids) and rows_per_subject > len(points)) or any(map(cycles, suspects[:100]))
    return (ids or [first])[0] if is_long else None


def _numbered(names: Sequence[str]) -> list[int]:
    """Return the columns whose names differ only by a number, if most columns are such."""
    forms = [NUMBER_IN_NAME.sub("#", name) for name in names]
    for form, n_alike in Counter(forms).most_common(1):
        if "#" in form and n_alike > MAJORITY * len(forms):
            return [i for i, other in enumerate(forms) if other == form]
    return []


def _name_family(wide: WideTable, numeric: list[int], must_be_one: bool) -> list[int]:
    """Return the columns whose names differ only by a number, or share their first or last word.

    With `must_be_one`, refuse a table in which several such sets could be the curve.
    """
    for pattern in r"^(?=.*#)(.*)", r"^([^\W_]+)[\W_]", r"[\W_]([^\W_]+)$":
        families = defaultdict(list)
        for i, name in enumerate(wide.header):
            if shared := re.search(pattern, NUMBER_IN_NAME.sub("#", name)):
                families[shared[1]].append(i)
        usable = [x for x in families.values() if len(x) > 2 and set(x) <= set(numeric)]
        size = max(map(len, usable), default=0)
        largest = [x for x in usable if len(x) == size]  # Left and right are equally long.
        rest = len(numeric) - size * len(largest)
        if not largest or not (size * len(largest) > rest or size >= max(5, rest / 3)):
            continue
        rivals = [x for x in usable if size / 2 <= len(x) < size]
        if must_be_one and (rivals or _are_unlike(wide, largest[-1], largest[0]).all()):
            sets = (f"{wide.header[x[0]]}:{wide.header[x[-1]]}" for x in largest + rivals)
            raise InputError(
                f"{wide.path} has several sets of columns that could be the curve: "
                f"{listing(sets)}.\n"
                "Choose one set with --points FIRST:LAST."
            )
        return sorted(itertools.chain(*largest, *rivals))
    return []


def _trim_ends(wide: WideTable, run: list[int]) -> list[int]:
    """Drop the columns at either end of a run that are unlike those in its middle.

    Covariates stand before or after the points, so all beyond an unlike column go with it.
    """
    n_outer = (len(run) + 1) // 3
    if len(run) < 3:
        return run
    unlike = np.flatnonzero(_are_unlike(wide, run, run[n_outer : len(run) - n_outer])).tolist()
    start = max((i + 1 for i in unlike if i < n_outer), default=0)
    return run[start : min((i for i in unlike if i >= len(run) - n_outer), default=len(run))]


def _are_unlike(wide: WideTable, columns: Sequence[int], usual: Sequence[int]) -> NDArray:
    """Return whether each column differs from the `usual` ones: in being integer, SD or median."""

    def summaries(some: Sequence[int]) -> NDArray:
        known = (x if len(x := wide.sample(i)) else np.zeros(1) for i in some)
        return np.array([((x == x.round()).all(), x.std(), np.median(x)) for x in known]).T

    (integer, spread, level), (integers, spreads, levels) = summaries(columns), summaries(usual)
    margin = 3 * spreads.max() + np.ptp(levels)
    return (
        ((integer > integers.max()) & (spread > 0))
        | (spread > 4 * spreads.max())
        | (np.abs(level - np.median(levels)) > margin)
    )
