"""The contents of fit.json: the record of a fit, and of the analyses that were added to it.

Each field is stored under its own name, so none may be renamed. A new field needs a default, which
older folders then take. A field whose default is None is stored only when it is set.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

from gfmr_cli.design.marginal.curves import FittedCurve
from gfmr_cli.design.terms import Contrast, Term
from gfmr_cli.errors import count
from gfmr_cli.intake.columns.roles import Roles
from gfmr_cli.intake.pairing.roster import Exclusion
from gfmr_cli.model.estimators.adaptive.choices import Blend
from gfmr_cli.options import SIMULTANEOUS, Exponents, OptionValues, Paths, pick
from gfmr_cli.results.names import (
    CONVERGENCE,
    FOUND_BY_STAT,
    INTERVAL_STATS,
    LOGP_ACROSS,
    LOGP_FDR,
    LOGP_FWE,
    SIZE_LIMIT_STATS,
    TESTED,
    UNPENALISED,
    roi_stat,
)
from gfmr_cli.spaces.kinds import kind_named

FORMAT = 1


@dataclass(frozen=True)
class SpaceEntry:
    kind: str
    shape: tuple[int, ...]
    suffix: str

    def count_nodes(self, number: int) -> str:
        return kind_named(self.kind).count_nodes(number)


@dataclass(frozen=True)
class CrossValidation:
    n_folds: int
    lam: tuple[float, ...]  # the values tried, in increasing order
    error: tuple[float, ...]
    ols_error: float
    flat_error: float
    flat: bool
    lam_to_explore: float | None


@dataclass(frozen=True)
class Digests:
    """Hashes of the inputs of a fit, by part, to detect which part has changed."""

    images: str
    covariates: str
    mask: str
    graph: str


@dataclass(frozen=True)
class SubjectEntry:
    """One scan's checksum, and the result of screening it for outliers."""

    name: str
    checksum: str
    residual: float  # its size, relative to the median scan's
    unusual: bool
    reason: str | None = None  # why it is unusual, if the residual does not say it all


@dataclass(frozen=True)
class FactorEntry:
    """A grouping factor of the random effects."""

    name: str
    n_levels: int
    effects: tuple[str, ...]
    blocks: tuple[int, ...]  # Effects with the same number are correlated.


@dataclass(frozen=True)
class ComponentEntry:
    """The map of a variance, a correlation or an ICC."""

    label: str
    stat: str
    meaning: str
    quartiles: tuple[float, ...]  # over the nodes


@dataclass(frozen=True)
class MixedEntry:
    factors: tuple[FactorEntry, ...]  # innermost first
    components: tuple[ComponentEntry, ...]
    n_singular: int  # nodes
    n_unconverged: int

    LABEL: ClassVar[str] = "reml"  # of the map of convergence

    @property
    def maps(self) -> list[tuple[str, str]]:
        """The label and the stat of each map that belongs to no term."""
        return [*((x.label, x.stat) for x in self.components), (self.LABEL, CONVERGENCE)]


@dataclass(frozen=True)
class WeightedEntry:
    """A model in which every node has weights or confounds of its own."""

    components: tuple[ComponentEntry, ...]  # τ², or each variance group's residual variance
    variance_groups: Mapping[str, int] | None = None  # their numbers of scans, by name
    has_variances: bool = False  # of the first level
    image_confounds: Mapping[str, int] | None = None  # the nodes fitted without each, by name


@dataclass(frozen=True)
class FitSettings:
    """The options that are needed to interpret a stored fit."""

    confounds: str | None
    groups: str | None
    variance_groups: str | None
    where: str | None
    zero_is_missing: bool
    min_coverage: float | None
    min_overlap: int | None
    mask: Paths | None
    mask_threshold: float | None
    resample_mask: bool
    tails: tuple[float, ...]
    edges: Path | None
    edges_mode: str
    order: int
    tol: float


