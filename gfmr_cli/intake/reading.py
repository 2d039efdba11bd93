"""The one pass over the images."""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from gfmr_cli.design.screening import Screen, Spread
from gfmr_cli.errors import Findings, InputError, count_nodes, listing
from gfmr_cli.graph import Graph
from gfmr_cli.intake.scratch import scratch_array
from gfmr_cli.model.study import Study
from gfmr_cli.model.sums import N_FOLDS, Accumulator, assign_folds
from gfmr_cli.options import Options
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import ordered_map
from gfmr_cli.spaces.base import Loader
from gfmr_cli.workflows.planning import Plan

BATCH_VALUES = 2_000_000
MOST_IN_BATCH = 64


@dataclass(frozen=True, eq=False)
class Reading:
    study: Study
    inside: NDArray  # the mask
    mean: NDArray  # the mean image, outside the mask too
    checksums: list[str]  # of each subject's values
    spread: Spread

    def digests(self, plan: Plan) -> dict[str, str]:
        """What the fit depends on, in parts, to notice that one has changed."""
        study = self.study
        parts = {
            "images": ["".join(self.checksums).encode(), plan.space.geometry()],
            "covariates": [plan.design.X.astype(np.float32).tobytes(), study.groups.tobytes()],
            "mask": [np.packbits(self.inside).tobytes()],
            "graph": [study.graph.edges.astype("<i4").tobytes(), study.graph.weights.tobytes()],
        }
        return {name: hashlib.sha256(b"".join(part)).hexdigest() for name, part in parts.items()}


def memory_needed(plan: Plan, options: Options) -> float:
    """Bytes at the peak of a fit, at most: without a mask, every node may be in it."""
    size = math.prod(plan.space.shape)
    M = size if plan.mask is None else int(plan.mask.sum())
    k, p = len(plan.design.terms), plan.design.basis.n_penalised
    folds = N_FOLDS if options.lam == "auto" else 1
    edges = {6: 1, 18: 3, 26: 4.4}[options.connectivity] * max(len(plan.space.shape), 1)
    reading = 8 * (2 * folds * (k + 1) * M + 8 * size * options.downsample**3)
    solving = M * (8 * (folds + 4) * k + 110 * p + edges * (4 * p + 100))
    return 3e8 + max(reading, solving)


def read_study(
    plan: Plan, options: Options, threads: int, monitor: Monitor, keep_images: bool = False
) -> Reading:
    n, shape = len(plan.subjects), plan.space.shape
    groups = plan.covariates.groups(n)
    cross_validates = options.lam == "auto" and options.method != "ols"
    folds = assign_folds(groups, options.seed) if cross_validates else np.zeros(n, int)
    allowed = np.ones(math.prod(shape), bool) if plan.mask is None else plan.mask.ravel("F")
    accumulator, screen = Accumulator(plan.design.basis, folds, len(allowed)), Screen(n, allowed)
    kept = scratch_array((n, int(allowed.sum())), options.out) if keep_images else None
    checksums: list[str] = []
    for subjects, images in _batches(plan, threads, checksums, monitor):
        screen.add(subjects, images)
        accumulator.add(subjects, images)
        if kept is not None:
            with np.errstate(invalid="ignore"):
                kept[subjects] = (images - accumulator.first)[:, allowed]

    inside = _final_mask(plan, screen, accumulator.varies, monitor).reshape(shape, order="F")
    nodes = np.ravel_multi_index(np.nonzero(inside), shape, order="F")
    mean = np.nan_to_num(accumulator.mean(), posinf=0, neginf=0).reshape(shape, order="F")
    sums = accumulator.finish(nodes)
    if not np.isfinite(sums.squares).all():
        raise InputError("The images hold values so large that their squares overflow.")
    if kept is not None:  # Move the mask's columns to the front, in place.
        columns, shift = (np.cumsum(allowed) - 1)[nodes], accumulator.first[nodes] - sums.offset
        for row in kept:
            row[: len(nodes)] = row[columns] + shift
        kept = kept[:, : len(nodes)]
    del accumulator
    graph = _graph(plan, inside, options, monitor)
    study = Study(plan.design.basis, sums, graph, options.order, groups, kept)
    spread = screen.spread(plan.design.basis)
    _notice_oddities(plan, checksums, spread, monitor)
    return Reading(study, inside, mean, checksums, spread)


