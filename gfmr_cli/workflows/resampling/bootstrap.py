"""Bootstrap intervals, added to a results folder."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.terms import Term
from gfmr_cli.errors import listing
from gfmr_cli.inference.bootstrap.estimability import can_resample
from gfmr_cli.inference.bootstrap.intervals import (
    Intervals,
    require_enough,
    simultaneous_intervals,
    size_intervals,
)
from gfmr_cli.intake.plan import Plan
from gfmr_cli.options import SIMULTANEOUS, Options, OptionValues
from gfmr_cli.results.names import INTERVAL_STATS, SIZE_LIMIT_STATS
from gfmr_cli.results.record import BootstrapEntry, Record
from gfmr_cli.runtime.progress import Monitor, NoticeRecorder
from gfmr_cli.workflows.resampling.analysis import Analysis, Resampling
from gfmr_cli.workflows.resampling.stored_resamples import pointwise_intervals
from gfmr_cli.workflows.term_maps import effect_sizes_of

MANY_LOST = 0.05  # of the replicates
MOST_NAMED = 12  # terms, in a notice
MOST_UNPENALISED = 12  # terms that get a band; a study may have hundreds of sites


def _check(plan: Plan, options: Options, record: Record | None) -> str:
    groups = plan.covariates.groups
    require_enough(plan.design.basis, groups, plan.weights[[x.is_of_interest for x in plan.terms]])
    units = "subjects" if groups.max() + 1 == len(groups) else "groups"
    kind = "sign flips" if options.interval == SIMULTANEOUS else "resamples"
    return f"Bootstrap: {options.n_boot:,} {kind} of {groups.max() + 1:,} {units}."


def _add(job: Resampling, monitor: Monitor) -> Record:
    options, plan, study = job.options, job.plan, job.runner.study
    is_possible = can_resample(study.basis, study.groups, plan.weights)
    recorder = NoticeRecorder(monitor)
    if options.interval == SIMULTANEOUS:
        intervals = _bands(job, recorder)
    else:
        intervals = pointwise_intervals(job, is_possible, _last_run(job.record))
    maps = (intervals.lower, intervals.upper, intervals.se)
    by_stat = {
        stat: dict(zip(plan.labels, values, strict=True))
        for stat, values in zip(INTERVAL_STATS, maps, strict=True)
    }
    sizes, of_sizes = _effect_sizes(job, is_possible)
    lost = dict(zip(plan.labels, intervals.n_lost.tolist(), strict=True))
    multiples = () if intervals.multiples is None else intervals.multiples.tolist()
    widths = {label: x for label, x in zip(plan.labels, multiples, strict=False) if np.isfinite(x)}
    entry = BootstrapEntry(job.own_options("Bootstrap"), intervals.lam, lost, sizes, widths or None)

    def files() -> Iterator[tuple[str, bytes]]:
        for stat, by_label in (by_stat | of_sizes).items():
            yield from plan.space.map_files(job.loaded.inside, by_label, stat)

    if options.n_boot * (1 - options.level) < 2:
        recorder.notice(f"--n-boot {options.n_boot} is too few for a reliable interval.")
    asked = plan.contrasts if plan.n_from_file else plan.terms
    impossible = set(compress(plan.labels, ~is_possible))
    _notice_impossible([x.label for x in asked if x.label in impossible], recorder)
    _notice_losses(
        {x: lost[x.label] for x in asked if x.label not in impossible}, options.n_boot, recorder
    )
    record = job.record.with_notices("bootstrap", recorder.notices)
    return job.results.add(files(), replace(record, bootstrap=entry))


def _bands(job: Resampling, monitor: Monitor) -> Intervals:
    options, plan, last_run = job.options, job.plan, _last_run(job.record)
    if last_run.get("interval") not in (None, SIMULTANEOUS):
        if not job.checkpoints.key("bootstrap"):
            job.require_same({"interval": SIMULTANEOUS}, last_run)
        else:
            monitor.status(
                "The bands replace the pointwise intervals. The resamples behind those intervals "
                f"are kept, so --interval {last_run['interval']} brings the intervals back."
            )
    wanted = np.array(list(map(job.record.is_featured, plan.terms)))
    wanted[np.flatnonzero(~wanted)[:MOST_UNPENALISED]] = True
    bands = simultaneous_intervals(job.runner, plan.weights, options.n_boot, options.level, wanted)
    faults = zip(plan.terms, bands.faults or (), strict=True)
    by_label = {x.label: fault for x, fault in faults if fault and job.record.is_featured(x)}
    for fault in dict.fromkeys(by_label.values()):
        labels = listing((x for x in by_label if by_label[x] == fault), MOST_NAMED)
        monitor.notice(
            f"The simultaneous band of {labels} may have far less than {options.level:.0%} "
            f"coverage, because {fault}. Do not rely on the band, nor on the lower bounds that it "
            "gives for the effects in clusters. The tests of gfmr permute are less affected."
        )
    return bands


def _effect_sizes(
    job: Resampling, is_possible: NDArray
) -> tuple[dict[str, tuple[str, ...]], dict[str, dict[str, NDArray]]]:
    """Return the effect sizes that each term has, and their limits by stat and label."""
    plan, sizes, maps = job.plan, {}, defaultdict[str, dict[str, NDArray]](dict)
    chosen = is_possible & [job.record.is_featured(x) or x.role == "intercept" for x in plan.terms]
    limits = size_intervals(job.runner, plan.weights[chosen], job.options.level)
    for j, term in enumerate(compress(plan.terms, chosen)):
        sizes[term.label] = effect_sizes_of(plan, term)
        for size in sizes[term.label]:
            for stat, end in zip(SIZE_LIMIT_STATS[size], ("lower", "upper"), strict=True):
                maps[stat][term.label] = limits[f"{size}_{end}"][j]
    return sizes, maps


def _last_run(record: Record) -> OptionValues:
    return record.bootstrap.options if record.bootstrap else {}


def _notice_impossible(labels: list[str], monitor: Monitor) -> None:
    if labels:
        monitor.notice(
            f"There is no interval for {listing(labels, 3)}. Such a map depends on the "
            "coefficients of single subjects or groups. The bootstrap resamples each of them "
            "whole, so it cannot estimate the error of those coefficients. The terms that are "
            "estimated within subjects are not affected."
        )


def _notice_losses(lost: dict[Term, int], n_boot: int, monitor: Monitor) -> None:
    terms = sorted((x for x in lost if lost[x]), key=lambda x: not x.is_of_interest)
    if counts := [f"{lost[x]:,} for {x.label}" for x in terms]:
        text = (
            "Some resamples lacked the subjects that are needed to estimate a term, so they are "
            f"left out for that term alone. Of the {n_boot:,} resamples, gfmr left out "
            f"{listing(counts, MOST_NAMED)}."
        )
        if max(lost.values()) > MANY_LOST * n_boot:
            text += " Intervals that lose so many resamples are unreliable"
            if terms[0].is_of_interest:
                text += ": merge rare categories, or drop terms."
            else:
                text += ", but no term of interest is affected."
        monitor.notice(text)


BOOTSTRAP = Analysis(_check, _add, _last_run)