@dataclass(frozen=True)
class BootstrapSettings:
    n_boot: int
    level: float
    interval: str

    @property
    def is_simultaneous(self) -> bool:
        return self.interval == SIMULTANEOUS

    @property
    def name(self) -> str:
        kind = "simultaneous {} band" if self.is_simultaneous else "pointwise {} interval"
        return kind.format(f"{100 * self.level:g}%")


@dataclass(frozen=True)
class BootstrapEntry:
    options: OptionValues  # the bootstrap's options, and the seed
    lam: float  # of the refits
    n_lost: Mapping[str, int]  # resamples that could not estimate a term, by its label
    effect_sizes: Mapping[str, tuple[str, ...]] | None = None  # that have intervals, by label
    multiples: Mapping[str, float] | None = None  # of the standard error in each band, by label

    @property
    def settings(self) -> BootstrapSettings:
        return pick(BootstrapSettings, self.options)

    def stats(self, label: str) -> list[str]:
        """Return the `stat-` names of a term's maps. A contrast that was added later has none."""
        sizes = (self.effect_sizes or {}).get(label, ())
        limits = [stat for size in sizes for stat in SIZE_LIMIT_STATS.get(size, ())]
        return [*INTERVAL_STATS, *limits] if label in self.n_lost else []


@dataclass(frozen=True)
class FamilyTest:
    """A term's test with the p values corrected over another family than the whole map."""

    source: str  # the names of the ROI's or the atlas's files, or the labels of the terms
    size: int  # the family's number of nodes, regions or terms
    n_perm: int
    smallest_p: float
    n_significant: int  # nodes or regions
    digest: str | None = None  # of an ROI's nodes
    tail_approximation: bool | None = None  # as in `TermTest`


@dataclass(frozen=True)
class TermTest:
    """The settings and the outcome of the permutation test of one term, or of one F test."""

    seed: int
    statistic: str
    cluster_p: float | None
    scheme: str
    n_perm: int
    lam: float
    uneven_noise: bool  # whether unequal variances were detected
    smallest_p: float
    n_significant: int
    side: str | None = None  # None means both
    weighted: bool | None = None  # whether each scan was weighted by its noise level
    rearranged: str | None = None  # what was shuffled: "regressor", or by default "residuals"
    blocks: str | None = None
    tfce_e: Exponents | None = None
    name: str | None = None  # of an F test
    parts: tuple[str, ...] | None = None  # its terms and contrasts, by label
    df: tuple[int, ...] | None = None  # of the ordinary F, or of t²
    n_found_by: Mapping[str, int] | None = None  # nodes at p ≤ alpha, by component statistic
    n_fdr: int | None = None
    fdr_by_ranks: bool | None = None
    tested: str | None = None  # what the map of the tested statistic holds
    tested_t: str | None = None  # the t or F that it starts from, if not the ordinary one
    flips_blocks: bool | None = None  # whether whole blocks were flipped, for lack of groups
    stratified: bool | None = None  # whether scans were permuted among those of like lesion load
    has_estimate: bool | None = None  # whether the tested model's own estimate is stored
    pointwise: tuple[str, ...] | None = None  # those of z, logp, r and d that have maps
    robust_p: bool | None = None  # whether z and logp come from a sandwich variance
    adds_blocks: bool | None = None  # whether it has the blocks' means, which the model lacks
    tail_approximation: bool | None = None  # whether the smallest p values are from a fitted tail
    across_terms: FamilyTest | None = None
    rois: Mapping[str, FamilyTest] | None = None  # by name
    regions: FamilyTest | None = None  # of the means of an atlas's regions

    @property
    def letter(self) -> str:
        return "F" if self.parts else "t"

    @property
    def has_fitted_tail(self) -> bool:
        """Whether the tail approximation was used, on the whole map or in an ROI."""
        in_rois = (roi.tail_approximation for roi in (self.rois or {}).values())
        return bool(self.tail_approximation or any(in_rois))

    @property
    def sign(self) -> str | None:
        """The tested direction for a one-sided test, and None for a two-sided one."""
        return None if self.side == "both" else self.side

    @property
    def stats(self) -> list[str]:
        """The `stat-` names of the maps that this test writes."""
        pointwise = [LOGP_FDR, self.letter] if self.df else []
        others = [FOUND_BY_STAT] * bool(self.n_found_by) + [TESTED] * bool(self.tested)
        others += [*[UNPENALISED] * bool(self.has_estimate), *(self.pointwise or ())]
        families = [*[LOGP_ACROSS] * bool(self.across_terms), *map(roi_stat, self.rois or ())]
        return [LOGP_FWE, *pointwise, *others, *families]


