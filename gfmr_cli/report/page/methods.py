"""The methods paragraph, for pasting into a paper."""

from collections import defaultdict

from gfmr_cli.errors import count
from gfmr_cli.model.estimators.register import ESTIMATORS
from gfmr_cli.model.specification import choose_node_model
from gfmr_cli.report.page.blends import blend_lines
from gfmr_cli.results.names import SCORE
from gfmr_cli.results.record import BootstrapEntry, FactorEntry, MixedEntry, Record, TermTest
from gfmr_cli.spaces.base import Space

CITATION = (
    "Liu Y, Yan B, Merikangas K, Shou H (2020). Graph-Fused Multivariate Regression via Total "
    "Variation Regularization. arXiv:2001.04968."
)


def methods_paragraph(record: Record, space: Space) -> str:
    sentences = [_model(record, space), *space.kind.preprocessing_sentences()]
    sentences += _penalty(record, space)
    if record.bootstrap:
        sentences.append(_intervals(record, record.bootstrap))
    sentences += [*_tests(record), *_families(record)]
    libraries = ", ".join(f"{name} {number}" for name, number in record.versions.items())
    return " ".join([*sentences, f"We used gfmr {record.version} ({libraries})."])


def _model(record: Record, space: Space) -> str:
    settings, kind = record.settings, space.kind
    how = ESTIMATORS[record.method if record.lam else "ols"].description
    if record.mixed and not record.lam:
        how = "restricted maximum likelihood (REML) at each node"
    intercepts = [term.name for term in record.terms if term.role == "intercept"]
    unpenalised = ["the intercept"] * bool(intercepts) + [settings.confounds or ""]
    text = (
        f"We regressed {count(record.n_subjects, kind.noun)}{record.relations}, each of "
        f"{kind.count_nodes(record.n_nodes)}, on the formula “{record.formula}” by {how}."
    )
    if record.mixed:
        text += f" {_mixed_model(record, record.mixed, kind.node_nouns)}"
    if settings.where:
        text += f" Subjects were chosen by the condition “{settings.where}”."
    if settings.zero_is_missing:
        text += " Exact zeros were taken as missing."
    if settings.min_overlap:
        text += (
            f" We kept the {kind.node_nouns[1]} that were non-zero in at least "
            f"{count(settings.min_overlap, record.row_noun)}."
        )
    if node_model := choose_node_model(record.options).describe(kind.node_nouns[1]):
        text += f" {node_model}"
    if not (record.n_edges or record.lam):
        text += f" We adjusted for {settings.confounds}." * bool(settings.confounds)
    elif any(unpenalised):
        text += f" We adjusted for {' and '.join(filter(None, unpenalised))} without a penalty."
    return text


def _mixed_model(record: Record, mixed: MixedEntry, nouns: tuple[str, str]) -> str:
    factors = ", and, nested within it, ".join(map(_random_effects, mixed.factors[::-1]))
    text = f"This is a linear mixed model with {factors}."
    if record.lam:
        text += (
            " For the penalised maps, the scans were whitened with one covariance of the random "
            f"effects, relative to the residual variance, estimated by REML over the {nouns[1]}."
        )
    text += (
        f" Standard errors are from REML at each {nouns[0]}, with Satterthwaite's degrees of "
        f"freedom. That fit was singular at {record.space.count_nodes(mixed.n_singular)}"
    )
    if mixed.n_unconverged:
        return f"{text}, and did not converge at {mixed.n_unconverged:,}."
    return f"{text}, and converged everywhere."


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


def _penalty(record: Record, space: Space) -> list[str]:
    validation, units = record.cross_validation, "groups" if record.is_grouped else "subjects"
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
        f"The duality gap bounded the distance to the exact optimum by {record.error_bound:.2g} "
        "standard errors (root mean square).",
    ]


def _blends(record: Record, neighbours: str, units: str) -> str:
    n_folds = min(ESTIMATORS[record.method].n_folds, record.n_groups)
    return (
        "Each term's map was a blend of a focal and a broad estimate. The focal one was a sparse "
        f"fused lasso of the least-squares map, over {neighbours}, weighted by the residuals' "
        "covariance. The broad one was that map, smoothed and drawn towards the residuals' "
        f"principal components. {n_folds}-fold cross-validation over {units} "
        f"chose the penalties, widths and weights: {'; '.join(blend_lines(record))}."
    )


