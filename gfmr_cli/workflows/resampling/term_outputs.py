"""A test's entry in the record and its maps, and storing them beside the earlier tests'."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.term_sets import TermSet
from gfmr_cli.errors import InputError, listing
from gfmr_cli.inference.effects.pointwise import z_of_f
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation_tests import PermutationTest
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.study import Study
from gfmr_cli.results.names import (
    COHENS_D,
    FOUND_BY,
    FOUND_BY_STAT,
    LOGP,
    LOGP_FDR,
    LOGP_FWE,
    PARTIAL_R,
    SCORE,
    TESTED,
    UNPENALISED,
    Z,
    table_name,
)
from gfmr_cli.results.record import PermutationEntry, Record, TermTest
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Intent, Space
from gfmr_cli.workflows.model_maps import variance_maps
from gfmr_cli.workflows.resampling.analysis import Resampling
from gfmr_cli.workflows.resampling.families import ALPHA, TermOutputs
from gfmr_cli.workflows.resampling.permutation_specs import (
    PermutationSpec,
    statistic_of,
)
from gfmr_cli.workflows.resampling.stored_tests import checkpoint_key
from gfmr_cli.workflows.term_maps import effect_sizes_of

# Two tests with these in common differ only in how many shuffles they have.
_settings = attrgetter(
    *("seed", "statistic", "cluster_p", "tfce_e", "side", "parts"),
    *("scheme", "weighted", "blocks", "flips_blocks", "stratified"),
)


def term_outputs(
    job: Resampling, spec: PermutationSpec, scheme: Scheme, test: PermutationTest
) -> TermOutputs:
    """Return a new test's outputs. It keeps the ROIs and regions of the same test before it."""
    entry, earlier = _entry(job, spec, scheme, test), job.record.tests.get(spec.terms.label)
    if earlier and _settings(earlier) == _settings(entry):
        entry = replace(entry, rois=earlier.rois, regions=earlier.regions)
    return TermOutputs(entry, _maps(entry, test, spec.hypothesis.is_joint))


def store_tests(
    job: Resampling, record: Record, outputs: Mapping[str, TermOutputs], monitor: Monitor
) -> Record:
    """Store the new tests beside the others, and remove what they have made out of date."""
    earlier, space = job.record.tests, job.plan.space
    tests = {**earlier, **{label: x.entry for label, x in outputs.items()}}
    if not job.options.across_terms:
        tests = _with_earlier_correction(tests, earlier, monitor)
    for label, test in earlier.items():
        gone = [f"the ROI {x}" for x in test.rois or () if x not in (tests[label].rois or ())]
        if gone := gone + ["the atlas's regions"] * bool(test.regions and not tests[label].regions):
            monitor.status(
                f"The results of {label} for {listing(gone)} belonged to the test that was "
                "replaced, and are removed. To get them again, add --roi or --atlas."
            )
    tests = {label: tests[label] for label in (*job.plan.labels, *tests) if label in tests}
    outdated = {x for label in earlier for x in _file_names(space, label, earlier[label])}
    outdated -= {x for label in tests for x in _file_names(space, label, tests[label])}
    entry = PermutationEntry(ALPHA, tests, job.own_options("Permutation"))
    files = _files(job, tests, outputs)
    return job.results.add(files, replace(record, permutation=entry), outdated)


def _with_earlier_correction(
    tests: Mapping[str, TermTest], earlier: Mapping[str, TermTest], monitor: Monitor
) -> dict[str, TermTest]:
    """Keep a correction over the terms only if the tests are still the ones that it covered."""
    holds = {x: (_settings(y), y.n_perm) for x, y in tests.items()} == {
        x: (_settings(y), y.n_perm) for x, y in earlier.items()
    }
    if not holds and any(x.across_terms for x in earlier.values()):
        monitor.status(
            "The folder's tests have changed, so the p values that were corrected over the terms "
            "are removed. To get them again, add --across-terms."
        )
    return {
        label: replace(test, across_terms=earlier[label].across_terms if holds else None)
        for label, test in tests.items()
    }


def _file_names(space: Space, label: str, test: TermTest) -> list[str]:
    tables = [table_name(label, False, "regions")] * bool(test.regions)
    return space.names_of_maps(label, test.stats) + tables


