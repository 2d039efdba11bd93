"""The tests that a run of permute is asked for, and the way in which each is shuffled."""

from dataclasses import dataclass

from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.names import as_confound, quote
from gfmr_cli.design.random.effects import are_same_partition
from gfmr_cli.design.term_sets import TermSet, TermSetFinder
from gfmr_cli.errors import InputError, InputErrors, listing
from gfmr_cli.inference.bootstrap.estimability import can_resample
from gfmr_cli.inference.permutation.blocks import are_many_and_small
from gfmr_cli.inference.permutation.exchangeability import Scheme, choose_scheme, kind_for_design
from gfmr_cli.inference.permutation.hypothesis import Hypothesis, SameWithinBlocks
from gfmr_cli.inference.permutation.scores import are_modelled
from gfmr_cli.inference.permutation.whitening import ScanVariances
from gfmr_cli.inference.statistics.base import Statistic
from gfmr_cli.inference.statistics.null_tail import require_enough_shuffles
from gfmr_cli.inference.statistics.register import STATISTICS
from gfmr_cli.intake.blocks import blocks_column, read_blocks
from gfmr_cli.intake.fsl_design import f_tests_from
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.nodewise.nuisance import BlockMeans
from gfmr_cli.model.study import number_groups
from gfmr_cli.options import Options
from gfmr_cli.results.record import Record
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.spaces.base import Space
from gfmr_cli.tables.design_files import fsl
from gfmr_cli.workflows.resampling.analysis import Resampling
from gfmr_cli.workflows.settings import fit_spec

LARGEST_PERSON = 5  # rows in a block, on average. Smaller blocks are a person's scans.


@dataclass(frozen=True, eq=False)
class PermutationSpec:
    terms: TermSet
    hypothesis: Hypothesis
    blocks: str | None  # their column or file


def statistic_of(
    options: Options, space: Space | None = None, inside: NDArray | None = None
) -> Statistic:
    """Return the statistic. To compute it, give the `space` and any mask of the fitted nodes."""
    parts = space.subcortex if space else None
    parts = parts if parts is None or inside is None else parts[inside]
    parts = parts if parts is not None and 0 < parts.sum() < len(parts) else None
    kind = STATISTICS[options.statistic]
    if fits_tail := options.tail_approximation:
        require_enough_shuffles(options.n_perm)
    statistic = kind(fit_spec(options).lam, options.cluster_p, options.tfce_e, parts, fits_tail)
    if space and parts is None and isinstance(statistic.used("tfce_e"), tuple):
        raise InputError(
            "Two values of --tfce-e are for the surfaces and the subcortex of dense CIFTI files, "
            "but this fit does not have both.\nGive one value."
        )
    return statistic


def permutation_specs(
    plan: Plan, basis: Basis, options: Options, record: Record | None, monitor: Monitor
) -> list[PermutationSpec]:
    """Return the tests: by default, of every term of interest and of the folder's F tests.

    They are checked as far as the plan allows.
    """
    errors, grp = InputErrors(), None if options.blocks else _grp(plan, monitor)
    column = blocks_column(plan, options.blocks or grp)
    blocks = read_blocks(plan, column, monitor) if column else None
    if plan.random and blocks is not None:
        _check_blocks_of_mixed_model(plan, str(column), blocks, monitor)
        column = blocks = None
    may_ignore_blocks = bool(grp) and blocks is not None and not _may_be_subjects(blocks)
    named, usual = _term_sets(plan, options, record, errors)
    term_sets = {terms.label: terms for terms in (*usual, *named)}.values()
    has_sign = any(terms.is_single_term for terms in term_sets)
    specs, untestable, skipped = [], [], list[SameWithinBlocks]()
    for terms in term_sets:
        weights = plan.weights[[plan.labels.index(part) for part in terms.parts]]
        keeps_side = terms.is_single_term or (len(weights) > 1 and not has_sign)
        side = options.side if keeps_side else "both"
        with errors.collect():
            if refusal := _why_untestable(plan, terms, weights):
                if terms in named:
                    raise InputError(refusal)
                monitor.notice(refusal.replace("\n", " "))
                untestable.append(terms)
                continue
            free = Hypothesis.of(terms.label, basis, weights, side)
            try:
                spec = PermutationSpec(terms, free.within(blocks), column)
            except SameWithinBlocks as error:
                if may_ignore_blocks and free.involves_mean:
                    spec = PermutationSpec(terms, free, None)
                elif terms in named:
                    raise
                else:
                    skipped.append(error)
                    continue
            specs.append(spec)
            kind_for_design(spec.hypothesis, plan.covariates.groups, options.scheme)
    for reason in () if specs else skipped:
        errors.add(str(reason))
    errors.raise_any()
    if not specs:
        raise InputError("There is no term to test. Name one with --term.")
    tested = [x.terms for x in specs] + untestable
    if left := [x.label for x in term_sets if x not in tested]:
        monitor.notice(
            "These terms are not tested, since they differ only between blocks: "
            f"{listing(left, 12)}."
        )
    if means := [x.terms.label for x in specs if x.blocks != column]:
        monitor.notice(
            f"These terms are tested by sign flips, without the blocks: {listing(means, 12)}. Each "
            "is a mean, which adjusting for the blocks' means would remove."
        )
    if unsigned := [x.terms.label for x in specs if x.hypothesis.side != options.side]:
        monitor.notice(f"An F test has no sign, so --side does not apply to {listing(unsigned)}.")
    return specs


