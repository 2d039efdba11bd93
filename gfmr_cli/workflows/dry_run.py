"""What a run would do, from the headers alone."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from gfmr_cli.errors import count
from gfmr_cli.intake.columns.roles import ColumnRole, Role
from gfmr_cli.options import Options
from gfmr_cli.results.folder import ResultsFolder
from gfmr_cli.runtime.limits import format_bytes
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import shape_text
from gfmr_cli.workflows.fit import checked_plan
from gfmr_cli.workflows.planning import memory_needed
from gfmr_cli.workflows.record import design_rows
from gfmr_cli.workflows.resampling.analysis import Analysis
from gfmr_cli.workflows.resuming import earlier_record, recorded_roles


def describe_plan(options: Options, monitor: Monitor, analysis: Analysis | None = None) -> str:
    """Return the text of a dry run. `analysis` is what would follow the fit."""
    results = ResultsFolder(options.out)
    record = earlier_record(results, options.force) if analysis else None
    plan, _ = checked_plan(options, results, monitor, recorded_roles(record, options))
    if results.own_files() and not (options.force or analysis):
        monitor.notice(
            f"{options.out} already holds results. If they are from other inputs or options, this "
            "fit will need --force to replace them."
        )
    lines = _roles(plan.table.title if plan.table else None, plan.roles.columns)
    lines += _roles(options.curves or options.regions, plan.roles.curve_columns)
    header, rows = design_rows(plan, absolute=False)
    lines += [f"Pairing and design, by {plan.roles.paired_by}", *_aligned([header, *rows]), ""]
    lines += [f"Formula: {plan.covariates.formula.text}"]
    meanings = plan.meanings
    lines += _aligned([[x.label, x.role, x.name, meanings[x.label]] for x in plan.terms])
    lines += [f"  Reference of {name}: {level}" for name, level in plan.design.references.items()]
    for x in plan.random.factors[::-1] if plan.random else ():
        lines += [f"  Random effects of {x.name} ({x.n_levels:,} levels): {', '.join(x.effects)}"]
    lines += ["", f"Left out: {len(plan.excluded) or 'none'}"]
    lines += _aligned([[exclusion.subject, exclusion.reason] for exclusion in plan.excluded])
    space, mask = plan.space, plan.domain.mask
    noun = space.kind.noun if space.kind.plural else space.kind.name
    people = plan.covariates.grouping.n_people
    masked = "" if mask is None else f", {int(mask.sum()):,} in the mask"
    lines += [
        "",
        f"{count(len(rows), 'subject' if plan.covariates.group_names is None else 'scan')}"
        f"{f' of {people:,} subjects' if people else ''}; "
        f"each a {noun} of {shape_text(space.shape)} values{masked}.",
        f"Memory: about {format_bytes(memory_needed(plan, options))} at most.",
    ]
    if analysis:
        lines.append(analysis.dry_run(record, plan, options))
    return "\n".join(lines)


def _roles(file: Path | str | None, columns: Sequence[ColumnRole]) -> list[str]:
    """Return a line for each column, but one for a whole run of points."""
    rows = []
    for (role, reason), run in itertools.groupby(columns, lambda x: (x.role, x.reason)):
        names = [column.name or "(unnamed)" for column in run]
        if role is Role.POINT and len(names) > 2:
            names = [f"{names[0]} to {names[-1]} ({len(names):,})"]
        rows += [[name, role, reason] for name in names]
    return [f"Columns of {file}", *_aligned(rows), ""] if rows else []


def _aligned(rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [[f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
