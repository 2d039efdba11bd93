"""Bootstrap intervals, added to a results folder."""

from __future__ import annotations

from collections.abc import Iterator

from gfmr_cli.inference.intervals import bootstrap_intervals, refit_lam, require_enough
from gfmr_cli.options import Options
from gfmr_cli.results.folder import Record
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows.planning import Plan
from gfmr_cli.workflows.report import add_report, report_files
from gfmr_cli.workflows.resampling import open_resampling

ENTRY = "bootstrap"  # in fit.json
MANY_LOST = 0.05  # of the replicates


def check_bootstrap(plan: Plan, options: Options) -> str:
    """What will be done, or a refusal."""
    groups = plan.covariates.groups(len(plan.subjects))
    require_enough(plan.design.basis, groups, plan.weights[[x.is_of_interest for x in plan.terms]])
    units = "subjects" if groups.max() + 1 == len(groups) else "groups"
    return f"Bootstrap: {options.n_boot:,} resamples of {groups.max() + 1:,} {units}."


def run_bootstrap(options: Options, monitor: Monitor) -> Record:
    with open_resampling(options, monitor, check_bootstrap) as job:
        plan, record, study = job.plan, job.record, job.runner.study
        settings = {"seed": options.seed, "interval": options.interval}
        job.require_same(ENTRY, settings, record.get(ENTRY, {}).get("options"))
        lam = refit_lam(study, record["lam"], options.interval)
        subject = {**settings, "lam": lam, "labels": plan.labels}
        width = len(plan.terms) * study.graph.n_nodes
        with job.checkpoint(ENTRY, options.n_boot, width, subject) as checkpoint:
            intervals = bootstrap_intervals(
                job.runner,
                checkpoint,
                plan.weights,
                lam,
                n_boot=options.n_boot,
                level=options.level,
                interval=options.interval,
            )
        lost = dict(zip(plan.labels, intervals.n_lost.tolist(), strict=True))
        record[ENTRY] = {"options": job.own_options("Bootstrap"), "lam": lam, "n_lost": lost}

        def files() -> Iterator[tuple[str, bytes]]:
            maps = {"cilower": intervals.lower, "ciupper": intervals.upper, "se": intervals.se}
            for stat, values in maps.items():
                by_label = dict(zip(plan.labels, values, strict=True))
                yield from plan.space.map_files(job.reading.inside, by_label, stat)

        job.results.add(files(), record, drop=report_files(record))
        if options.n_boot * (1 - options.level) < 2:
            monitor.notice(f"--n-boot {options.n_boot} is too few for a reliable interval.")
        _notice_losses(lost, options.n_boot, monitor)
        add_report(job.results, record, options, monitor)
        return record


def _notice_losses(lost: dict[str, int], n_boot: int, monitor: Monitor) -> None:
    if counts := [f"{label} {n:,}" for label, n in lost.items() if n]:
        text = (
            "Some resamples lacked the subjects that a term needs, and are left out for that term "
            f"alone. Of {n_boot:,}: {', '.join(counts)}."
        )
        if max(lost.values()) > MANY_LOST * n_boot:
            text += " Such intervals are unreliable: merge rare categories, or drop terms."
        monitor.notice(text)
