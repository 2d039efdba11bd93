"""The interfaces that every kind of outcome implements, and all that other packages know of it.

An `OutcomeKind` opens the user's input as a `Source` of scans, which lie in a `Space`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, count
from gfmr_cli.graph import Graph
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.layout import Layout
from gfmr_cli.tables.outcomes.wide import CurveValues

MASK, MEAN = "mask", "mean"  # the stems of two files in every results folder
COUNT = "count"  # the stem of the map of how many scans have each node, if that may vary
STEMS = MASK, MEAN, COUNT
BLANK = "blank"  # the stem of the scan that stands for a space in a store
RESIDUAL_SD = "residual_sd"  # the stem of a map that a space with `has_own_scales` stores
EDGES = "graph_edges.tsv"  # the fit's graph, where the space alone does not give it

Loader = Callable[[], NDArray]
MaskRule = Callable[[NDArray], NDArray]  # from a mask's values to whether each is inside
Regions = tuple[NDArray, dict[int, str]]  # an atlas's numbers, and the names in its file


@dataclass(frozen=True)
class Intent:
    """The null distribution of a map's statistic, as NIfTI and GIFTI headers state it."""

    code: str  # such as NIFTI_INTENT_TTEST
    df: tuple[int, ...] = ()


Intents = Mapping[str, Intent]  # by label


@dataclass(frozen=True)
class OutcomeInput:
    """The outcomes as the user has them: in files, or in a table."""

    files: Sequence[Path] = ()  # A single file is a stack of all scans.
    points: CurveValues | None = None
    partners: Mapping[Path, Path] = field(default_factory=dict)  # each file's other hemisphere
    regions: CurveValues | None = None  # Its columns are named regions, in no order.


@dataclass(frozen=True)
class OutcomeKind(ABC):
    """A kind of outcome, such as volumes. A subclass's fields are the options specific to it."""

    name: ClassVar[str]  # in fit.json
    plural: ClassVar[str] = ""  # for messages, if not the name with an s
    noun: ClassVar[str]  # what one scan is called
    node_nouns: ClassVar[tuple[str, str]] = "node", "nodes"
    extensions: ClassVar[tuple[str, ...]] = ()  # of the files that it reads, in lower case
    has_two_files: ClassVar[bool] = False  # for each scan
    base_patterns: ClassVar[tuple[str, ...]] = ()  # globs that find `Space.base_files`

    @abstractmethod
    def accepts(self, outcomes: OutcomeInput) -> bool:
        """Return whether the outcomes are of this kind, by a quick look at the input."""

    @abstractmethod
    def open(self, outcomes: OutcomeInput, errors: InputErrors, monitor: Monitor) -> Source | None:
        """Check the files' headers, and return the scans without reading their values.

        Problems are added to `errors`. If there are any, the source cannot be read, but its space
        still serves for other checks. The result is None if no file is usable.
        """

    @abstractmethod
    def restore(self, folder: Path, shape: tuple[int, ...], suffix: str) -> Space:
        """Rebuild the space of a results folder from its `Space.base_files`."""

    def pair_up(self, files: Sequence[Path]) -> dict[Path, Path | None]:
        """Map each scan's first file to its second, or to None if it has only one."""
        return dict.fromkeys(files)

    @classmethod
    def plural_name(cls) -> str:
        """Return the plural name that messages use for this kind."""
        return cls.plural or f"{cls.name}s"

    @property
    def drops_zeros(self) -> bool:
        return getattr(self, "zero_is_missing", False)

    def mark_missing(self, values: NDArray) -> NDArray:
        """Return the values with NaN for each zero, if zeros are missing values."""
        return np.where(values == 0, np.nan, values) if self.drops_zeros else values

    def preprocessing_sentences(self) -> list[str]:
        """Return sentences for the methods paragraph on how the values were preprocessed."""
        return []

    @classmethod
    def count_nodes(cls, number: int) -> str:
        """Return a number of nodes with its noun, such as '1 voxel' or '2 vertices'."""
        return count(number, *cls.node_nouns)


