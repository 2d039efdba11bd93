"""The methods paragraph, for pasting into a paper."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from gfmr_cli.errors import count, listing
from gfmr_cli.intake.pairing.roster import NOT_KEPT
from gfmr_cli.model.estimators.register import ESTIMATORS
from gfmr_cli.model.specification import choose_node_model
from gfmr_cli.options import as_paths
from gfmr_cli.report.findings.outcome import outcome_name
from gfmr_cli.report.findings.wording import shuffles, with_and
from gfmr_cli.report.page.blends import blend_sentence
from gfmr_cli.results.names import SCORE
from gfmr_cli.results.record import (
    BootstrapEntry,
    FactorEntry,
    MixedEntry,
    Record,
    TermTest,
    WeightedEntry,
)
from gfmr_cli.spaces.base import Space


def methods_paragraph(record: Record, space: Space) -> str:
    sentences = [_model(record, space), *_sample(record), _mask(record, space)]
    sentences += [*space.kind.preprocessing_sentences(), *_adjustments(record, space)]
    sentences += _penalty(record, space)
    if record.bootstrap:
        sentences.append(_intervals(record, record.bootstrap))
    sentences += [*_tests(record, space), *_families(record)]
    libraries = ", ".join(f"{name} {number}" for name, number in record.versions.items())
    return " ".join([*filter(None, sentences), f"We used gfmr {record.version} ({libraries})."])


def _model(record: Record, space: Space) -> str:
    kind, how = space.kind, ESTIMATORS[record.method if record.lam else "ols"].description
    if record.mixed and not record.lam:
        how = "restricted maximum likelihood (REML)"
    elif record.has_weights and not record.lam:
        how = "weighted least squares"
    how += f" at each {kind.node_nouns[0]}" * (not record.lam)
    name = outcome_name(record)
    text = f"The outcome was {name}. " * bool(name) + (
        f"We analysed {count(record.n_subjects, kind.noun)}{record.relations}, at "
        f"{kind.count_nodes(record.n_nodes)}. We fitted the regression model “{record.formula}” by "
        f"{how}."
    )
    return f"{text} {_mixed_model(record, record.mixed, kind.node_nouns)}" if record.mixed else text


def _sample(record: Record) -> list[str]:
    """Say who was left out, and why."""
    reasons, missing = Counter[str](), dict[str, None]()
    for reason in (exclusion.reason for exclusion in record.exclusions):
        if reason.startswith("missing "):
            missing |= dict.fromkeys(re.split(", | and [0-9]+ more", reason[len("missing ") :]))
        reasons["missing" if reason.startswith("missing ") else reason] += 1
    sentences, not_kept = [], reasons.pop(NOT_KEPT, 0)
    if where := record.settings.where:
        without = count(not_kept, record.row_noun)
        sentences.append(
            f"We selected the sample by the condition “{where}”, which left out {without}."
        )
    because = {"missing": f"for missing values (of {listing(filter(None, missing), 5)})"}
    causes = {because.get(x, f"for having {x}"): n for x, n in reasons.items()}
    total = count(reasons.total(), record.row_noun)
    if len(causes) > 1:
        sentences.append(f"We excluded {total}: {'; '.join(f'{causes[x]:,} {x}' for x in causes)}.")
    elif causes:
        sentences.append(f"We excluded {total} {next(iter(causes))}.")
    return sentences


def _mask(record: Record, space: Space) -> str:
    """Say which nodes were fitted."""
    settings, nodes = record.settings, space.kind.node_nouns[1]
    if not settings.mask and record.n_nodes == math.prod(record.space.shape):
        return f"All {nodes} were fitted."
    rules = []
    if settings.mask:
        files = " and ".join(path.name for path in as_paths(settings.mask))
        level = settings.mask_threshold
        rule = "was non-zero" if level is None else f"exceeded {level:g}"
        resampled = " (resampled by nearest neighbour, if need be)" * settings.resample_mask
        rules.append(f"{files}{resampled} {rule}")
    if settings.min_coverage is None:
        rules.append(f"every {record.row_noun} had a finite value")
    else:
        rules.append(f"enough {record.row_noun}s had a value")
    if not (settings.mask or space.keeps_constant_nodes):
        rules.append("the values were not all equal")
    if settings.min_overlap:
        scans = count(settings.min_overlap, record.row_noun)
        rules.append(f"the value was non-zero in at least {scans}")
    return f"The analysis mask comprised the {nodes} where {with_and(rules)}."


def _adjustments(record: Record, space: Space) -> list[str]:
    """Say how missing values and confounds were allowed for."""
    settings = record.settings
    sentences = ["Exact zeros were treated as missing."] * settings.zero_is_missing
    sentences.append(choose_node_model(record.options).describe(space.kind.node_nouns[1]))
    sentences += (
        _weights(record, record.weighted, space.kind.node_nouns[0]) if record.weighted else []
    )
    has_intercept = any(term.role == "intercept" for term in record.terms)
    sentences += [f"We adjusted for {settings.confounds}."] * bool(settings.confounds)
    unpenalised = ["the intercept"] * has_intercept + ["the confounds"] * bool(settings.confounds)
    if record.lam and unpenalised:
        sentences.append(f"We did not penalise {' or '.join(unpenalised)}.")
    return sentences


def _weights(record: Record, weighted: WeightedEntry, node: str) -> list[str]:
    sentences = []
    if sizes := weighted.variance_groups:
        sentences.append(
            f"Each of the {count(len(sizes), 'level')} of {record.settings.variance_groups} had "
            f"its own residual variance at each {node}, and each scan was weighted by the inverse "
            "of its level's variance. These variances were shrunk towards the product of one "
            f"factor for the level and one for the {node}, by empirical Bayes (after Smyth, 2004)."
        )
    if weighted.has_variances:
        sentences.append(
            f"At each {node}, each image was weighted by the inverse of the sum of its first-level "
            "variance and τ², the variance between images. We estimated τ² by REML, and standard "
            "errors by the method of Knapp and Hartung (2003). A first-level variance of 0 was "
            "treated as a missing value."
        )
    for name, n_without in (weighted.image_confounds or {}).items():
        where = f"at {record.space.count_nodes(n_without)} where they were constant or redundant"
        others = f", except {where}" * bool(n_without)
        sentences.append(f"At each {node} we adjusted for the images of {name}{others}.")
    return sentences


def _mixed_model(record: Record, mixed: MixedEntry, nouns: tuple[str, str]) -> str:
    factors = ", and, nested within it, ".join(map(_random_effects, mixed.factors[::-1]))
    text = f"This was a linear mixed model with {factors}."
    if record.lam:
        text += (
            " For the penalised maps, the scans were first whitened with a covariance matrix of "
            f"the random effects that was common to all {nouns[1]}. That matrix was expressed "
            "relative to the residual variance, and estimated by REML."
        )
    text += (
        f" Standard errors came from a REML fit at each {nouns[0]}, with the degrees of freedom of "
        "Satterthwaite (1946). That fit "
    )
    if mixed.n_singular:
        text += f"was singular at {record.space.count_nodes(mixed.n_singular)}, and "
    if mixed.n_unconverged:
        return f"{text}did not converge at {record.space.count_nodes(mixed.n_unconverged)}."
    return f"{text}converged everywhere."


def _random_effects(factor: FactorEntry) -> str:
    *first, last = ("intercept" if x == "Intercept" else f"slope of {x}" for x in factor.effects)
    effects = f"a random {', '.join(first)}{' and ' * bool(first)}{last}"
    n_blocks = len(set(factor.blocks))
    kind = (
        "correlated"
        if n_blocks == 1
        else "uncorrelated"
        if n_blocks > len(first)
        else "partly correlated"
    )
    return f"{effects}{f' ({kind})' * bool(first)} for {factor.name} ({factor.n_levels:,} levels)"


def _units(record: Record) -> str:
    """Name what folds and resamples keep whole. "Groups" alone would be read as a study's arms."""
    are_subjects = not record.is_grouped or record.n_groups == record.n_distinct_subjects
    return "subjects" if are_subjects else f"groups of related scans ({record.grouped_by})"


