"""Permutation tests, added to a results folder."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import Findings, InputError, listing, nearest
from gfmr_cli.inference.permutation import Method, run_test
from gfmr_cli.inference.validity import choose_scheme, is_noisier, subject_noise
from gfmr_cli.model.fitting import Recipe
from gfmr_cli.options import Options
from gfmr_cli.results.folder import Record
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows.planning import Plan
from gfmr_cli.workflows.report import add_report, report_files
from gfmr_cli.workflows.resampling import Resampling, open_resampling

ENTRY = "permutation"  # in fit.json
STAT = "logpfwe"
ALPHA = 0.05  # for summaries; the maps hold every p


def check_permute(plan: Plan, options: Options) -> str:
    """What will be done, or a refusal."""
    tests = listing((f"{label} ({how})" for label, how in _schemes(plan, options).items()), 50)
    return f"Tests, each of {options.n_perm:,} rearrangements: {tests}."


def run_permute(options: Options, monitor: Monitor) -> Record:
    with open_resampling(options, monitor, check_permute) as job:
        plan, record = job.plan, job.record
        cluster_p = options.cluster_p if options.statistic == "cluster-mass" else None
        shared = {"seed": options.seed, "statistic": options.statistic, "cluster_p": cluster_p}
        noise, tests = subject_noise(job.runner.study), record.get(ENTRY, {}).get("tests", {})
        schemes = _schemes(plan, options, noise)
        for label, scheme in schemes.items():
            job.require_same(f"permute-{label}", {**shared, "scheme": scheme}, tests.get(label))
        maps = _stored_maps(job, [label for label in tests if label not in schemes])
        for label, scheme in schemes.items():
            settings, weights = {**shared, "scheme": scheme}, plan.weights[plan.labels.index(label)]
            uneven = is_noisier(plan.design.basis, weights, noise)
            if uneven:
                _notice_uneven(label, scheme, monitor)
            method = Method(scheme, Recipe.of(options).fixed_lam, cluster_p)
            with job.checkpoint(f"permute-{label}", options.n_perm, 1, settings) as checkpoint:
                stage = f"Testing {label}"
                test = run_test(job.runner, checkpoint, weights, method, options.n_perm, stage)
            maps[label] = np.log10(1 / test.p_fwe)
            tests[label] = {
                **settings,
                "n_perm": options.n_perm,
                "lam": test.lam,
                "uneven_noise": uneven,
                "smallest_p": float(test.p_fwe.min()),
                "n_significant": int(np.count_nonzero(test.p_fwe <= ALPHA)),
            }
        tested = [label for label in plan.labels if label in maps]
        record[ENTRY] = {
            "alpha": ALPHA,
            "tests": {label: tests[label] for label in tested},
            "options": job.own_options("Permutation"),
        }
        files = plan.space.map_files(job.reading.inside, {x: maps[x] for x in tested}, STAT)
        job.results.add(files, record, drop=report_files(record))
        if (options.n_perm + 1) * ALPHA < 1:
            monitor.notice(f"With --n-perm {options.n_perm}, no p can reach {ALPHA}.")
        add_report(job.results, record, options, monitor)
        return record


def _schemes(plan: Plan, options: Options, noise: NDArray | None = None) -> dict[str, str]:
    """The scheme for each term to test, by label."""
    by_name = {term.name: term.label for term in plan.terms} | {x: x for x in plan.labels}
    usual = [term.label for term in plan.terms if term.is_of_interest]
    groups, findings, schemes = plan.covariates.groups(len(plan.subjects)), Findings(), {}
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