def _intervals(record: Record, entry: BootstrapEntry) -> str:
    settings, units = entry.settings, "whole groups" if record.is_grouped else "subjects"
    if settings.is_simultaneous:
        return (
            f"Simultaneous {100 * settings.level:g}% bands around the unpenalised estimates are "
            f"from the largest studentised error in {settings.n_boot:,} wild-bootstrap sign flips "
            f"of {units} (after Telschow and Schwartzman, 2022)."
        )
    start = f"Pointwise {100 * settings.level:g}% intervals"
    resamples = f"{settings.n_boot:,} bootstrap resamples of {units}"
    if settings.interval == "percentile":
        same = "with the same choices" if record.adaptive else "at the same λ"
        return f"{start} are percentiles of fits to {resamples}, {same}."
    unsmoothed = "the least-squares estimate" if record.adaptive else "the estimate"
    if record.mixed:
        unsmoothed, resamples = "the REML estimate", f"{resamples}, with the variances held fixed"
    centre = f"a less smoothed fit (λ = {entry.lam:.4g})" if entry.lam else unsmoothed
    return (
        f"{start} are centred on {centre}, and extend by a small-sample t multiple of its "
        f"standard error, from {resamples}."
    )


def _tests(record: Record) -> list[str]:
    """Return one sentence for each way in which terms were tested."""
    by_method: dict[str, list[str]] = {}
    for label, test in record.tests.items():
        sides = f"one-sided ({test.sign})" if test.sign else "two-sided"
        method = (
            f"{_shuffles(test, record)}, {'by an F test' if test.parts else sides}, "
            "controlling the family-wise error under the null of no effect anywhere by "
            f"{_statistic(test, record)}"
        )
        by_method.setdefault(method, []).append(label)
    return [f"We tested {', '.join(labels)} with {how}." for how, labels in by_method.items()]


def _families(record: Record) -> list[str]:
    """Return a sentence for each other family that the p values were corrected over."""
    sentences, by_method = [], defaultdict[str, list[str]](list)
    for label, test in record.tests.items():
        if terms := test.across_terms:
            sentences = [
                f"We also corrected over the tests of {terms.source}, by the smallest p in each "
                "shuffle (Westfall and Young, 1993)."
            ]
        for name, roi in (test.rois or {}).items():
            by_method[
                f"within the region of interest {name} ({record.space.count_nodes(roi.size)}), "
                f"correcting over that region alone in {roi.n_perm:,} shuffles"
            ].append(label)
        if regions := test.regions:
            by_method[
                f"on the means of the {count(regions.size, 'region')} of {regions.source}, "
                f"correcting over them by the largest statistic in {regions.n_perm:,} shuffles"
            ].append(label)
    return sentences + [f"We also tested {', '.join(x)} {how}." for how, x in by_method.items()]


def _shuffles(test: TermTest, record: Record) -> str:
    if record.mixed:
        return (
            f"{test.n_perm:,} sign flips of the scores of each {record.grouped_by} in the mixed "
            "model without the effect"
        )
    is_grouped = record.is_grouped
    shuffles = "sign flips" if test.scheme == "flip" else "permutations"
    if test.rearranged != "regressor":
        return f"{test.n_perm:,} Freedman–Lane {shuffles} of the residuals"
    text = f"{test.n_perm:,} {shuffles} of the regressor (Smith's method; Winkler et al., 2014)"
    if test.blocks:
        text += f", {'adjusted for' if test.scheme == 'flip' else 'within levels of'} {test.blocks}"
    if test.flips_blocks or (test.scheme == "flip" and is_grouped):
        text += f", with one sign for each {'block' if test.flips_blocks else 'group'}"
    if test.stratified:
        text += ", among scans for which the confounds predict a similar lesion load"
    if is_grouped:
        text += ", allowing for an equal correlation within groups"
    return text + ", by weighted least squares with a variance for each scan" * bool(test.weighted)


def _statistic(test: TermTest, record: Record) -> str:
    from gfmr_cli.inference.statistics.register import STATISTICS  # A fit need not load these.

    t = "z-transformed F" if test.parts and (test.lam or test.n_found_by) else test.letter
    if test.scheme == "flip" and test.rearranged != "regressor":
        t = "cluster-robust t"
    if record.mixed:
        t = t.removesuffix(test.letter) + SCORE
    statistic = STATISTICS[test.statistic](None, test.cluster_p or 0, test.tfce_e or 0)
    return statistic.describe("total-variation denoised " * bool(test.lam) + t)