class Space(ABC):
    """The nodes at which a scan has values. It builds their graph, and reads and writes maps.

    `inside` is always the mask, a boolean array of the space's shape. A map has one value for each
    node of the mask, in C order.
    """

    kind: OutcomeKind
    shape: tuple[int, ...]
    suffix: str  # of the files that it writes
    layout: Layout = Layout()
    subcortex: NDArray | None = None  # a mask of the voxels, in a space that may have vertices too
    has_lines = False  # Its graph has straight lines, to take second differences along.
    keeps_constant_nodes = False  # in the default mask
    has_own_scales = False  # Its nodes may differ greatly in scale, as the volumes of regions do.
    reserved_labels: tuple[str, ...] = ()  # labels that no term may have
    graph_warning = ""  # a warning, if the default graph may be the wrong one for these files
    graph_notice = ""  # a notice, if an option would suit the default graph better to these files
    needs_edges = ""  # the error to give without --edges, if there is no default graph
    stores_edges = False  # The fit's graph is saved with the results, and defines the clusters.
    edges_per_node = 1.0  # This and the next are for the memory estimate.
    values_per_node = 1  # in the files, before any downsampling

    @abstractmethod
    def graph(self, inside: NDArray) -> Graph:
        """Return the default graph on the nodes inside the mask."""

    def mask_notice(self, inside: NDArray) -> str:
        """Return a notice if the default graph suits this mask badly, else ""."""
        return ""

    def cluster_graph(self, inside: NDArray) -> Graph:
        """Return the graph that says which nodes are adjacent, for forming clusters."""
        return self.graph(inside)

    @property
    def neighbours_text(self) -> str:
        """A phrase for the methods paragraph that says what the graph joins."""
        return f"neighbouring {self.kind.node_nouns[1]}"

    @property
    def node_names(self) -> Sequence[str] | Mapping[str, int]:
        """The names that a table of edges may use in place of node numbers; see `read_edges`."""
        return ()

    def order_warning(self, path: Path) -> str:
        """Return a notice if a mask or edge table may order the nodes differently, else ""."""
        return ""

    @abstractmethod
    def by_side(self, paths: Sequence[Path], option: str) -> list[tuple[SingleFileSpace, Path]]:
        """Pair each part of the space, such as a hemisphere, with its mask or atlas file.

        The parts are in the order of the nodes. `option` is the flag that errors name.
        """

    def read_roi(self, paths: Sequence[Path], select: MaskRule) -> NDArray:
        """Read the union of some masks, in this space's shape."""
        masks = (
            [x.read_mask(y, select) for x, y in self.by_side([path], "--roi")] for path in paths
        )
        return np.any(list(map(np.concatenate, masks)), axis=0)

    @abstractmethod
    def file_names(self, name: str) -> list[str]:
        """Return the names of the files that hold the array called `name`."""

    @abstractmethod
    def files(
        self, name: str, values: NDArray, intent: Intent | None = None
    ) -> Iterator[tuple[str, bytes]]:
        """Yield the name and content of each file that holds an array of this space's shape.

        The files state the `intent` if their format has a place for it.
        """

    @abstractmethod
    def read(self, folder: Path, name: str) -> NDArray:
        """Read an array that `files` wrote, in this space's shape."""

    @abstractmethod
    def load_named(self, folder: Path, name: str) -> Any:
        """Load such an array fully into memory, as an image or a data frame for the user."""

    def geometry(self) -> bytes:
        """Return bytes that identify the space beyond its shape, such as its affine or mesh."""
        return b""

    def is_like(self, other: Space) -> bool:
        """Return whether the other space has the same nodes, in the same order."""
        return self.shape == other.shape and self.geometry() == other.geometry()

    def base_files(self, inside: NDArray, mean: NDArray) -> Iterator[tuple[str, bytes]]:
        """Yield the files from which a report can be drawn without the fit's inputs."""
        yield from self.files(MASK + self.suffix, inside.astype(np.uint8))
        yield from self.files(MEAN + self.suffix, mean.astype(np.float32))

    def blank_files(self) -> Iterator[tuple[str, bytes]]:
        """Yield the files of a scan of zeros, which its kind would open in this very space."""
        return self.files(BLANK + self.suffix, np.zeros(self.shape, np.float32))

    def map_files(
        self,
        inside: NDArray,
        maps: Mapping[str, NDArray],
        stat: str,
        tail: str = "",
        intents: Intents | None = None,
    ) -> Iterator[tuple[str, bytes]]:
        """Yield the name and content of each file that holds `maps`, which are keyed by label."""
        for label, values in maps.items():
            name, intent = self.map_name(label, stat, tail), (intents or {}).get(label)
            yield from self.files(name, unmask(values, inside), intent)

    def added_map_files(
        self, folder: Path, inside: NDArray, maps: Mapping[str, NDArray], stat: str, tail: str = ""
    ) -> Iterator[tuple[str, bytes]]:
        """Like `map_files`, but keep any other maps that the folder has in the same files."""
        return self.map_files(inside, maps, stat, tail)

    def read_map(self, folder: Path, label: str, stat: str) -> NDArray:
        return self.read(folder, self.map_name(label, stat))

    def load_map(self, folder: Path, label: str, stat: str, tail: str = "") -> Any:
        return self.load_named(folder, self.map_name(label, stat, tail))

    def names_of_maps(self, label: str, stats: Iterable[str]) -> list[str]:
        return [name for stat in stats for name in self.file_names(self.map_name(label, stat))]

    def map_name(self, label: str, stat: str, tail: str = "") -> str:
        """`stat` may start with other entities, as "roi-insula_logpfwe" does."""
        entities, separator, stat = stat.rpartition("_")
        stem = f"contrast-{label}_{entities}{separator}stat-{stat}{tail and '_desc-' + tail}"
        return f"{stem}_statmap{self.suffix}"


