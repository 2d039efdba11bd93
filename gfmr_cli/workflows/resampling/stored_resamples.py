"""Pointwise intervals from a folder's resamples, which are resumed and extended as needed."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.bootstrap.intervals import (
    Intervals,
    bootstrap_intervals,
)
from gfmr_cli.inference.bootstrap.moments import IN_A_RECORD, moments_suffice, moments_width
from gfmr_cli.intake.plan import Plan
from gfmr_cli.options import SIMULTANEOUS, OptionValues
from gfmr_cli.workflows.resampling.analysis import Resampling
from gfmr_cli.workflows.settings import fit_spec

MOMENTS = "moments"  # the entry in a key that says how many replicates each record summarises


def pointwise_intervals(job: Resampling, is_possible: NDArray, last_run: OptionValues) -> Intervals:
    """`is_possible` is a mask of the maps that the bootstrap can give an interval."""
    options, plan, study = job.options, job.plan, job.runner.study
    settings: dict[str, Any] = {"seed": options.seed, "interval": options.interval}
    blends, stored = list((job.record.adaptive or {}).values()), job.checkpoints.key("bootstrap")
    held = stored.get("labels", []) if settings.items() <= stored.items() else []
    # A checkpoint of 0.2.0 or before holds every map, and is extended with every map.
    replicated = is_possible | np.isin(plan.labels, held)
    settings["labels"] = labels = list(compress(plan.labels, replicated))
    if lacks_contrasts := bool(held) and set(held) < set(labels):
        stored = stored | {"labels": labels}
    estimator, directions = fit_spec(options).estimator(study), plan.weights @ study.basis.to_terms
    refitter = estimator.refitter(directions, job.record.lam, blends, options.interval)
    for earlier in refitter.earlier_revisions():  # A run goes on as it began.
        if job.key(settings, refit=earlier.key()).items() <= stored.items():
            refitter = earlier
    key, width = job.key(settings, refit=refitter.key()), len(labels) * study.graph.n_nodes
    has_replicates = key.items() <= stored.items() and MOMENTS not in stored
    if moments_suffice(refitter, options.interval, width) and not has_replicates:
        # Another contrast changes the key, and so all resamples are fitted again.
        key[MOMENTS], width = IN_A_RECORD, moments_width(len(labels), study.graph.n_nodes)
    was_band = last_run.get("interval") == SIMULTANEOUS  # It is quick to make again.
    job.require_same(key, stored or ({} if was_band else last_run))
    if lacks_contrasts and has_replicates:
        job.checkpoints.rewrite(
            "bootstrap", width, key, partial(_with_contrasts, plan, held, labels)
        )
    in_a_record = key.get(MOMENTS, 1)
    with job.checkpoints.open("bootstrap", options.n_boot, width, key, in_a_record) as checkpoint:
        how = options.n_boot, options.level, options.interval, replicated
        return bootstrap_intervals(job.runner, checkpoint, plan.weights, refitter, *how)


def _with_contrasts(
    plan: Plan, held: list[str], labels: list[str], replicate: NDArray
) -> NDArray | None:
    """Extend a replicate of the `held` maps to all `labels`; or return None if it lacks a term."""
    maps = dict(zip(held, replicate.reshape(len(held), -1), strict=True))
    for label in (x for x in labels if x not in held):
        weights = plan.weights[plan.labels.index(label)]
        parts = (weights[j] * maps.get(plan.labels[j], np.nan) for j in np.flatnonzero(weights))
        maps[label] = sum(parts, np.zeros(len(replicate) // len(held)))
        if np.isnan(maps[label]).any():
            return None
    return np.concatenate([maps[label] for label in labels])