def _penalty(record: Record, space: Space) -> list[str]:
    validation, units = record.cross_validation, _units(record)
    how = "was set by hand"
    if validation:
        how = f"was chosen by {validation.n_folds}-fold cross-validation over {units}"
    if not record.lam:
        return [f"The penalty λ = 0 {how}."] if validation else []
    settings, neighbours = record.settings, space.neighbours_text
    if settings.edges:
        listed = f"listed pairs of {'nodes' if neighbours else space.kind.node_nouns[1]}"
        adds = neighbours and settings.edges_mode != "replace"
        neighbours = f"{neighbours}, and {listed}" if adds else listed
    penalty = (
        f"The penalty was on {'first' if settings.order == 1 else 'second'} differences between "
        f"{neighbours}. Its weight, λ = {record.lam:.4g}, {how}."
    )
    return [
        _blends(record, neighbours, units) if record.adaptive else penalty,
        f"The duality gap showed that the computed maps were within {record.error_bound:.2g} "
        "standard errors (root mean square) of the exact solution.",
    ]


def _blends(record: Record, neighbours: str, units: str) -> str:
    n_folds = min(ESTIMATORS[record.method].n_folds, record.n_groups)
    of_terms = (blend_sentence(label, blend) for label, blend in (record.adaptive or {}).items())
    return (
        "Each term's map was a weighted mean of a focal and a broad estimate. The focal estimate "
        "was a sparse fused lasso fit to the least-squares map, with a loss that allowed for the "
        f"spatial covariance of the residuals. It penalised differences between {neighbours} with "
        "weight λ, and the values themselves with weight λκ. A second, reweighted fit replaced the "
        "first if it predicted better. The broad estimate was the least-squares map, smoothed and "
        "shrunk towards the leading principal components of the residuals. A weighted broad "
        "estimate of what the focal fit left unexplained was added to that fit, as its background. "
        f"We chose λ, the smoothing widths and all weights by {n_folds}-fold cross-validation over "
        f"{units}. {' '.join(of_terms)}"
    )


