"""A fit, from its inputs to its results folder."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.io.results import Record, Results, claim
from gfmr_cli.limits import require_memory
from gfmr_cli.model.fitting import Fit, Recipe, fit_study
from gfmr_cli.model.tails import tail_sizes
from gfmr_cli.options import Options
from gfmr_cli.parallel import Workers, one_blas_thread
from gfmr_cli.progress import Monitor, Recorder
from gfmr_cli.solvers.jit import announce_compiling
from gfmr_cli.workflows.plan import Plan, make_plan
from gfmr_cli.workflows.reading import Reading, memory_needed, read_study
from gfmr_cli.workflows.record import design_file, make_record

# Neighbours lie on one plateau if they differ by less than this share of the certified error.
RIPPLE = 0.2


def run_fit(options: Options, monitor: Monitor) -> Record:
    recorder = Recorder(monitor)
    with claim(options.out) as results, one_blas_thread(), announce_compiling(monitor):
        results.require_room(options.force)
        workers = Workers(options.threads)
        plan = checked_plan(options, results, recorder)
        keep_images = options.method == "tv-ols"
        reading = read_study(plan, options, workers.threads, recorder, keep_images)
        return fit_and_write(plan, reading, options, results, workers, recorder)


def checked_plan(options: Options, results: Results, monitor: Monitor) -> Plan:
    plan = make_plan(options, monitor)
    suffix = plan.space.suffix
    results.require_room(True, ["design.tsv", "mask" + suffix, "mean" + suffix])
    require_memory(
        memory_needed(plan, options), "This fit", "Give a --mask, --downsample, or fewer terms."
    )
    return plan


def fit_and_write(
    plan: Plan,
    reading: Reading,
    options: Options,
    results: Results,
    workers: Workers,
    recorder: Recorder,
) -> Record:
    fit = fit_study(reading.study, Recipe.of(options), workers, recorder)
    record = make_record(plan, reading, fit, options)
    effects = (plan.weights @ fit.coefficients).astype(np.float32)
    ranks, sizes = _tails(effects, plan, reading, fit, options)
    record["tails"] = {
        label: {
            f"{percent:g}": 100 * n / effects.shape[1]
            for percent, n in zip(options.tails, kept, strict=True)
        }
        for label, kept in zip(plan.labels, sizes.tolist(), strict=True)
    }
    record["notices"] = recorder.notices

    def files() -> Iterator[tuple[str, bytes]]:
        def maps(values: NDArray, stat: str, tail: str = "") -> Iterator[tuple[str, bytes]]:
            by_label = dict(zip(plan.labels, values, strict=True))
            return plan.space.map_files(reading.inside, by_label, stat, tail)

        yield from maps(effects, "effect")
        depth = np.zeros(effects.shape, np.int16)
        for percent, kept in zip(options.tails, sizes.T, strict=True):
            in_tail = ranks < kept[:, None]
            depth += in_tail
            name = "tail" + np.format_float_positional(percent, trim="-").replace(".", "p")
            yield from maps(np.where(in_tail, effects, 0), "effect", name)
        yield from maps(depth * np.sign(effects).astype(np.int16), "tails")
        yield from plan.space.base_files(reading.inside, reading.mean)
        yield design_file(plan)

    results.replace(files(), record)
    return record


def _tails(
    effects: NDArray, plan: Plan, reading: Reading, fit: Fit, options: Options
) -> tuple[NDArray, NDArray]:
    """Each term's ranks, and the size of each of its tails."""
    study = reading.study
    # The solver's error reaches a term through the penalised part of the basis.
    reach = np.linalg.norm((plan.weights @ study.basis.to_terms)[:, study.basis.n_free :], axis=1)
    error = min(fit.solution.error_bound, 0.05) * study.sigma
    if options.order == 2 or options.method == "tv-ols":  # Their maps have slopes, not plateaus.
        error /= 100
    ranks, sizes = zip(
        *(
            tail_sizes(effect, options.tails, study.graph.edges, RIPPLE * error * scale)
            for effect, scale in zip(effects, reach, strict=True)
        ),
        strict=True,
    )
    return np.array(ranks), np.array(sizes)
