"""What curves and regions share: their values come from a table, and their maps go into one."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import count, listing
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.base import Intent, Intents, OutcomeKind, SingleFileSpace, Source, unmask
from gfmr_cli.tables.outcomes.wide import CurveValues
from gfmr_cli.tables.text import read_text
from gfmr_cli.tables.writing import table_bytes, unescape


class TableSpace(SingleFileSpace):
    """A space whose files have a row for each node. One file holds the maps of all terms."""

    suffix = ".csv"
    places: Mapping[str, Sequence[object]]  # the first columns, which say what each row is

    def encode(self, values: NDArray, intent: Intent | None = None) -> bytes:
        return self._table({"value": values})

    def decode(self, path: Path) -> NDArray:
        return np.array(read_columns(path)["value"], float)

    def load(self, path: Path) -> Any:
        import pandas as pd

        columns = (x for x in read_columns(path).items() if x[0] not in self.places)
        return pd.DataFrame({**self.places, **{name: np.array(x, float) for name, x in columns}})

    def load_map(self, folder: Path, label: str, stat: str, tail: str = "") -> Any:
        return super().load_map(folder, label, stat, tail)[[*self.places, label]]

    def map_files(
        self,
        inside: NDArray,
        maps: Mapping[str, NDArray],
        stat: str,
        tail: str = "",
        intents: Intents | None = None,
    ) -> Iterator[tuple[str, bytes]]:
        columns = {label: unmask(values, inside) for label, values in maps.items()}
        yield self.map_name("", stat, tail), self._table(columns)

    def added_map_files(
        self, folder: Path, inside: NDArray, maps: Mapping[str, NDArray], stat: str, tail: str = ""
    ) -> Iterator[tuple[str, bytes]]:
        file = folder / self.map_name("", stat, tail)
        stored = read_columns(file) if file.is_file() else {}
        kept = {x: list(map(_number, stored[x])) for x in stored if x not in self.places}
        columns = {label: unmask(values, inside) for label, values in maps.items()}
        yield file.name, self._table(kept | columns)

    def read_map(self, folder: Path, label: str, stat: str) -> NDArray:
        return np.array(read_columns(folder / self.map_name(label, stat))[label], float)

    def map_name(self, label: str, stat: str, tail: str = "") -> str:
        return "_".join(filter(None, ["coefficients", stat * (stat != "effect"), tail])) + ".csv"

    def _table(self, columns: Mapping[str, Iterable[object]]) -> bytes:
        rows = zip(*self.places.values(), *columns.values(), strict=True)
        return table_bytes([*self.places, *columns], rows, ",")


def _number(cell: str) -> float:
    """Read a cell so that it is written again as it was."""
    return int(cell) if cell.lstrip("-").isdecimal() else float(cell)


def read_columns(path: Path) -> dict[str, list[str]]:
    """Read a table that a `TableSpace` wrote, as text."""
    rows = csv.reader(io.StringIO(read_text(path)))
    return {name: list(map(unescape, cells)) for name, *cells in zip(*rows, strict=True)}


def with_missing_values(table: CurveValues, kind: OutcomeKind, monitor: Monitor) -> CurveValues:
    """Return the table with NaN for each infinite value, and for each zero if those are missing."""
    values = kind.mark_missing(table.values)
    if len(infinite := np.argwhere(np.isinf(values))):
        where = listing((f"{table.rows[i]} at {table.columns[j]}" for i, j in infinite), 3)
        monitor.notice(
            f"Infinite values are treated as missing: {count(len(infinite), 'value')} ({where})."
        )
        values = np.where(np.isinf(values), np.nan, values)
    return replace(table, values=values)


def table_source(space: TableSpace, table: CurveValues, prepared: NDArray) -> Source:
    """Return the scans of a table. `prepared` holds its values after any preprocessing."""
    missing = np.isnan(table.values)
    missing_at = {
        int(i): listing(itertools.compress(table.columns, missing[i]), 3)
        for i in np.flatnonzero(missing.any(axis=1))
    }
    are_counts = all(np.array_equal(x, x.round(), equal_nan=True) for x in table.values)
    return Source(
        space, table.rows, lambda rows: (prepared[i].copy for i in rows), missing_at, are_counts
    )
