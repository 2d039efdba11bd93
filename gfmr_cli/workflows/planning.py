"""Everything that can be known and checked before the long read."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.contrasts import parse_contrasts
from gfmr_cli.design.matrix import Design, Term, build_design
from gfmr_cli.errors import Findings, InputError, count, listing
from gfmr_cli.graph import Graph
from gfmr_cli.intake.covariates import Covariates, read_covariates
from gfmr_cli.intake.roster import Exclusion, Subject, enrol
from gfmr_cli.options import Options, flag
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Source, Space
from gfmr_cli.spaces.curves import POSITION
from gfmr_cli.spaces.edges import read_edges
from gfmr_cli.tables.reading import Table, read_table

# Options that only some kinds of outcome can use.
_ONLY_FOR = {
    "downsample": "volume",
    "connectivity": "volume",
    "mesh": "surface",
    "period": "curve",
    "circular": "curve",
    "transform": "curve",
    "window": "curve",
}


@dataclass(frozen=True, eq=False)
class Plan:
    source: Source
    table: Table | None
    paired_by: str
    subjects: list[Subject]
    excluded: list[Exclusion]
    covariates: Covariates
    design: Design
    terms: list[Term]  # the design's, then the contrasts
    weights: NDArray  # terms × design columns
    mask: NDArray | None
    edges: Graph | None  # on all nodes, before the mask

    @property
    def space(self) -> Space:
        return self.source.space

    @property
    def labels(self) -> list[str]:
        return [term.label for term in self.terms]


def make_plan(options: Options, monitor: Monitor) -> Plan:
    """Check all that is independent, and report every fault together."""
    _check_combination(options)
    findings, table = Findings(), None
    if options.covariates:
        with findings.collect():
            table = read_table(options.covariates, options.encoding, monitor)
    table_failed = bool(findings.messages)
    roster = enrol(table, options, findings, monitor)
    mask = edges = None
    if roster.source:
        space = roster.source.space
        with findings.collect():
            _check_kind(space, options)
        with findings.collect():
            mask = _read_mask(space, options)
        if options.edges:
            with findings.collect():
                edges = read_edges(options.edges, math.prod(space.shape), options.encoding, monitor)
    covariates = (
        None if table_failed else read_covariates(table, roster, options, findings, monitor)
    )
    if covariates:
        with findings.collect():
            reserved = ["image", *[POSITION] * bool(options.curves)]
            names = [subject.name for subject in roster.subjects]
            design = build_design(
                covariates.formula,
                covariates.confounds,
                options.center,
                covariates.data,
                names,
                reserved,
            )
            contrasts, weights = parse_contrasts(options.contrast, design.terms, reserved)
        dropped = [x.reason for x in roster.excluded if x.reason.startswith("missing")]
        if dropped and findings.messages:
            usual = max(dropped, key=dropped.count)
            findings.add(f"--drop-missing left out {len(dropped):,} first, most often as {usual}.")
    findings.raise_any()
    assert roster.source and covariates
    how = roster.pairing
    return Plan(
        roster.source,
        table,
        f"{how.how} (column '{how.column}')" if how and how.column else "order",
        roster.subjects,
        roster.excluded,
        covariates,
        design,
        [*design.terms, *contrasts],
        np.vstack([np.eye(len(design.terms)), weights]),
        mask,
        edges,
    )


def _check_combination(options: Options) -> None:
    if options.images and options.curves:
        raise InputError("Give --images or --curves, not both.")
    if not (options.images or options.curves or options.covariates):
        raise InputError("Give --images or --curves, and --covariates. See --help for examples.")
    if not options.covariates and (options.formula or "").strip() != "1":
        raise InputError("Give --covariates, or --formula 1 for the mean alone.")
    if options.edges_mode == "replace" and not options.edges:
        raise InputError("--edges-mode replace needs --edges.")


def _check_kind(space: Space, options: Options) -> None:
    misplaced = [
        f"{flag(name)} is for {kind}s"
        for name, kind in _ONLY_FOR.items()
        if kind != space.kind and getattr(options, name) != getattr(Options, name)
    ]
    if misplaced:
        raise InputError(f"{listing(misplaced)}, but the input is {space.kind}s.")
    if options.order == 2 and (space.kind == "surface" or options.edges_mode == "replace"):
        raise InputError(
            "--order 2 needs curves or a grid: a mesh or a list of edges has no straight lines to "
            "take second differences along.\nUse --order 1."
        )
    if space.kind == "curve":
        space.graph(np.ones(space.shape, bool), options)


def _read_mask(space: Space, options: Options) -> NDArray | None:
    if options.mask is None:
        return None
    values = space.read_mask(options.mask)
    inside = np.isfinite(values) & (values != 0)
    if not inside.any():
        raise InputError(
            f"The mask {options.mask} is empty: none of {count(inside.size, 'value')} is set."
        )
    return inside
