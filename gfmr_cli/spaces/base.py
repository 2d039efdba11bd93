"""What every kind of outcome provides. Nothing outside its own module needs to know more."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import Findings, InputError, count
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.layouts import Layout
from gfmr_cli.tables.wide import Points

MASK, MEAN = "mask", "mean"  # the stems of two files in every results folder

Loader = Callable[[], NDArray]
Select = Callable[[NDArray], NDArray]  # from a mask's numbers to whether each is inside


@dataclass(frozen=True)
class Offer:
    """The outcomes as the user has them: in files, or in a table."""

    files: Sequence[Path] = ()  # One file is a stack of all subjects.
    points: Points | None = None


@dataclass(frozen=True)
class Kind(ABC):
    """A kind of outcome. A subclass's fields are the options that are for it, and not for all."""

    name: ClassVar[str]  # in fit.json
    noun: ClassVar[str]  # what one subject has
    node_nouns: ClassVar[tuple[str, str]] = "node", "nodes"
    extensions: ClassVar[tuple[str, ...]] = ()  # of the files that it reads, in lower case
    base_patterns: ClassVar[tuple[str, ...]] = ()  # globs that find `Space.base_files`

    @abstractmethod
    def takes(self, offer: Offer) -> bool:
        """Whether the outcomes are of this kind, at a glance."""

    @abstractmethod
    def open(self, offer: Offer, findings: Findings, monitor: Monitor) -> Source | None:
        """Check all that headers can show. None if no file is usable, and the findings say why.

        With findings the source cannot be read, but its space still serves for other checks.
        """

    @abstractmethod
    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> Space:
        """The space of a results folder, from its `Space.base_files`."""

    @property
    def drops_zeros(self) -> bool:
        return getattr(self, "zero_is_missing", False)

    def preparation(self) -> list[str]:
        """Sentences for the methods paragraph, on what was done to the values before the fit."""
        return []

    @classmethod
    def count_nodes(cls, number: int) -> str:
        """'1 voxel', '2 vertices'."""
        return count(number, *cls.node_nouns)


class Space(ABC):
    """Where one subject's values live. It gives a graph, and reads and writes maps.

    A map has one value for each node of `inside`, the mask, in C order.
    """

    kind: Kind
    shape: tuple[int, ...]
    suffix: str  # of the files that it writes
    layout: Layout = Layout()
    has_lines = False  # Its graph has straight lines, to take second differences along.
    keeps_constant_nodes = False  # in the default mask
    reserved_labels: tuple[str, ...] = ()  # what no term may be called
    doubt = ""  # why its natural graph may not be the outcomes' own
    edges_per_node = 1.0  # These two are for the estimate of memory.
    values_per_node = 1  # in the files, before any averaging

    @abstractmethod
    def graph(self, inside: NDArray) -> Graph:
        """The natural graph on the nodes inside the mask."""

    def touching(self, inside: NDArray) -> Graph:
        """The edges along which the nodes of a cluster are connected."""
        return self.graph(inside)

    @property
    def neighbours(self) -> str:
        """What the graph joins, for the methods paragraph."""
        return f"neighbouring {self.kind.node_nouns[1]}"

    def read_regions(self, path: Path) -> tuple[NDArray, dict[int, str]]:
        """An atlas's numbers in this space's shape, without time; and the names in its file."""
        raise InputError(
            f"--atlas is for volumes and surfaces, but the input is {self.kind.name}s."
        )

    @abstractmethod
    def read_mask(self, path: Path, select: Select) -> NDArray:
        """A user's mask in this space's shape. `select` gets the numbers as the file has them."""

    @abstractmethod
    def encode(self, values: NDArray) -> bytes:
        """A file's content, from an array of this space's shape."""

    @abstractmethod
    def decode(self, path: Path) -> NDArray:
        """The array in a file that `encode` made."""

    def geometry(self) -> bytes:
        """Whatever, beside its shape, places this space in the world."""
        return b""

    def base_files(self, inside: NDArray, mean: NDArray) -> Iterator[tuple[str, bytes]]:
        """The files that let a results folder be drawn without its inputs."""
        yield MASK + self.suffix, self.encode(inside.astype(np.uint8))
        yield MEAN + self.suffix, self.encode(mean.astype(np.float32))

    def map_files(
        self, inside: NDArray, maps: Mapping[str, NDArray], stat: str, tail: str = ""
    ) -> Iterator[tuple[str, bytes]]:
        """The name and content of each file that holds these maps, which are keyed by label."""
        for label, values in maps.items():
            yield self.map_name(label, stat, tail), self.encode(spread(values, inside))

    def read_map(self, folder: Path, label: str, stat: str) -> NDArray:
        return self.decode(folder / self.map_name(label, stat))

    def map_name(self, label: str, stat: str, tail: str = "") -> str:
        return f"contrast-{label}_stat-{stat}{tail and '_desc-' + tail}_statmap{self.suffix}"


@dataclass(frozen=True)
class Source:
    """The subjects' values, not yet read.

    `loaders(wanted)` yields a function for each wanted subject, which any thread may call, and
    which returns that subject's values flattened in Fortran order, as image files store them.
    """

    space: Space
    names: list[str]
    loaders: Callable[[Sequence[int]], Iterator[Loader]]
    gaps: Mapping[int, str] = field(default_factory=dict)  # where a subject is known to lack values
    are_counts: bool = False  # known to be, before they were transformed


def spread(values: NDArray, inside: NDArray) -> NDArray:
    """A map as a whole array, zero outside the mask."""
    whole = np.zeros(inside.shape, np.int16 if values.dtype.kind == "i" else np.float32)
    whole[inside] = values
    return whole


def without_zeros(values: NDArray) -> NDArray:
    return np.where(values == 0, np.nan, values)


def in_words(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))
