"""What a run would do, from the headers alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from gfmr_cli.errors import count
from gfmr_cli.intake.reading import memory_needed
from gfmr_cli.options import Options
from gfmr_cli.results.folder import Results
from gfmr_cli.runtime.limits import in_bytes
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import in_words
from gfmr_cli.workflows.fit import checked_plan
from gfmr_cli.workflows.planning import Plan
from gfmr_cli.workflows.record import design_rows
from gfmr_cli.workflows.resampling import rehearse


def describe_plan(
    options: Options, monitor: Monitor, inference: Callable[[Plan, Options], str] | None = None
) -> str:
    """`inference` checks and describes what would follow the fit."""
    results = Results(options.out)
    plan = checked_plan(options, results, monitor)
    if results.own_files() and not (options.force or inference):
        monitor.notice(f"{options.out} already holds results; replacing them takes --force.")
    header, rows = design_rows(plan, absolute=False)
    lines = [f"Pairing and design, by {plan.paired_by}", *_aligned([header, *rows]), ""]
    lines += [f"Formula: {plan.covariates.formula.text}"]
    lines += _aligned([[term.label, term.role, term.name] for term in plan.terms])
    lines += [f"  Reference of {name}: {level}" for name, level in plan.design.references.items()]
    lines += ["", f"Left out: {len(plan.excluded) or 'none'}"]
    lines += _aligned([[exclusion.subject, exclusion.reason] for exclusion in plan.excluded])
    masked = "" if plan.mask is None else f", {int(plan.mask.sum()):,} in the mask"
    lines += [
        "",
        f"{count(len(rows), 'subject')}; each a {plan.space.kind} of {in_words(plan.space.shape)}"
        f" values{masked}.",
        f"Memory: about {in_bytes(memory_needed(plan, options))} at most.",
    ]
    if inference:
        rehearse(plan, options)
        lines.append(inference(plan, options))
    return "\n".join(lines)


def _aligned(rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [[f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