def _why_untestable(plan: Plan, terms: TermSet, weights: NDArray) -> str:
    """Return the refusal of a fitted mean that rests on the subjects' own coefficients, or ""."""
    subjects = plan.design.subjects
    if not (subjects and any(x.meaning for x in plan.contrasts if x.label in terms.parts)):
        return ""
    if can_resample(plan.design.basis, number_groups(subjects.value.values), weights).all():
        return ""
    return (
        f"'{terms.name}' cannot be tested while {subjects.name} is a fixed effect, since its "
        "standard error would then ignore the differences between subjects.\n"
        f"Test a change within subjects, or fit the random term (1 | {quote(subjects.short_name)}) "
        "instead."
    )


def _check_blocks_of_mixed_model(plan: Plan, name: str, blocks: NDArray, monitor: Monitor) -> None:
    """Blocks would add their means to the model that is tested, so it must have them already."""
    assert plan.random
    if not are_modelled(blocks, plan.random, plan.design.X):
        raise InputError(
            f"--blocks {name} would adjust the test for a factor that is not in the mixed model, "
            "so the test and the maps could disagree.\n"
            f"Give --blocks none. To adjust for {name}, fit with {as_confound(name)}."
        )
    monitor.notice(
        f"--blocks {name} is not used, since the mixed model has {name} already. The test flips "
        "the signs of whole groups. To test only the within-subject effect of a covariate x, write "
        "within(x) in the formula."
    )


def choose_schemes(job: Resampling, specs: list[PermutationSpec]) -> dict[PermutationSpec, Scheme]:
    """Return how each test is shuffled, now that the scans have been read."""
    study, threads, wanted = job.runner.study, job.runner.workers.threads, job.options.scheme
    supports_freedman_lane = statistic_of(job.options).supports_freedman_lane
    first = {x.blocks: x.hypothesis for x in reversed(specs)}  # Its full model is the others' too.
    variances = {blocks: ScanVariances.of(study, x, threads) for blocks, x in first.items()}
    return {
        x: choose_scheme(study, x.hypothesis, wanted, supports_freedman_lane, variances[x.blocks])
        for x in specs
    }


def _grp(plan: Plan, monitor: Monitor) -> str | None:
    """Return the column of a design's .grp file, unless it seems to hold variance groups.

    FEAT's variance groups are the groups that its design compares. The design then has their means
    already, and a contrast of them.
    """
    if not (plan.table and plan.table.is_design and fsl.BLOCKS in plan.table.header):
        return None
    blocks, file = read_blocks(plan, fsl.BLOCKS, SILENT), plan.table.path.with_suffix(".grp").name
    if plan.variance_groups is not None and are_same_partition(plan.variance_groups, blocks):
        return None
    basis = plan.design.basis
    has_means = BlockMeans.of(blocks, basis.ones).are_spanned_by(basis.U)
    for weights in plan.weights[len(plan.design.terms) :] if has_means else ():
        free = Hypothesis.of("", basis, weights[None])
        try:
            free.within(blocks)
        except SameWithinBlocks:
            if not (free.involves_mean or _may_be_subjects(blocks)):
                fits = (
                    f"To give each group its own variance, add --variance-groups {fsl.BLOCKS}. "
                    * (not plan.extensions.has_variances)
                )
                monitor.notice(
                    f"{file} is not used for exchangeability blocks. A contrast compares its "
                    f"groups, so they seem to be FEAT's variance groups. {fits}To permute within "
                    f"the groups, add --blocks {fsl.BLOCKS}."
                )
                return None
    monitor.status(
        f"The exchangeability blocks are read from {file}. Like randomise -e, gfmr permutes only "
        "within blocks. Unlike randomise, it also adds the blocks' means to the model. To ignore "
        "the file, give --blocks none."
    )
    return fsl.BLOCKS


def _may_be_subjects(blocks: NDArray) -> bool:
    return len(blocks) <= LARGEST_PERSON * (blocks.max() + 1) or are_many_and_small(blocks)


def _f_tests(plan: Plan, options: Options) -> list[str]:
    file, contrasts = options.f_test_file, plan.contrasts[: plan.n_from_file]
    if file and not contrasts:
        raise InputError(
            "--f-test-file combines the contrasts of --contrast-file into F tests, but there is no "
            "--contrast-file.\n"
            "Give the design's .con file as --contrast-file."
        )
    if not file and options.contrast_file and not options.term:
        beside = options.contrast_file.with_suffix(".fts")
        file = beside if beside.is_file() else None
    return [*(f_tests_from(file, contrasts, plan.labels) if file else ()), *options.f_test]


def _term_sets(
    plan: Plan, options: Options, record: Record | None, errors: InputErrors
) -> tuple[list[TermSet], list[TermSet]]:
    """Return the terms that the options name, and those that are tested without being named.

    --across-terms takes in every test that the folder holds.
    """
    tests = record.tests if record else {}
    earlier = [TermSet(x.name or label, label, x.parts) for label, x in tests.items() if x.parts]
    finder = TermSetFinder(plan.terms, plan.design, plan.space.reserved_labels, earlier)
    named = []
    for find, texts in (finder.define_f_test, _f_tests(plan, options)), (finder.find, options.term):
        for text in texts:
            with errors.collect():
                named.append(find(text))
    terms = plan.contrasts if plan.n_from_file else plan.terms
    usual = [x.label for x in terms if x.is_of_interest] + [x.label for x in earlier]
    usual = [*([] if options.term else usual), *(tests if options.across_terms else ())]
    return named, list(map(finder.find, usual))
