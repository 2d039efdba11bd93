"""Permutation tests, added to a results folder."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.inference.permutation.exchangeability import Scheme, kind_for_design
from gfmr_cli.inference.permutation_tests import PermutationTest, run_test
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.study import Study
from gfmr_cli.options import Options, OptionValues
from gfmr_cli.results.names import (
    FOUND_BY,
    FOUND_BY_STAT,
    LOGP_FDR,
    LOGP_FWE,
    SCORE,
    TESTED,
    UNPENALISED,
)
from gfmr_cli.results.record import PermutationEntry, Record, TermTest
from gfmr_cli.runtime.limits import format_bytes, require_memory
from gfmr_cli.runtime.progress import SILENT, Monitor, NoticeRecorder
from gfmr_cli.runtime.resources import available_threads
from gfmr_cli.workflows.resampling.analysis import Analysis, Resampling
from gfmr_cli.workflows.resampling.permutation_notices import (
    explain_tests,
    notice_one_exponent,
    notice_scheme,
    notice_subjects_in_design,
    notice_untested,
)
from gfmr_cli.workflows.resampling.permutation_specs import (
    PermutationSpec,
    choose_schemes,
    permutation_specs,
    statistic_of,
)
from gfmr_cli.workflows.resampling.stored_tests import (
    checkpoint_key,
    notice_if_invalid,
    require_same_test,
)
from gfmr_cli.workflows.settings import fit_spec

ALPHA = 0.05  # for summaries; the maps hold every p


def _check(plan: Plan, options: Options, record: Record | None) -> str:
    specs = permutation_specs(plan, plan.design.basis, options, record, SILENT)
    statistic = statistic_of(options, plan.space, plan.domain.mask)
    threads = options.threads or available_threads()
    own = max(statistic.memory_needed(x.hypothesis, plan.most_nodes, threads) for x in specs)
    if plan.random:  # for the groups' scores
        q = max(len(x.hypothesis.directions) for x in specs)
        own += 4 * q * (plan.covariates.groups.max() + 1) * plan.most_nodes
    needed = plan.memory_held(fit_spec(options).n_folds) + own + 16 * len(specs) * plan.most_nodes
    require_memory(needed, "Testing", "Give a --mask, --downsample, or fewer --threads.")
    tests = []
    for spec in specs:
        kind = "" if spec.terms.is_single_term else "F, "
        scheme = kind_for_design(spec.hypothesis, plan.covariates.groups, options.scheme)
        tests.append(f"{spec.terms.label} ({kind}{scheme})")
    return (
        f"Tests by {options.statistic}, each of {options.n_perm:,} shuffles: "
        f"{listing(tests, 50)}.\nMemory for testing: about {format_bytes(needed)} at most."
    )


def _add(job: Resampling, monitor: Monitor) -> Record:
    options, plan, runner, tests = job.options, job.plan, job.runner, dict(job.record.tests)
    once = NoticeRecorder(monitor)  # What holds for every term is printed once.
    specs = permutation_specs(plan, runner.study.basis, options, job.record, once)
    statistic = statistic_of(options, plan.space, job.loaded.inside)
    if statistic.parts is not None:
        notice_one_exponent(statistic.used("tfce_e"), once)
    record, schemes = job.record.with_notices("permute", once.notices), choose_schemes(job, specs)
    for spec, scheme in schemes.items():
        require_same_test(job, spec, scheme, monitor)
    maps = {}
    for spec, scheme in schemes.items():
        label, key = spec.terms.label, checkpoint_key(job, spec, scheme)
        run, named = f"permute-{label}", replace(runner, stage=f"Testing {label}")
        with job.checkpoints.open(run, options.n_perm, statistic.width, key) as file:
            test = run_test(named, file, spec.hypothesis, scheme, statistic, options.n_perm)
        tests[label] = _entry(job, spec, scheme, test)
        maps[label] = _maps(tests[label], test, spec.hypothesis.is_joint)
        recorder = NoticeRecorder(once)
        notice_scheme(plan, spec, scheme, recorder)
        notice_subjects_in_design(job, spec, recorder)
        notice_untested(label, test.n_untested, recorder)
        if (options.n_perm + 1) * ALPHA < 1:
            recorder.notice(f"With --n-perm {options.n_perm}, no p can reach {ALPHA}.")
        record = record.with_notices(run, recorder.notices)
    recorder = NoticeRecorder(once)
    for label in (label for label in tests if label not in maps):
        notice_if_invalid(job, label, recorder)
    record = record.with_notices("earlier tests", recorder.notices)
    explain_tests({label: tests[label] for label in maps}, monitor)
    tests = {label: tests[label] for label in (*plan.labels, *tests) if label in tests}
    entry = PermutationEntry(ALPHA, tests, job.own_options("Permutation"))
    redone = {label: job.record.tests[label].stats for label in maps if label in job.record.tests}
    outdated = [x for label in redone for x in plan.space.names_of_maps(label, redone[label])]
    return job.results.add(_files(job, tests, maps), replace(record, permutation=entry), outdated)


def _last_run(record: Record) -> OptionValues:
    return record.permutation.options if record.permutation else {}


def _entry(
    job: Resampling, spec: PermutationSpec, scheme: Scheme, test: PermutationTest
) -> TermTest:
    key, terms, hypothesis = checkpoint_key(job, spec, scheme), spec.terms, spec.hypothesis
    found = {x: int(np.sum(p <= ALPHA)) for x, p in test.members.items()}
    statistic, letter = statistic_of(job.options), "F" if hypothesis.is_joint else "t"
    tested_t = _tested_t(letter, scheme, job.runner.study)
    t = SCORE if job.plan.random else tested_t or letter
    t = "z-transformed " * (hypothesis.is_joint and bool(test.lam or found)) + t
    return TermTest(
        seed=key["seed"],
        statistic=key["statistic"],
        cluster_p=key["cluster_p"],
        scheme=scheme.kind,
        n_perm=job.options.n_perm,
        lam=test.lam,
        uneven_noise=scheme.unequal_variances,
        smallest_p=float(test.p_fwe.min()),
        n_significant=int(np.count_nonzero(test.p_fwe <= ALPHA)),
        side=hypothesis.side,
        weighted=scheme.weighted,
        rearranged="residuals" if scheme.freedman_lane else "regressor",
        blocks=spec.blocks,
        tfce_e=statistic.used("tfce_e"),
        name=None if terms.is_single_term else terms.name,
        parts=None if terms.is_single_term else terms.parts,
        df=(len(hypothesis.directions), _denominator_df(job, spec)),
        n_found_by=found or None,
        n_fdr=int(np.count_nonzero(test.p_fdr <= ALPHA)),
        fdr_by_ranks=test.fdr_by_ranks,
        tested=statistic.describe_map("denoised " * bool(test.lam) + t),
        tested_t=tested_t,
        flips_blocks=key.get("flips_blocks"),
        stratified=key.get("stratified"),
        has_estimate=terms.is_single_term or None,
    )


def _denominator_df(job: Resampling, spec: PermutationSpec) -> int:
    """In a mixed model, take each part's median over the nodes, and then the least of those."""
    if not isinstance(fit := job.runner.study.nodewise, MixedFit):
        return spec.hypothesis.df
    dfs = fit.reml.dfs[:, [job.plan.labels.index(part) for part in spec.terms.parts]]
    return round(np.median(np.nan_to_num(dfs), axis=0).min())


