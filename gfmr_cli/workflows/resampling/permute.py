"""Permutation tests, added to a results folder."""

from dataclasses import replace

from numpy.typing import NDArray

from gfmr_cli.errors import listing
from gfmr_cli.inference.permutation.exchangeability import kind_for_design, kind_for_own_designs
from gfmr_cli.inference.permutation_tests import PreparedTest
from gfmr_cli.intake.plan import Plan
from gfmr_cli.intake.rois import Roi, read_rois
from gfmr_cli.model.lazy_arrays import MOST_IN_MEMORY
from gfmr_cli.options import Options, OptionValues
from gfmr_cli.results.record import Record
from gfmr_cli.runtime.limits import format_bytes, require_memory
from gfmr_cli.runtime.progress import SILENT, Monitor, NoticeRecorder
from gfmr_cli.runtime.resources import available_threads
from gfmr_cli.workflows.resampling.analysis import Analysis, Resampling
from gfmr_cli.workflows.resampling.families import (
    ALPHA,
    AtlasRegions,
    add_across_terms,
    add_roi_test,
    require_same_rois,
)
from gfmr_cli.workflows.resampling.permutation_notices import (
    explain_tests,
    notice_one_exponent,
    notice_scheme,
    notice_subjects_in_design,
    notice_untested,
)
from gfmr_cli.workflows.resampling.permutation_specs import (
    choose_schemes,
    permutation_specs,
    statistic_of,
)
from gfmr_cli.workflows.resampling.stored_tests import (
    checkpoint_key,
    notice_if_invalid,
    require_same_test,
)
from gfmr_cli.workflows.resampling.term_outputs import store_tests, term_outputs
from gfmr_cli.workflows.settings import fit_spec

BYTES_KEPT, BYTES_ACROSS_TERMS = 60, 100  # of each test at each node, until all are stored


def _check(plan: Plan, options: Options, record: Record | None) -> str:
    specs = permutation_specs(plan, plan.design.basis, options, record, SILENT)
    statistic = statistic_of(options, plan.space, plan.domain.mask)
    threads = options.threads or available_threads()
    own = max(statistic.memory_needed(x.hypothesis, plan.most_nodes, threads) for x in specs)
    if plan.random:  # for the groups' scores
        q = max(len(x.hypothesis.directions) for x in specs)
        own += q * min(4 * (plan.covariates.groups.max() + 1) * plan.most_nodes, MOST_IN_MEMORY)
    elif plan.extensions.has_own_designs:  # for each node's own regressors, weights and residuals
        n_arrays = 3 + len(plan.layers) + max(len(x.hypothesis.directions) for x in specs)
        own += n_arrays * min(4 * len(plan.scans) * plan.most_nodes, MOST_IN_MEMORY)
    per_map = BYTES_KEPT + BYTES_ACROSS_TERMS * options.across_terms
    maps = per_map * len(specs) * plan.most_nodes
    needed = plan.memory_held(fit_spec(options).n_folds) + own + maps
    require_memory(
        needed, "Testing", "Test fewer nodes, with --mask or --downsample, or use fewer --threads."
    )
    tests, rois = [], _read_rois(plan, options, plan.domain.mask)
    for spec in specs:
        kind = "" if spec.terms.is_single_term else "F, "
        given = spec.hypothesis, plan.covariates.groups, options.scheme
        scheme = kind_for_design(*given)
        if plan.extensions.has_own_designs:
            scheme = kind_for_own_designs(*given, plan.variance_groups)
        tests.append(f"{spec.terms.label} ({kind}{scheme})")
    more = [f"\nROI {x.name}: {plan.space.kind.count_nodes(int(x.inside.sum()))}." for x in rois]
    return (
        f"Tests with --statistic {options.statistic} and {options.n_perm:,} permutations or sign "
        f"flips each: {listing(tests, 50)}.{''.join(more)}\n"
        f"Memory for testing: about {format_bytes(needed)} at most."
    )


def _read_rois(plan: Plan, options: Options, mask: NDArray | None) -> list[Roi]:
    return read_rois(options.roi, plan.space, mask)


def _add(job: Resampling, monitor: Monitor) -> Record:
    options, plan = job.options, job.plan
    once = NoticeRecorder(monitor)  # What holds for every term is printed once.
    specs = permutation_specs(plan, job.runner.study.basis, options, job.record, once)
    statistic = statistic_of(options, plan.space, job.loaded.inside)
    if statistic.parts is not None:
        notice_one_exponent(statistic.used("tfce_e"), once)
    rois = _read_rois(plan, options, job.loaded.inside)
    schemes = choose_schemes(job, specs)
    for spec, scheme in schemes.items():
        require_same_test(job, spec, scheme, monitor)
    require_same_rois(job, rois, [spec.terms.label for spec in specs])
    regions = AtlasRegions.of(job, once)
    record, outputs, found = job.record.with_notices("permute", once.notices), {}, []
    for roi in rois:  # Its notices stay with its results, when later runs test other ROIs.
        record = record.with_notices(f"roi-{roi.name}", roi.notices)
        for notice in roi.notices:
            monitor.notice(notice)
    for spec, scheme in schemes.items():
        label, key = spec.terms.label, checkpoint_key(job, spec, scheme)
        run, named = f"permute-{label}", replace(job.runner, stage=f"Testing {label}")
        prepared = PreparedTest.of(named, spec.hypothesis, scheme)
        with job.checkpoints.open(run, options.n_perm, statistic.width, key) as file:
            test = prepared.run(file, statistic, options.n_perm)
        found += [test] * options.across_terms
        outputs[label] = term_outputs(job, spec, scheme, test)
        for roi in rois:
            add_roi_test(outputs[label], job, prepared, statistic, key, roi)
        if regions:
            regions.add_test(outputs[label], prepared, options.n_perm)
        recorder = NoticeRecorder(once)
        notice_scheme(plan, spec, scheme, recorder)
        notice_subjects_in_design(job, spec, recorder)
        notice_untested(label, test.n_untested, recorder)
        if options.tail_approximation and test.p_counted is None:
            recorder.notice(
                f"The tail approximation is not used for {label}, since the null distribution has "
                "too few distinct values to fit a tail to. Its p values are the usual permutation "
                "p values."
            )
        if (options.n_perm + 1) * ALPHA < 1:
            recorder.notice(f"With --n-perm {options.n_perm}, no p can reach {ALPHA}.")
        record = record.with_notices(run, recorder.notices)
    recorder = NoticeRecorder(once)
    if options.across_terms:
        add_across_terms(outputs, found, recorder)
    for label in (label for label in job.record.tests if label not in outputs):
        notice_if_invalid(job, label, recorder)
    record = record.with_notices("earlier tests", recorder.notices)
    explain_tests({label: x.entry for label, x in outputs.items()}, monitor)
    return store_tests(job, record, outputs, monitor)


def _last_run(record: Record) -> OptionValues:
    return record.permutation.options if record.permutation else {}


PERMUTE = Analysis(_check, _add, _last_run, check_mask=_read_rois)
