"""What volumes, curves and surfaces have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.graph import Graph
from gfmr_cli.options import Options

Loader = Callable[[], NDArray]


class Space(ABC):
    """Where one subject's values live. It gives a graph, and reads and writes maps.

    A map has one value for each node of `inside`, the mask, in C order.
    """

    kind: ClassVar[str]
    noun: ClassVar[str]  # what a node is called
    shape: tuple[int, ...]
    suffix: str

    @abstractmethod
    def graph(self, inside: NDArray, options: Options) -> Graph:
        """The natural graph on the nodes inside the mask."""

    @abstractmethod
    def read_mask(self, path: Path) -> NDArray:
        """A user's mask, as numbers of this space's shape."""

    @abstractmethod
    def encode(self, values: NDArray) -> bytes:
        """A file's content, from an array of this space's shape."""

    @abstractmethod
    def decode(self, path: Path) -> NDArray:
        """The array in a file that `encode` made."""

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "shape": list(self.shape), "suffix": self.suffix}

    def geometry(self) -> bytes:
        """Whatever, beside its shape, places this space in the world."""
        return b""

    def base_files(self, inside: NDArray, mean: NDArray) -> Iterator[tuple[str, bytes]]:
        """The files that let a results folder be drawn without its inputs."""
        yield "mask" + self.suffix, self.encode(inside.astype(np.uint8))
        yield "mean" + self.suffix, self.encode(mean.astype(np.float32))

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


def spread(values: NDArray, inside: NDArray) -> NDArray:
    """A map as a whole array, zero outside the mask."""
    whole = np.zeros(inside.shape, np.int16 if values.dtype.kind == "i" else np.float32)
    whole[inside] = values
    return whole


def in_words(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))
