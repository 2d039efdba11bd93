"""Permutation tests, added to a results folder."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import Findings, InputError, listing, nearest
from gfmr_cli.inference.permutation import Method, run_test
from gfmr_cli.inference.validity import choose_scheme, is_noisier, subject_noise
from gfmr_cli.intake.plan import Plan
from gfmr_cli.options import Options, OptionValues
from gfmr_cli.results.record import PermutationEntry, Record, TermTest
from gfmr_cli.runtime.progress import Monitor, Recorder
from gfmr_cli.workflows.resampling import Analysis, Resampling
from gfmr_cli.workflows.settings import recipe

STAT = "logpfwe"
ALPHA = 0.05  # for summaries; the maps hold every p


def _check(plan: Plan, options: Options) -> str:
    tests = listing((f"{label} ({how})" for label, how in _schemes(plan, options).items()), 50)
    return f"Tests, each of {options.n_perm:,} rearrangements: {tests}."


def _add(job: Resampling, monitor: Monitor) -> Record:
    options, plan, tests = job.options, job.plan, dict(job.record.tests)
    cluster_p = options.cluster_p if options.statistic == "cluster-mass" else None
    shared = {"seed": options.seed, "statistic": options.statistic, "cluster_p": cluster_p}
    noise = subject_noise(job.runner.study)
    schemes = _schemes(plan, options, noise)
    for label, scheme in schemes.items():
        finished = asdict(tests[label]) if label in tests else {}
        job.require_same(f"permute-{label}", {**shared, "scheme": scheme}, finished)
    record, once = job.record, Recorder(monitor)  # What holds for every term is printed once.
    maps = _stored_maps(job, [label for label in tests if label not in schemes])
    for label, scheme in schemes.items():
        settings, weights = {**shared, "scheme": scheme}, plan.weights[plan.labels.index(label)]
        uneven = is_noisier(plan.design.basis, weights, noise)
        recorder = Recorder(once)
        if uneven:
            _notice_uneven(label, scheme, recorder)
        if (options.n_perm + 1) * ALPHA < 1:
            recorder.notice(f"With --n-perm {options.n_perm}, no p can reach {ALPHA}.")
        record = record.with_notices(f"permute-{label}", recorder.notices)
        method = Method(scheme, recipe(options).fixed_lam, cluster_p)
        with job.checkpoints.open(f"permute-{label}", options.n_perm, 1, settings) as checkpoint:
            stage = f"Testing {label}"
            test = run_test(job.runner, checkpoint, weights, method, options.n_perm, stage)
        maps[label] = np.log10(1 / test.p_fwe)
        tests[label] = TermTest(
            seed=options.seed,
            statistic=options.statistic,
            cluster_p=cluster_p,
            scheme=scheme,
            n_perm=options.n_perm,
            lam=test.lam,
            uneven_noise=uneven,
            smallest_p=float(test.p_fwe.min()),
            n_significant=int(np.count_nonzero(test.p_fwe <= ALPHA)),
        )
    tested = [label for label in plan.labels if label in maps]
    entry = PermutationEntry(ALPHA, {x: tests[x] for x in tested}, job.own_options("Permutation"))
    files = plan.space.map_files(job.reading.inside, {x: maps[x] for x in tested}, STAT)
    return job.results.add(files, replace(record, permutation=entry))


def _last_run(record: Record) -> OptionValues:
    return record.permutation.options if record.permutation else {}


def _schemes(plan: Plan, options: Options, noise: NDArray | None = None) -> dict[str, str]:
    """The scheme for each term to test, by label."""
    by_name = {term.name: term.label for term in plan.terms} | {x: x for x in plan.labels}
    usual = [term.label for term in plan.terms if term.is_of_interest]
    groups, findings, schemes = plan.covariates.groups, Findings(), {}
    for name in options.term or usual:
        with findings.collect():
            if name not in by_name:
                raise InputError(f"There is no term '{name}' to test. {nearest(name, plan.labels)}")
            label = by_name[name]
            weights = plan.weights[plan.labels.index(label)]
            schemes[label] = choose_scheme(
                plan.design.basis, groups, weights, options.scheme, label, noise
            )
    findings.raise_any()
    return schemes


def _notice_uneven(label: str, scheme: str, monitor: Monitor) -> None:
    start = f"The subjects who weigh most on {label} are noisier than the others"
    if scheme == "flip":
        monitor.status(f"{start}. Its test flips signs, which allows for that.")
    else:
        monitor.notice(
            f"{start}, so its p values are too small. Merge rare categories, or use --scheme flip."
        )


def _stored_maps(job: Resampling, labels: list[str]) -> dict[str, NDArray]:
    """Earlier tests' maps. They are written again, since curves keep all terms in one table."""
    space, folder = job.plan.space, job.results.path
    maps = {}
    for label in labels:
        with suppress(InputError):  # A lost map's test is forgotten; its checkpoint restores it.
            maps[label] = space.read_map(folder, label, STAT)[job.reading.inside]
    return maps


PERMUTE = Analysis(_check, _add, _last_run)