@dataclass(frozen=True)
class PermutationEntry:
    alpha: float
    tests: Mapping[str, TermTest]  # by label
    options: OptionValues  # the test options of the last run, and the seed


@dataclass(frozen=True)
class ReportSources:
    """What the report takes from outside the results folder: files, and the outcome's name."""

    background: Path | None
    atlas: Paths | None
    atlas_labels: Path | None
    measure: str | None = None


@dataclass(frozen=True)
class Record:
    format: int
    version: str
    n_subjects: int  # It counts scans; see `n_distinct_subjects`.
    n_groups: int
    n_nodes: int
    n_edges: int
    method: str
    lam: float
    solver: str
    converged: bool
    error_bound: float
    iterations: int
    sigma: float
    formula: str
    terms: tuple[Term, ...]
    contrasts: tuple[Contrast, ...]
    reference_levels: Mapping[str, str]
    cross_validation: CrossValidation | None
    space: SpaceEntry
    paired_by: str
    exclusions: tuple[Exclusion, ...]
    options: OptionValues  # all options, with absolute paths
    versions: Mapping[str, str]
    inputs: Digests
    subjects: tuple[SubjectEntry, ...]
    tails: Mapping[str, Mapping[str, float]]  # percentage kept, by label and requested percentage
    notices: tuple[str, ...]
    files: tuple[str, ...]  # the files that gfmr wrote; `ResultsFolder` sets this
    roles: Roles | None = None  # the columns' roles, except for the points of curves
    adaptive: Mapping[str, Blend | None] | None = None  # by label; None is least squares
    meanings: Mapping[str, str] | None = None  # what each term and contrast compares, by label
    later_notices: Mapping[str, tuple[str, ...]] | None = None  # of steps after the fit, by step
    n_distinct_subjects: int | None = None  # if subjects are known to have several scans
    mixed: MixedEntry | None = None  # if the model has random effects
    weighted: WeightedEntry | None = None  # with variance groups, variances or confound images
    transforms: Mapping[str, Mapping[str, tuple[float, ...]]] | None = None  # centres and knots
    fitted_curves: tuple[FittedCurve, ...] | None = None  # of splines and polynomials
    bootstrap: BootstrapEntry | None = None
    permutation: PermutationEntry | None = None
    report: ReportSources | None = None
    unknown: Mapping[str, object] = field(default_factory=dict)  # unknown entries, kept as is

    @property
    def settings(self) -> FitSettings:
        return pick(FitSettings, self.options)

    @property
    def report_sources(self) -> ReportSources:
        """Those of the last report, or else those that the fit was given."""
        return self.report or pick(ReportSources, self.options)

    @property
    def mapped_terms(self) -> tuple[Term, ...]:
        return *self.terms, *self.contrasts

    @property
    def tests(self) -> Mapping[str, TermTest]:
        return self.permutation.tests if self.permutation else {}

    @property
    def f_tests(self) -> tuple[Term, ...]:
        return tuple(Term(x.name, label, "F test") for label, x in self.tests.items() if x.name)

    @property
    def is_grouped(self) -> bool:
        return self.n_groups < self.n_subjects

    @property
    def grouped_by(self) -> str:
        if self.mixed and not (self.roles and self.roles.group):
            return self.mixed.factors[-1].name
        return str((self.roles and self.roles.persons) or self.settings.groups)

    @property
    def row_noun(self) -> str:
        """What a row of the study is called."""
        return "scan" if self.is_grouped else "subject"

    @property
    def relations(self) -> str:
        """What follows the number of scans, such as " of 80 subjects in 45 groups (family)"."""
        subjects = self.n_distinct_subjects
        text = f" of {count(subjects, 'subject')}" if subjects else ""
        if self.is_grouped and self.n_groups != subjects:
            text += f" in {count(self.n_groups, 'group')} ({self.grouped_by})"
        return text

    @property
    def sample(self) -> str:
        return count(self.n_subjects, self.row_noun) + self.relations

    @property
    def kind_of_t(self) -> str:
        """What to call the t and F maps."""
        return "mixed-model" if self.mixed else "weighted" if self.has_weights else "ordinary"

    @property
    def has_weights(self) -> bool:
        """Whether the model weighs the scans, by variance groups or first-level variances."""
        return bool(self.weighted and self.weighted.components)

    @property
    def unpenalised_method(self) -> str:
        """How the model is fitted at each node."""
        return "REML" if self.mixed else "weighted " * self.has_weights + "least squares"

    @property
    def components(self) -> tuple[ComponentEntry, ...]:
        """The maps of variances, correlations and ICCs, which belong to no term."""
        return tuple(x for entry in (self.mixed, self.weighted) if entry for x in entry.components)

    def added_stats(self, label: str) -> list[str]:
        """Return the `stat-` names of the maps that the bootstrap and its test gave a term."""
        of_bootstrap = self.bootstrap.stats(label) if self.bootstrap else []
        return of_bootstrap + (self.tests[label].stats if label in self.tests else [])

    def shows_statistic(self, test: TermTest) -> bool:
        """Whether to show a test's result by its t or F, since the fitted map may be flat there."""
        is_extended = self.mixed or self.weighted
        return bool(test.n_found_by or test.parts or test.blocks or self.adaptive or is_extended)

    def is_weighted(self, test: TermTest) -> bool:
        """Whether a test weighs or decorrelates the scans, and so has its own estimate."""
        decorrelates = self.is_grouped and test.rearranged == "regressor"
        decorrelates = decorrelates and not (self.mixed or self.weighted)
        return bool(test.weighted or decorrelates)

    def adds_blocks(self, test: TermTest) -> bool:
        """Whether a test adjusts for blocks that the fit does not."""
        if self.weighted:  # Its df are each node's own, and do not show it.
            return bool(test.adds_blocks)
        return bool(test.blocks and test.df and test.df[1] < self.n_subjects - len(self.terms))

    def is_featured(self, term: Term) -> bool:
        """Whether the report shows the term prominently, rather than among the confounds."""
        return term.is_of_interest or term.label in self.tests

    def with_notices(self, step: str, notices: Sequence[str]) -> Record:
        """Return a copy in which `notices` replace those of the previous run of `step`."""
        later = dict(self.later_notices or {})
        own = [x for x in self.notices if not any(x in texts for texts in later.values())]
        known = set(map(_without_folders, own))
        later[step] = tuple(x for x in notices if _without_folders(x) not in known)
        later = {name: texts for name, texts in later.items() if texts}
        every = dict.fromkeys([*own, *(x for texts in later.values() for x in texts)])
        return replace(self, notices=tuple(every), later_notices=later or None)

    def tail_kept(self, label: str, percent: float) -> float:
        """Return the percentage of the mask that a tail holds, given the requested `percent`."""
        return self.tails[label][tail_key(percent)]


def _without_folders(notice: str) -> str:
    """Strip the folders from paths, since a later step may reach a file by another path."""
    return re.sub(r"(?<!\S)\S*/", "", notice)


def tail_key(percent: float) -> str:
    return f"{percent:g}"
