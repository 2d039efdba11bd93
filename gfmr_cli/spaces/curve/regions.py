"""Measures of named regions as outcomes, as FreeSurfer, ENIGMA and ABCD tabulate them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, listing, nearest
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces import base
from gfmr_cli.spaces.base import MaskRule, OutcomeInput, OutcomeKind, Source
from gfmr_cli.spaces.curve.preprocessing import log_transform
from gfmr_cli.spaces.curve.table_space import (
    TableSpace,
    read_columns,
    table_source,
    with_missing_values,
)
from gfmr_cli.spaces.layout import NamedRegions
from gfmr_cli.tables.cells import to_number
from gfmr_cli.tables.reading import clean_text, read_table
from gfmr_cli.tables.text import read_text
from gfmr_cli.tables.writing import unescape

REGION = "region"


@dataclass(frozen=True)
class RegionTables(OutcomeKind):
    transform: str
    zero_is_missing: bool

    name = plural = "regions"
    noun, node_nouns = "scan", ("region", "regions")
    base_patterns = tuple(f"{stem}.csv" for stem in (*base.STEMS, base.RESIDUAL_SD))

    def accepts(self, outcomes: OutcomeInput) -> bool:
        return outcomes.regions is not None

    def open(self, outcomes: OutcomeInput, errors: InputErrors, monitor: Monitor) -> Source:
        """In a long table each region is a series of one point."""
        assert outcomes.regions is not None
        names = outcomes.regions.series or outcomes.regions.columns
        if repeated := [name for name, n in Counter(names).items() if n > 1]:
            raise InputError(
                f"Several regions have the same name: {listing(repeated)}.\n"
                "Give each region a name of its own, for example by adding its hemisphere."
            )
        table = with_missing_values(replace(outcomes.regions, columns=names), self, monitor)
        values = log_transform(table) if self.transform == "log1p" else table.values
        return table_source(RegionSpace(self, names), table, values)

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> RegionSpace:
        return RegionSpace(self, read_columns(folder / (base.MASK + suffix))[REGION])

    def preprocessing_sentences(self) -> list[str]:
        return ["The values were transformed by log(1 + x)."] * (self.transform == "log1p")


class RegionSpace(TableSpace):
    """Regions have no neighbours, except those that the user lists."""

    layout: NamedRegions
    reserved_labels = (REGION,)
    has_own_scales = stores_edges = True

    def __init__(self, kind: RegionTables, names: Sequence[str]) -> None:
        self.kind, self.shape = kind, (len(names),)
        self.layout, self.places = NamedRegions(names), {REGION: names}

    def graph(self, inside: NDArray) -> Graph:
        return Graph.from_edges([], int(inside.sum()))

    @property
    def neighbours_text(self) -> str:
        return ""

    @property
    def node_names(self) -> Mapping[str, int]:
        return {name: i for i, name in enumerate(self.layout.names)}

    def geometry(self) -> bytes:
        return "\0".join(self.layout.names).encode()

    def read_mask(self, path: Path, select: MaskRule) -> NDArray:
        """Read the regions' names, one on each line; or a table like a fit's mask.csv."""
        lines = [clean_text(line) for line in read_text(path).splitlines() if line.strip()]
        given: Mapping[str, float | None] = {x.strip('"'): 1 for x in lines if x != REGION}
        if lines and re.match(rf'"?{REGION}"?[,;\t]', lines[0]):
            given = {unescape(row[0]): to_number(row[1]) for row in read_table(path).rows}
        known = self.node_names
        for name, value in given.items():
            if name not in known:
                raise InputError(
                    f"The mask {path} must list regions by name, but has '{name:.80}'. "
                    + nearest(name, known)
                )
            if value is None:
                raise InputError(f"The mask {path} has no number for {name}.")
        return select(np.array([given.get(name, 0) for name in known], float))
