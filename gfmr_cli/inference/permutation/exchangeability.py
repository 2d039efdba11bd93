"""Choosing a way of shuffling that is valid for a hypothesis.

Permuting needs exchangeable errors, and sign flipping needs independent, symmetric ones (Winkler et
al., 2014, NeuroImage 92:381). The limits here come from simulated null studies.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError
from gfmr_cli.inference.permutation.blocks import behave_as_subjects
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.lesion_load import load_strata
from gfmr_cli.inference.permutation.whitening import (
    NEGLIGIBLE_EXCESS,
    ScanVariances,
    variance_excess,
)
from gfmr_cli.model.nodewise.fit import MOST_LEVERAGE
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.nuisance import BlockMeans
from gfmr_cli.model.nodewise.weighted.fit import WeightedFit
from gfmr_cli.model.study import Study

FEWEST_TO_FLIP = 6  # Fewer signs than this cannot give a two-sided p below 0.05.

MOST_BETWEEN = 0.1  # of a regressor's squared length may lie between variance groups, to permute it

BEYOND_CHANCE = 2.5  # standard deviations of an excess of variance
SPECIFIC_NEGLIGIBLE = 0.2  # the excess in the logarithms of specific variances that does not count
SPECIFIC_BEYOND_CHANCE = 2.0  # where Smith's method is used anyway, so that weights cost little

# Flipping residuals allows for unequal variances by itself, but only in the limit of many signs.
# Its error rate exceeds 0.05 by about a quarter of (variance ratio - 1) / signs.
ENOUGH_SIGNS = 12  # the effective number of groups, 1 / Σ leverage²
SIGNS_PER_EXCESS = 20  # for each unit by which that ratio exceeds 1


@dataclass(frozen=True, eq=False)
class Scheme:
    kind: str  # "permute" or "flip"
    freedman_lane: bool  # The residuals are shuffled. Otherwise the regressor is (Smith's method).
    unequal_variances: bool = False  # The scans with most leverage on the effect are the noisier.
    weighted: bool = False  # Each scan is divided by its residual standard deviation.
    has_visits: bool = False  # The blocks hold repeated scans, more than two of a subject or group.
    flips_blocks: bool = False  # Whole blocks are flipped, since no groups name the subjects.
    cannot_flip_blocks: str | None = None  # why not, although they behave as subjects
    is_sparse: bool = False  # The images are like lesion masks, whose errors are not symmetric.
    strata: NDArray | None = None  # n: Scans are permuted within these, which divide any blocks.

    @property
    def assumes_iid(self) -> bool:
        """Whether nothing speaks against independent errors of equal variance."""
        return not (self.unequal_variances or self.flips_blocks or self.strata is not None)


def kind_for_design(hypothesis: Hypothesis, groups: NDArray, wanted: str) -> str:
    """Return "permute" or "flip", as far as the design decides it; or refuse."""
    cause = _why_not_permute(hypothesis, groups)
    if cause and wanted == "permute":
        raise InputError(
            f"'{hypothesis.name}' cannot be tested by permuting: {cause}.\nUse --scheme flip."
        )
    for_visits = wanted == "auto" and not cause and _has_visits(hypothesis, groups)
    if not (cause or for_visits or wanted == "flip"):
        return "permute"
    if against_flips := _why_not_flip(hypothesis, groups):
        advice = "Choose other terms with --term, or merge rare categories."
        if groups.max() + 1 < min(FEWEST_TO_FLIP, len(groups)):
            advice = (
                "If the groups are sites, put them in --confounds, and not in --groups or a random "
                "term."
            )
        if for_visits:
            advice = (
                "You can give --scheme permute, which exchanges the scans within each block. That "
                "is valid only if subjects do not differ in their slopes, and there is no serial "
                "correlation."
            )
        raise InputError(
            f"'{hypothesis.name}' cannot be tested by flipping signs: {against_flips}.\n{advice}"
        )
    return "flip"


def kind_for_own_designs(
    hypothesis: Hypothesis,
    groups: NDArray,
    wanted: str,
    variance_groups: NDArray | None,
    has_missing_values: bool = False,
    is_sparse: bool = False,
) -> str:
    """Do as `kind_for_design` does, where every node has weights or confounds of its own.

    Sign flips are preferred, since they hold even if the weights are wrong, or if the noise follows
    a confound image.
    """
    if kind_for_design(hypothesis, groups, wanted) == "flip":
        return "flip"
    against_flips, against = _why_not_flip(hypothesis, groups), None
    if has_missing_values:
        against = "some values are missing, and each node has weights or confounds of its own"
    elif variance_groups is not None:
        between = BlockMeans.of(variance_groups, hypothesis.ones).rows @ hypothesis.X
        if np.linalg.norm(between, 2) ** 2 > MOST_BETWEEN:
            against = "it differs between the variance groups, whose scans cannot be exchanged"
    must_permute = wanted == "permute" or against_flips
    if must_permute and against:
        advice = f"Sign flips fail too: {against_flips}." if against_flips else "Use --scheme flip."
        raise InputError(f"'{hypothesis.name}' cannot be tested by permuting: {against}.\n{advice}")
    return "permute" if must_permute or (is_sparse and not against) else "flip"


def choose_scheme(
    study: Study,
    hypothesis: Hypothesis,
    wanted: str,
    supports_freedman_lane: bool,
    variances: ScanVariances,
) -> Scheme:
    """Return a scheme that is valid for these images. It refuses only as the two above do."""
    if isinstance(fit := study.nodewise, WeightedFit):
        plain = choose_scheme(study.unweighted, hypothesis, wanted, False, variances)
        if plain.kind == "permute":
            seen = not fit.first.shares_design, plain.is_sparse
            kind = kind_for_own_designs(
                hypothesis, study.groups, wanted, fit.variance_groups, *seen
            )
            plain = replace(plain, kind=kind, strata=plain.strata if kind == "permute" else None)
        unequal = plain.unequal_variances and not fit.is_weighted
        return replace(plain, weighted=False, unequal_variances=unequal)
    groups, X, blocks = study.groups, hypothesis.X, hypothesis.blocks
    kind = kind_for_design(hypothesis, groups, wanted)
    in_total = variance_excess(X, blocks, variances.total, NEGLIGIBLE_EXCESS) > BEYOND_CHANCE
    if isinstance(study.nodewise, MixedFit):  # Its test adds no weights to the model.
        is_doubtful = in_total and study.nodewise.variance_groups is None
        is_doubtful &= not _enough_signs(hypothesis, groups, variances)
        return Scheme(kind, False, is_doubtful, is_sparse=variances.is_sparse)
    freedman_lane = supports_freedman_lane and not hypothesis.is_joint and blocks is None
    freedman_lane &= variances.shares_design  # A local design cannot follow shuffled residuals.
    scheme = Scheme(kind, freedman_lane, has_visits=_has_visits(hypothesis, groups))
    if blocks is not None and _blocks_are_subjects(study, hypothesis, blocks):
        if obstacle := _why_not_flip(hypothesis, blocks):
            scheme = replace(scheme, cannot_flip_blocks=obstacle)
        else:
            flips = wanted != "permute"
            scheme = Scheme("flip" if flips else kind, False, has_visits=True, flips_blocks=flips)
    if variances.is_sparse:  # Weights would remove the effect, and flips need symmetric errors.
        if scheme.kind == "flip":
            return replace(scheme, is_sparse=True, unequal_variances=in_total and freedman_lane)
        strata = load_strata(study, hypothesis)
        return replace(
            scheme, is_sparse=True, strata=strata, freedman_lane=freedman_lane and strata is None
        )
    would_flip = kind == "flip" or (in_total and wanted == "auto")
    flips_hold = not in_total or _enough_signs(hypothesis, groups, variances)
    if freedman_lane and would_flip and flips_hold and not _why_not_flip(hypothesis, groups):
        return Scheme("flip", True, in_total)
    specific = np.log(np.maximum(variances.specific, 0.01))
    limit = BEYOND_CHANCE if freedman_lane else SPECIFIC_BEYOND_CHANCE
    if in_total or variance_excess(X, blocks, specific, SPECIFIC_NEGLIGIBLE) > limit:
        return replace(scheme, freedman_lane=False, unequal_variances=True, weighted=True)
    return scheme


def _has_visits(hypothesis: Hypothesis, groups: NDArray) -> bool:
    """Return whether permuting within blocks would exchange more than two scans of a group.

    Swapping a pair only flips the sign of its difference, so it is valid in any case.
    """
    if (blocks := hypothesis.blocks) is None:
        return False
    return bool(np.bincount(groups, np.bincount(blocks)[blocks] > 1).max() > 2)


def _blocks_are_subjects(study: Study, hypothesis: Hypothesis, blocks: NDArray) -> bool:
    """Return whether, in a study without groups, whole blocks should be flipped."""
    if study.n_groups < len(blocks) or not _has_visits(hypothesis, blocks):
        return False
    return behave_as_subjects(study, hypothesis, strict=bool(_why_not_flip(hypothesis, blocks)))


def _enough_signs(hypothesis: Hypothesis, groups: NDArray, variances: ScanVariances) -> bool:
    """Return whether there are signs enough to allow for the high-leverage scans' variance."""
    signs = 1 / np.sum(np.bincount(groups, hypothesis.leverages) ** 2)
    allowed = np.median(variances.total) * (1 + signs / SIGNS_PER_EXCESS)
    return bool(signs >= ENOUGH_SIGNS and hypothesis.leverages @ variances.total <= allowed)


def _why_not_permute(hypothesis: Hypothesis, groups: NDArray) -> str | None:
    blocks, n = hypothesis.blocks, len(groups)
    if groups.max() + 1 < n and (
        blocks is None or len(set(zip(blocks, groups, strict=True))) > blocks.max() + 1
    ):
        return "rows of one group are not independent, so they cannot be exchanged"
    if hypothesis.involves_mean:
        return "it is wholly or partly a mean, and permuting the subjects does not change a mean"
    return None


def _why_not_flip(hypothesis: Hypothesis, groups: NDArray) -> str | None:
    leverages = np.bincount(groups, hypothesis.leverages)
    units = "groups" if len(leverages) < len(groups) else "subjects"
    if (carriers := np.count_nonzero(leverages > 1e-12)) < FEWEST_TO_FLIP:
        return (
            f"only {carriers} {units} contribute to its estimate, and the test needs at least "
            f"{FEWEST_TO_FLIP}"
        )
    if leverages.max() > MOST_LEVERAGE:
        return f"one of the {units} holds {leverages.max():.0%} of the information on it"
    return None