def _intervals(record: Record, entry: BootstrapEntry) -> str:
    settings, units = entry.settings, "whole " * record.is_grouped + _units(record)
    if settings.is_simultaneous:
        return (
            f"Simultaneous {100 * settings.level:g}% confidence bands were centred on the "
            "unpenalised estimates. Their width came from the distribution of the largest "
            f"studentised error in {settings.n_boot:,} wild-bootstrap sign flips of {units} (after "
            "Telschow and Schwartzman, 2022)."
        )
    start = f"Pointwise {100 * settings.level:g}% confidence intervals"
    resamples = f"{settings.n_boot:,} bootstrap resamples of {units}"
    if settings.interval == "percentile":
        same = "with the same penalties and weights" if record.adaptive else "at the same λ"
        return f"{start} were percentiles of fits to {resamples}, {same}."
    unsmoothed = "the least-squares estimate" if record.adaptive else "the estimate"
    if record.mixed:
        unsmoothed, resamples = "the REML estimate", f"{resamples}, with the variances held fixed"
    elif record.has_weights:
        unsmoothed, resamples = "the weighted estimate", f"{resamples}, with the weights held fixed"
    centre = f"a less smoothed fit (λ = {entry.lam:.4g})" if entry.lam else unsmoothed
    return (
        f"{start} were centred on {centre}. Their half-width was its standard error times a t "
        f"quantile with a small-sample correction. The standard error came from {resamples}."
    )


