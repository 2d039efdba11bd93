"""Curves as outcomes, from a wide table (a row a curve, a column a point) or from a long one."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, listing
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces import base
from gfmr_cli.spaces.base import MaskRule, OutcomeInput, OutcomeKind, Regions, Source
from gfmr_cli.spaces.curve.preprocessing import log_transform, moving_average
from gfmr_cli.spaces.curve.table_space import (
    TableSpace,
    read_columns,
    table_source,
    with_missing_values,
)
from gfmr_cli.spaces.layout import Line
from gfmr_cli.tables.cells import to_number
from gfmr_cli.tables.outcomes.wide import NUMBER_IN_NAME
from gfmr_cli.tables.text import first_bytes, read_text
from gfmr_cli.tables.writing import unescape

SERIES, POSITION = "series", "position"


@dataclass(frozen=True)
class Curves(OutcomeKind):
    period: int | None
    circular: bool
    transform: str
    window: int
    zero_is_missing: bool

    name, noun, node_nouns = "curve", "curve", ("point", "points")
    base_patterns = "mask.csv", "mean.csv", "count.csv"

    def accepts(self, outcomes: OutcomeInput) -> bool:
        return outcomes.points is not None

    def open(self, outcomes: OutcomeInput, errors: InputErrors, monitor: Monitor) -> Source:
        assert outcomes.points is not None
        points = with_missing_values(outcomes.points, self, monitor)
        positions = _positions(points.columns) if points.positions is None else points.positions
        space = CurveSpace(self, positions, points.series)
        values = log_transform(points) if self.transform == "log1p" else points.values
        if self.window > 1:
            parts = (values[:, run] for run in space.layout.runs)
            values = np.hstack([moving_average(x, self.window, self.circular) for x in parts])
        with errors.collect():  # The period may not fit.
            space.graph(np.ones(space.shape, bool))
        return table_source(space, points, values)

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> CurveSpace:
        columns = read_columns(folder / (base.MASK + suffix))
        series = columns[SERIES] if next(iter(columns)) == SERIES else None
        return CurveSpace(self, np.array(columns[POSITION], float), series)

    def preprocessing_sentences(self) -> list[str]:
        logged = "Curves were transformed by log(1 + x)."
        averaged = f"Curves were averaged over a sliding window of {self.window} points."
        return [logged] * (self.transform == "log1p") + [averaged] * (self.window > 1)


class CurveSpace(TableSpace):
    kind: Curves
    layout: Line
    has_lines = True
    keeps_constant_nodes = True  # Leaving a point out would cut the chain there.

    def __init__(
        self, kind: Curves, positions: NDArray, series: Sequence[str] | None = None
    ) -> None:
        self.kind, self.positions, self.shape = kind, positions, (len(positions),)
        self.layout = Line(positions, series)
        plain = [int(x) if x.is_integer() else x for x in positions.tolist()]
        self.places = {SERIES: series, POSITION: plain} if series else {POSITION: plain}
        self.reserved_labels = tuple(self.places)

    def graph(self, inside: NDArray) -> Graph:
        return self._chains(self.kind.period).subgraph(inside)

    def _chains(self, period: int | None) -> Graph:
        lengths = (run.stop - run.start for run in self.layout.runs)
        return Graph.side_by_side([Graph.chain(x, period, self.kind.circular) for x in lengths])

    def cluster_graph(self, inside: NDArray) -> Graph:
        return self._chains(None).subgraph(inside)

    @property
    def neighbours_text(self) -> str:
        ends = ", with the ends joined" * self.kind.circular
        periodic = f", and points {self.kind.period} apart" * bool(self.kind.period)
        return f"neighbouring points{' of one series' * bool(self.layout.series)}{ends}{periodic}"

    def read_mask(self, path: Path, select: MaskRule) -> NDArray:
        """Read a 0 or 1 for each point, in a row or a column, or an earlier fit's mask.csv."""
        text = read_text(path)
        if self.layout.series and _is_labelled(text):
            return select(self._read_labelled_mask(path, text))
        words = text.replace(",", " ").split()
        if text.startswith((POSITION, SERIES)):
            words = [line.rpartition(",")[2] for line in text.splitlines()[1:] if line.strip()]
        values = [to_number(word) for word in words]
        if None in values or len(values) != self.shape[0]:
            raise InputError(
                f"The mask {path} must hold {self.shape[0]} numbers, one for each point.\n"
                "You can copy a fit's mask.csv, and put 0 at the points to leave out."
            )
        return select(np.array(values))

    def read_regions(self, path: Path) -> Regions:
        """Read a region's number for each point, from a file that is laid out as a mask is."""
        return self.read_mask(path, np.nan_to_num), {}

    def _read_labelled_mask(self, path: Path, text: str) -> NDArray:
        """Read a mask with rows of series, position and value. Unlisted points are outside it."""
        rows = [row for row in list(csv.reader(io.StringIO(text)))[1:] if row]
        if any(len(row) != 3 or None in map(to_number, row[1:]) for row in rows):
            raise InputError(
                f"Each row of the mask {path} must hold a series and two numbers: a position and "
                "the mask's value."
            )
        given = {(unescape(x), to_number(at)): to_number(value) for x, at, value in rows}
        places = zip(self.layout.series or (), self.positions.tolist(), strict=True)
        return np.array([given.get(place, 0) for place in places], float)

    def order_warning(self, path: Path) -> str:
        series = list(dict.fromkeys(self.layout.series or ()))
        if len(series) < 2 or _is_labelled(first_bytes(path, 100).decode("utf-8-sig", "replace")):
            return ""
        return (
            f"{path.name} does not name the series, so it is matched to the points by order. The "
            "series are taken in the order in which they first appear in the table: "
            f"{listing(series, 3)}."
        )

    def geometry(self) -> bytes:
        return self.positions.tobytes() + "\0".join(self.layout.series or ()).encode()


def _is_labelled(text: str) -> bool:
    return text.replace('"', "").startswith(f"{SERIES},{POSITION},")


def _positions(times: list[str]) -> NDArray:
    """Return the number in each column's name if those numbers increase, else 1, 2, 3…"""
    found = [NUMBER_IN_NAME.findall(name) for name in times]
    if all(len(numbers) == 1 for numbers in found):
        positions = np.array([numbers[0].replace(",", ".") for numbers in found], float)
        if (np.diff(positions) > 0).all():
            return positions
        if times == sorted(times):
            raise InputError(
                f"The time points are sorted as text, not by time: {listing(times, 4)}.\n"
                "Put the columns in order of time."
            )
    return np.arange(1.0, len(times) + 1)