def _entry(
    job: Resampling, spec: PermutationSpec, scheme: Scheme, test: PermutationTest
) -> TermTest:
    key, terms, hypothesis = checkpoint_key(job, spec, scheme), spec.terms, spec.hypothesis
    found = {x: int(np.sum(p <= ALPHA)) for x, p in test.members.items()}
    statistic, letter = statistic_of(job.options), "F" if hypothesis.is_joint else "t"
    tested_t = _tested_t(letter, scheme, job.runner.study)
    t = SCORE if job.record.mixed or job.record.weighted else tested_t or letter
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
        pointwise=(Z, LOGP, *_effect_sizes(job.plan, terms)),
        robust_p=test.is_robust or None,
        adds_blocks=(hypothesis.adds_blocks and bool(job.record.weighted)) or None,
        tail_approximation=test.p_counted is not None or None,
    )


def _denominator_df(job: Resampling, spec: PermutationSpec) -> int:
    """Where nodes have their own, take each part's median over them, and then the least."""
    dfs = variance_maps(job.runner.study.nodewise, job.plan).get("dof", {})
    if spec.hypothesis.adds_blocks or not dfs.keys() >= set(spec.terms.parts):
        return spec.hypothesis.df - job.plan.extensions.n_image_confounds
    return round(min(np.median(np.nan_to_num(dfs[part])) for part in spec.terms.parts))


def _tested_t(letter: str, scheme: Scheme, study: Study) -> str | None:
    """Name the t or F that a test starts from, unless it is that of the fitted model."""
    if study.nodewise.standard_errors is not None:
        return None
    if scheme.freedman_lane:
        return "cluster-robust t" if scheme.kind == "flip" else None
    name = letter
    if study.n_groups < len(study.groups):
        name = f"generalised least-squares {letter}"
    elif scheme.weighted:
        name = f"weighted least-squares {letter}"
    if not study.nodewise.shares_design:
        name += " converted to the same degrees of freedom at every node"
    return None if name == letter else name


def _effect_sizes(plan: Plan, terms: TermSet) -> tuple[str, ...]:
    if not terms.is_single_term:
        return ()
    return effect_sizes_of(plan, plan.terms[plan.labels.index(terms.label)])


def _maps(entry: TermTest, test: PermutationTest, is_joint: bool) -> dict[str, NDArray]:
    maps = {
        LOGP_FWE: np.log10(1 / test.p_fwe),
        LOGP_FDR: np.log10(1 / np.maximum(test.p_fdr, np.finfo(float).tiny)),
        entry.letter: test.ordinary**2 if entry.parts and not is_joint else test.ordinary,
        TESTED: test.statistic,
        UNPENALISED: test.estimate,
        Z: test.z,
        LOGP: test.logp,
        PARTIAL_R: test.r,
        COHENS_D: test.d,
    }
    if entry.parts and test.logp is not None:  # An F test of one column has no sign either.
        maps[Z] = z_of_f(test.logp)
    if test.members:
        codes = sum(FOUND_BY[member] * (p <= ALPHA) for member, p in test.members.items())
        maps[FOUND_BY_STAT] = codes * (1 if entry.parts else np.sign(test.statistic))
    return {
        stat: x.astype(np.float32)
        for stat, x in maps.items()
        if x is not None and stat in entry.stats
    }


def _files(
    job: Resampling, tests: Mapping[str, TermTest], new: Mapping[str, TermOutputs]
) -> Iterator[tuple[str, bytes]]:
    """Earlier tests' maps are written again, since curves keep all terms in one table."""
    space, inside = job.plan.space, job.loaded.inside
    for stat in dict.fromkeys(stat for test in tests.values() for stat in test.stats):
        maps = {}
        for label in (label for label, test in tests.items() if stat in test.stats):
            if label in new and stat in new[label].maps:
                maps[label] = new[label].maps[stat]
                continue
            with suppress(InputError):  # A lost map is made again when its term is next tested.
                maps[label] = space.read_map(job.results.path, label, stat)[inside]
        if stat == FOUND_BY_STAT:
            maps = {label: values.astype(int) for label, values in maps.items()}
        if maps:
            intents = {x: intent for x in maps if (intent := _intent(tests[x], stat))}
            yield from space.map_files(inside, maps, stat, intents=intents)
    for outputs in new.values():
        yield from outputs.tables.items()


def _intent(test: TermTest, stat: str) -> Intent | None:
    """Return what a viewer needs to know to turn a map of t, F or z into uncorrected p values."""
    df = test.df or ()
    return {
        "t": Intent("NIFTI_INTENT_TTEST", df[1:]),
        "F": Intent("NIFTI_INTENT_FTEST", df),
        Z: Intent("NIFTI_INTENT_ZSCORE"),
    }.get(stat)