def _tests(record: Record, space: Space) -> list[str]:
    """Return a few sentences for each way in which terms were tested."""
    by_method: dict[str, list[str]] = {}
    for label, test in record.tests.items():
        sides = f"one-sided, for {test.sign} effects" if test.sign else "two-sided"
        method = (
            f"({'F test' if test.parts else sides}) with {_shuffles(test, record)}.",
            *_details_of_shuffles(test, record, space.kind.node_nouns[0]),
            "We controlled the family-wise error (FWE) rate under the null hypothesis of no effect "
            f"anywhere, using {_statistic(test, record)}.",
        )
        by_method.setdefault(" ".join(method), []).append(label)
    sentences = [f"We tested {with_and(labels)} {how}" for how, labels in by_method.items()]
    if fitted := [label for label, test in record.tests.items() if test.has_fitted_tail]:
        sentences.append(
            f"For {with_and(fitted)}, we used a tail approximation wherever fewer than five null "
            "maxima reached the observed statistic. The FWE-corrected p then came from a "
            "generalised Pareto distribution fitted to the largest null maxima (Winkler et al., "
            "2016), averaged over the posterior distribution of its parameters."
        )
    return sentences


def _families(record: Record) -> list[str]:
    """Return a sentence for each other family that the p values were corrected over."""
    sentences, by_method = [], defaultdict[str, list[str]](list)
    for label, test in record.tests.items():
        if terms := test.across_terms:
            sentences = [
                f"We also corrected for testing several terms ({terms.source}), by the minimum-p "
                "method (Westfall and Young, 1993)."
            ]
        for name, roi in (test.rois or {}).items():
            by_method[
                f"within the region of interest {name} ({record.space.count_nodes(roi.size)}), "
                f"with {shuffles(roi.n_perm, test)} and FWE correction over that region alone"
            ].append(label)
        if regions := test.regions:
            by_method[
                f"on the means of the {count(regions.size, 'region')} of {regions.source}, with "
                f"{shuffles(regions.n_perm, test)} and FWE correction over the regions by the "
                "maximum statistic"
            ].append(label)
    return sentences + [f"We also tested {with_and(x)} {how}." for how, x in by_method.items()]


def _shuffles(test: TermTest, record: Record) -> str:
    counted = shuffles(test.n_perm, test)
    if record.mixed:
        return (
            f"{counted} of the score contributions of each level of {record.grouped_by}, computed "
            "in the mixed model without the tested effect"
        )
    if test.rearranged != "regressor":
        return f"{counted} of the residuals (Freedman and Lane, 1983)"
    return f"{counted} of the regressor (Smith's method; Winkler et al., 2014)"


def _details_of_shuffles(test: TermTest, record: Record, node: str) -> Iterator[str]:
    """Yield a sentence for each way in which Smith's method was weighted or restricted."""
    if record.mixed or test.rearranged != "regressor":
        return
    flips = test.scheme == "flip"
    if record.weighted:
        weights = ", with weights from the model without the tested effect" * record.has_weights
        yield f"The regressor was adjusted for the other terms separately at each {node}{weights}."
        if record.weighted.variance_groups and not flips:
            yield f"Scans were permuted only within levels of {record.settings.variance_groups}."
    if test.blocks and flips:
        yield f"The test was adjusted for {test.blocks}."
    elif test.blocks:
        yield f"Scans were permuted only within levels of {test.blocks}."
    if test.flips_blocks or (flips and record.is_grouped):
        yield f"Signs were flipped for whole {'blocks' if test.flips_blocks else 'groups'}."
    if test.stratified:
        yield "Permutations were stratified by the lesion load that the confounds predicted."
    if record.is_grouped and not record.weighted:
        yield "The test allowed for an equal correlation within groups."
    if test.weighted:
        yield "The test used weighted least squares, with a variance for each scan."


def _statistic(test: TermTest, record: Record) -> str:
    from gfmr_cli.inference.statistics.register import STATISTICS  # A fit need not load these.

    t = "z-transformed F" if test.parts and (test.lam or test.n_found_by) else test.letter
    if test.scheme == "flip" and test.rearranged != "regressor":
        t = "cluster-robust t"
    if record.mixed or record.weighted:
        t = t.removesuffix(test.letter) + SCORE
    statistic = STATISTICS[test.statistic](None, test.cluster_p or 0, test.tfce_e or 0)
    return statistic.describe("total-variation denoised " * bool(test.lam) + t)