def _batches(
    plan: Plan, threads: int, checksums: list[str], monitor: Monitor
) -> Iterator[tuple[NDArray, NDArray]]:
    """Positions and images, a batch at a time. Other threads inflate the next ones meanwhile."""
    n, findings = len(plan.subjects), Findings()
    length = max(1, min(MOST_IN_BATCH, BATCH_VALUES // math.prod(plan.space.shape)))
    loaders = plan.source.loaders([subject.index for subject in plan.subjects])
    batch: list[NDArray] = []
    for done, (values, checksum) in enumerate(ordered_map(_load, loaders, threads), 1):
        checksums.append(checksum)
        if isinstance(values, InputError):  # Read on, to report every bad file at once.
            findings.add(str(values))
        elif not findings.messages:
            batch.append(values)
            if len(batch) == length or done == n:
                yield np.arange(done - len(batch), done), np.array(batch)
                batch = []
        monitor.update("Reading", done, n)
    findings.raise_any()


def _load(loader: Loader) -> tuple[NDArray | InputError, str]:
    try:
        values = np.ascontiguousarray(loader())
    except InputError as error:
        return error, ""
    return values, f"{isal_zlib.crc32(values.data):08x}"


def _final_mask(plan: Plan, screen: Screen, varies: NDArray, monitor: Monitor) -> NDArray:
    space, subjects, findings = plan.space, plan.subjects, Findings()
    where = "" if plan.mask is None else " inside the mask"
    for i, what in screen.empty.items():
        findings.add(f"{subjects[i].image} is all {what}{where}.\nMake it again, or leave it out.")
    findings.raise_any()
    finite, in_all = screen.missing_at == 0, np.count_nonzero(screen.missing_at == len(subjects))
    if not finite.all():
        worst = int(screen.missing_of.argmax())
        own = int(screen.missing_of[worst] - in_all)
        nodes = count_nodes(int((~finite).sum()), space.kind)
        monitor.notice(
            f"Outside the mask for being NaN or infinite: {nodes}, "
            f"{in_all:,} of them in every subject."
            + (f" {subjects[worst].image} cost most: {own:,}." if own else "")
        )
    # A curve keeps its constant points, since leaving one out would cut the chain there.
    automatic = plan.mask is None and space.kind != "curve"
    inside = screen.allowed & finite & (varies if automatic else True)
    if not (inside & varies).any():
        raise InputError(
            f"The mask is empty: no {space.noun}{where} is finite in all subjects and differs "
            "between them."
        )
    return inside


def _graph(plan: Plan, inside: NDArray, options: Options, monitor: Monitor) -> Graph:
    if plan.edges is None:
        return plan.space.graph(inside, options)
    listed = plan.edges.subgraph(inside.ravel())
    if lost := plan.edges.n_edges - listed.n_edges:
        monitor.notice(
            f"{lost:,} of the {plan.edges.n_edges:,} listed edges leave the mask, and are dropped."
        )
    return (
        listed
        if options.edges_mode == "replace"
        else plan.space.graph(inside, options).union(listed)
    )


def _notice_oddities(plan: Plan, checksums: list[str], spread: Spread, monitor: Monitor) -> None:
    alike = defaultdict(list)
    for subject, checksum in zip(plan.subjects, checksums, strict=True):
        alike[checksum].append(subject.name)
    if copies := [" = ".join(names[:3]) for names in alike.values() if len(names) > 1]:
        monitor.notice(f"Some subjects have identical values: {listing(copies, 3)}.")
    if spread.unusual:
        worst = sorted(spread.unusual, key=lambda i: -spread.relative[i])
        who = listing(f"{plan.subjects[i].name} ({spread.relative[i]:.1f}×)" for i in worst)
        monitor.notice(f"Kept, but with much larger residuals than most: {who}.")