class SingleFileSpace(Space):
    """A space that stores each array in one file, as most spaces do."""

    @abstractmethod
    def encode(self, values: NDArray, intent: Intent | None = None) -> bytes:
        """Return the content of a file that holds an array of this space's shape."""

    @abstractmethod
    def decode(self, path: Path) -> NDArray:
        """Read the array in a file that `encode` made."""

    @abstractmethod
    def read_mask(self, path: Path, select: MaskRule) -> NDArray:
        """Read a user's mask in this space's shape. `select` is applied to the file's values."""

    def read_regions(self, path: Path) -> Regions:
        """Read an atlas in this space's shape, without any time axis."""
        raise InputError(
            f"--atlas is for volumes, surfaces and curves, but the input is "
            f"{self.kind.plural_name()}, whose nodes have names already."
        )

    def load(self, path: Path) -> Any:
        return self.decode(path)

    def by_side(self, paths: Sequence[Path], option: str) -> list[tuple[SingleFileSpace, Path]]:
        """Use the last file, since a later value overrides an earlier one for any option."""
        return [(self, paths[-1])]

    def file_names(self, name: str) -> list[str]:
        return [name]

    def files(
        self, name: str, values: NDArray, intent: Intent | None = None
    ) -> Iterator[tuple[str, bytes]]:
        yield name, self.encode(values, intent)

    def read(self, folder: Path, name: str) -> NDArray:
        return self.decode(folder / name).reshape(self.shape)

    def load_named(self, folder: Path, name: str) -> Any:
        return self.load(folder / name)


@dataclass(frozen=True)
class ReadTask:
    """The reading of one scan, in a form that can be sent to another machine."""

    files: tuple[Path, ...]  # absolute
    load: Loader


@dataclass(frozen=True)
class Source:
    """The scans of a study, opened but not yet read.

    `loaders(wanted)` yields a function for each wanted scan. Any thread may call it, and it returns
    the scan's values flattened in Fortran order, as image files store them.
    """

    space: Space
    names: list[str]
    loaders: Callable[[Sequence[int]], Iterator[Loader]]
    missing: Mapping[int, str] = field(default_factory=dict)  # where a scan is known to lack values
    are_counts: bool = False  # The values are known to be whole numbers, before any transform.
    titles: Sequence[str] = ()  # the names that a stack gives its maps
    read_task: Callable[[int], ReadTask] | None = None  # if each scan can be read by itself
    # The slope and the intercept of each scan whose file holds scaled numbers.
    scalings: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    is_packed: bool = False  # It is a store.
    mask: NDArray | None = None  # the only nodes whose values it has, if it lacks any


def unmask(values: NDArray, inside: NDArray) -> NDArray:
    """Expand a map to the mask's shape, with zeros outside the mask."""
    dtype: type = np.float32
    if values.dtype.kind == "i":
        dtype = np.int16 if values.max(initial=0) < 2**15 else np.int32
    full: NDArray = np.zeros(inside.shape, dtype)
    full[inside] = values
    return full


def shape_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))
