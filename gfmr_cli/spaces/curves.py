"""Curves: a table with one row a curve and one column a time point."""

from __future__ import annotations

import io
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import Findings, InputError, listing
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import MASK, Kind, Offer, Select, Source, Space, spread, without_zeros
from gfmr_cli.spaces.layouts import Line
from gfmr_cli.tables.cells import to_number
from gfmr_cli.tables.text import read_text
from gfmr_cli.tables.wide import NUMBER_IN_NAME, Points
from gfmr_cli.tables.writing import table_bytes

POSITION = "position"


@dataclass(frozen=True)
class Curves(Kind):
    period: int | None
    circular: bool
    transform: str
    window: int
    zero_is_missing: bool

    name, noun, node_nouns = "curve", "curve", ("point", "points")
    base_patterns = "mask.csv", "mean.csv"

    def takes(self, offer: Offer) -> bool:
        return offer.points is not None

    def open(self, offer: Offer, findings: Findings, monitor: Monitor) -> Source:
        points = offer.points
        assert points is not None
        if self.zero_is_missing:
            points = replace(points, values=without_zeros(points.values))
        missing = np.isnan(points.values)
        gaps = {
            int(i): listing(itertools.compress(points.columns, missing[i]), 3)
            for i in np.flatnonzero(missing.any(axis=1))
        }
        values, space = _prepared(points, self), Axis(self, _positions(points.columns))
        with findings.collect():  # The period may not fit.
            space.graph(np.ones(space.shape, bool))
        whole = bool((missing | (points.values == points.values.round())).all())
        return Source(space, points.rows, lambda some: (values[i].copy for i in some), gaps, whole)

    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> Axis:
        return Axis(self, _read_columns(folder / (MASK + suffix))[POSITION])

    def preparation(self) -> list[str]:
        logged = "Curves were transformed by log(1 + x)."
        averaged = f"Curves were averaged over a sliding window of {self.window} points."
        return [logged] * (self.transform == "log1p") + [averaged] * (self.window > 1)


class Axis(Space):
    kind: Curves
    suffix, has_lines, reserved_labels = ".csv", True, (POSITION,)
    keeps_constant_nodes = True  # Leaving a point out would cut the chain there.

    def __init__(self, kind: Curves, positions: NDArray) -> None:
        self.kind, self.positions, self.shape = kind, positions, (len(positions),)
        self.layout = Line(positions)

    def graph(self, inside: NDArray) -> Graph:
        return Graph.chain(len(inside), self.kind.period, self.kind.circular).subgraph(inside)

    def touching(self, inside: NDArray) -> Graph:
        return Graph.chain(len(inside), circular=self.kind.circular).subgraph(inside)

    @property
    def neighbours(self) -> str:
        ends = ", with the ends joined" * self.kind.circular
        periodic = f", and points {self.kind.period} apart" * bool(self.kind.period)
        return f"neighbouring points{ends}{periodic}"

    def read_mask(self, path: Path, select: Select) -> NDArray:
        """One 0 or 1 a point, in a row or a column; or a mask.csv from earlier results."""
        text = read_text(path)
        words = text.replace(",", " ").split()
        words = words[3::2] if text.startswith(POSITION) else words
        values = [to_number(word) for word in words]
        if None in values or len(values) != self.shape[0]:
            raise InputError(f"The mask {path} must hold {self.shape[0]} numbers, one a point.")
        return select(np.array(values))

    def encode(self, values: NDArray) -> bytes:
        return self._table({"value": values})

    def decode(self, path: Path) -> NDArray:
        return _read_columns(path)["value"]

    def geometry(self) -> bytes:
        return self.positions.tobytes()

    def map_files(
        self, inside: NDArray, maps: Mapping[str, NDArray], stat: str, tail: str = ""
    ) -> Iterator[tuple[str, bytes]]:
        columns = {label: spread(values, inside) for label, values in maps.items()}
        yield self.map_name("", stat, tail), self._table(columns)

    def read_map(self, folder: Path, label: str, stat: str) -> NDArray:
        return _read_columns(folder / self.map_name(label, stat))[label]

    def map_name(self, label: str, stat: str, tail: str = "") -> str:
        part = tail or ("" if stat == "effect" else stat)
        return f"coefficients{part and '_' + part}.csv"

    def _table(self, columns: Mapping[str, NDArray]) -> bytes:
        positions = [int(x) if x.is_integer() else x for x in self.positions.tolist()]
        return table_bytes(
            [POSITION, *columns], zip(positions, *columns.values(), strict=True), ","
        )


def _read_columns(path: Path) -> dict[str, NDArray]:
    """A table that `Axis` wrote."""
    header, _, body = read_text(path).partition("\n")
    values = np.loadtxt(io.StringIO(body), delimiter=",", ndmin=2)
    return dict(zip(header.strip().split(","), values.T, strict=True))


def _positions(times: list[str]) -> NDArray:
    """The number in each column's name if those rise, else 1, 2, 3…"""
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


def _prepared(points: Points, kind: Curves) -> NDArray:
    values = points.values
    if kind.transform == "log1p":
        if low := np.flatnonzero((values <= -1).any(axis=1)).tolist():
            culprits = listing(points.rows[i] for i in low)
            raise InputError(f"log1p needs values above -1, unlike some in {culprits}.")
        values = np.log1p(values)
    width, length = kind.window, values.shape[1]
    if width > length:
        raise InputError(f"--window {width} is longer than the curves, which have {length} points.")
    if width == 1:
        return values

    def window_sums(curves: NDArray) -> NDArray:
        reach = (0, 0), (width // 2 + 1, (width - 1) // 2)
        padded = np.pad(curves, reach, "wrap") if kind.circular else np.pad(curves, reach)
        running = np.cumsum(padded, axis=1)
        return running[:, width:] - running[:, :-width]

    return window_sums(values) / window_sums(np.ones((1, length)))