def _tested_t(letter: str, scheme: Scheme, study: Study) -> str | None:
    """Name the t or F that a test starts from, unless it is that of the fitted model."""
    if isinstance(study.nodewise, MixedFit):
        return None
    if scheme.freedman_lane:
        return "cluster-robust t" if scheme.kind == "flip" else None
    name = letter
    if study.n_groups < len(study.groups):
        name = f"generalised least-squares {letter}"
    elif scheme.weighted:
        name = f"weighted least-squares {letter}"
    name += "" if study.nodewise.shares_design else " at common degrees of freedom"
    return None if name == letter else name


def _maps(entry: TermTest, test: PermutationTest, is_joint: bool) -> dict[str, NDArray]:
    maps = {
        LOGP_FWE: np.log10(1 / test.p_fwe),
        LOGP_FDR: np.log10(1 / np.maximum(test.p_fdr, np.finfo(float).tiny)),
        entry.letter: test.ordinary**2 if entry.parts and not is_joint else test.ordinary,
        TESTED: test.statistic,
    }
    if entry.has_estimate and test.estimate is not None:
        maps[UNPENALISED] = test.estimate
    if test.members:
        codes = sum(FOUND_BY[member] * (p <= ALPHA) for member, p in test.members.items())
        maps[FOUND_BY_STAT] = codes * (1 if entry.parts else np.sign(test.statistic))
    return {
        stat: x.astype(int if stat == FOUND_BY_STAT else np.float32) for stat, x in maps.items()
    }


def _files(
    job: Resampling, tests: dict[str, TermTest], new: dict[str, dict[str, NDArray]]
) -> Iterator[tuple[str, bytes]]:
    """Earlier tests' maps are written again, since curves keep all terms in one table."""
    space, inside = job.plan.space, job.loaded.inside
    for stat in dict.fromkeys(stat for test in tests.values() for stat in test.stats):
        maps = {}
        for label in (label for label, test in tests.items() if stat in test.stats):
            if label in new:
                maps[label] = new[label][stat]
                continue
            with suppress(InputError):  # A lost map is made again when its term is next tested.
                values = space.read_map(job.results.path, label, stat)[inside]
                maps[label] = values.astype(int) if stat == FOUND_BY_STAT else values
        if maps:
            yield from space.map_files(inside, maps, stat)


PERMUTE = Analysis(_check, _add, _last_run)
