"""Choosing the columns of a wide table that are regions, and never a covariate or a total."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gfmr_cli.errors import listing
from gfmr_cli.intake.columns.roles import Role, RoleAndReason
from gfmr_cli.spaces.curve.column_names import anatomical, summaries, usual_words, words
from gfmr_cli.tables.outcomes.wide import WideTable

MAJORITY = 0.6  # the fraction of columns that counts as most of them
FEW_CODES = 8  # A column with no more distinct whole numbers may be a site, a visit or a rating.
_FREESURFER_HEADER = re.compile(r"[lr]h\.\S+\.\w+|Measure:\w+")
_REGION_WORD = re.compile(r"roi|region|parcel|label|thick(ness|avg)?|area|vol(ume)?")
_COVARIATE_WORD = re.compile(
    r"age|sex|gender|diagnosis|group|site|scanner|visit|session|ses|run|wave|timepoint|date|iq"
    r"|edu(cation)?|bmi|height|weight|handed(ness)?|euler|qc|motion|score"
)


@dataclass(frozen=True)
class RegionChoice:
    """The numeric columns of a table, by what they are taken for."""

    regions: list[int]
    summaries: list[int]  # of the whole brain, or of a hemisphere
    left_out: list[int]
    is_sure: bool

    def roles(self) -> dict[int, RoleAndReason]:
        roles = dict.fromkeys(self.summaries, (Role.UNUSED, "it is a whole-brain measure"))
        return roles | dict.fromkeys(self.regions, (Role.POINT, "it is a region"))

    def notices(self, wide: WideTable) -> Iterator[str]:
        def names(columns: Sequence[int]) -> str:
            return listing(dict.fromkeys(wide.header[i] for i in columns))

        if self.summaries:
            yield (
                f"{wide.path.name}: whole-brain measures are not fitted as regions: "
                f"{names(self.summaries)}. To include them, name the columns to fit with --points "
                "FIRST:LAST."
            )
        if self.regions and not self.is_sure:
            first, last = (wide.header[self.regions[i]] for i in (0, -1))
            without = f", without {names(self.left_out)}" * bool(self.left_out)
            yield (
                f"{wide.path.name}: the regions are taken to be columns {first} to "
                f"{last}{without}. If that is wrong, use --points FIRST:LAST."
            )


def freesurfer_ids(wide: WideTable) -> dict[int, RoleAndReason]:
    """Return the columns of subjects, which FreeSurfer heads lh.aparc.area or Measure:volume."""
    found = [i for i, name in enumerate(wide.header) if _FREESURFER_HEADER.fullmatch(name)]
    if len(found) > len(wide.header) / 3:  # The regions themselves are named so.
        return {}
    ids = (
        i
        for i in found
        if np.all(wide.sample(i) % 1 == 0) and wide.column(i) == wide.column(found[0])
    )
    return dict.fromkeys(ids, (Role.ID, "FreeSurfer lists the subjects under this name"))


def choose_regions(
    wide: WideTable, labels: Collection[int], holds_covariates: bool
) -> RegionChoice:
    """Guess the regions from the names and values of the columns that are not `labels`.

    In a table of their own, regions are all numeric columns but those that look like covariates.
    Among the covariates, it takes evidence to make a column a region.
    """
    numeric = [i for i in range(len(wide.header)) if i not in labels and wide.holds_numbers(i)]
    totals = list(itertools.compress(numeric, summaries([wide.header[i] for i in numeric])))
    rest = sorted(set(numeric) - set(totals))
    evident, is_anatomy = _evident_regions(wide, rest)
    coded = {i for i in rest if _holds_codes(wide, i)}
    unlike = (coded if len(coded) < len(rest) / 2 else set()) - evident
    usual = usual_words([wide.header[i] for i in rest], MAJORITY)
    own_words = {i: set(words(wide.header[i])) - usual for i in rest}
    unlike |= {i for i in rest if any(map(_COVARIATE_WORD.fullmatch, own_words[i]))}
    regions, is_sure = [i for i in rest if i not in unlike], not unlike
    if holds_covariates:
        between = {*totals, *(i for i in labels if _FREESURFER_HEADER.fullmatch(wide.header[i]))}
        regions = _among_covariates(wide, set(regions), evident, between)
        is_sure = is_anatomy and evident.issuperset(regions) and len(regions) > MAJORITY * len(rest)
        # There a whole-brain measure is a covariate like any other.
        return RegionChoice(regions, [], sorted(set(numeric) - set(regions)), is_sure)
    return RegionChoice(regions, totals, sorted(unlike), is_sure)


def _evident_regions(wide: WideTable, columns: list[int]) -> tuple[set[int], bool]:
    """Return the columns that have an anatomical name, or a word that their family shares.

    Also return whether the names show anatomy, since covariates come in families too.
    """
    names = [wide.header[i] for i in columns]
    found = set(itertools.compress(columns, anatomical(names)))
    if len(found) > 2:
        family = usual_words([wide.header[i] for i in found], MAJORITY)
    else:
        counts = Counter(word for name in names for word in set(words(name)) or {""})
        repeated = [word for word, n in counts.most_common() if n > 2]
        family = set(sorted(repeated, key=lambda word: not _REGION_WORD.fullmatch(word))[:1])
    related = {i for i in columns if family & (set(words(wide.header[i])) or {""})}
    return found | related, len(found) > 2 or any(map(_REGION_WORD.fullmatch, family))


def _holds_codes(wide: WideTable, column: int) -> bool:
    values = wide.sample(column)
    is_whole = bool(len(values)) and bool(np.all(values % 1 == 0))
    return is_whole and len(np.unique(values)) <= min(FEW_CODES, len(values) / 2)


def _among_covariates(
    wide: WideTable, possible: set[int], evident: set[int], between: set[int]
) -> list[int]:
    """Return the runs of possible columns, each from its first evident region to its last.

    The columns in `between` do not end a run. Without evident regions, return the longest run.
    """
    columns = (i for i in range(len(wide.header)) if i not in between)
    runs = [list(x) for is_in, x in itertools.groupby(columns, possible.__contains__) if is_in]
    found = [[i for i in run if i in evident] for run in runs]
    if not any(found):
        return max(runs, key=len, default=[])
    longest = max(found, key=len)
    family = usual_words([wide.header[i] for i in longest], 0.9)
    kept = [
        x
        for x in found
        if x and (x is longest or len(x) > 2 or family & set(words(wide.header[x[0]])))
    ]
    return [i for x in kept for i in range(x[0], x[-1] + 1) if i in possible]
