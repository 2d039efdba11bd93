"""The look that all figures share: colours, keys and files."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import matplotlib.style
import numpy as np
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from gfmr_cli.report.raster import DPI, INK, add_lines, add_pixels, add_text
from gfmr_cli.results.names import FOUND_BY

WIDTH, KEY_WIDTH = 9.0, 1.17  # inches
MUTED = "#7b8794"
WARM = LinearSegmentedColormap.from_list("warm", ["#ffe08a", "#fd9b3c", "#e0301e", "#7f0a16"])
COOL = LinearSegmentedColormap.from_list("cool", ["#aee3f5", "#4fb0e0", "#2166c4", "#102a70"])
ANATOMY = LinearSegmentedColormap.from_list("anatomy", ["#666666", "#eaeaea"])


@dataclass(frozen=True, eq=False)
class Layer:
    """Values to colour, from −limit to limit. Zero is transparent."""

    values: NDArray
    limit: float
    colours: Colormap
    title: str
    ticks: dict[float, str] | None = None
    is_signed: bool = True  # Otherwise the key leaves its lower half out.

    def coloured(self, values: NDArray) -> NDArray:
        """RGBA, from 0 to 1."""
        return np.asarray(self.colours(0.5 + values / (2 * self.limit)))

    def add_key(self, figure: Figure) -> None:
        width, height = figure.get_size_inches()
        left, length = width - KEY_WIDTH + 0.14, min(0.8 * height, 1.9)
        right, bottom, top = left + 0.14, (height - length) / 2, (height + length) / 2
        low = -self.limit if self.is_signed else 0.5 if self.ticks else 0
        cuts = np.linspace(low, self.limit, round(DPI * length) + 1)
        bar = (255 * self.coloured((cuts[1:] + cuts[:-1]) / 2)).round().astype(np.uint8)
        add_pixels(figure, bar[:, None].repeat(round(DPI * 0.14), axis=1), (left, bottom))
        frame = [(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)]
        add_lines(figure, [frame], color=MUTED, linewidth=0.4)
        even = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, self.limit)
        named = {
            bottom + length * (value - low) / (self.limit - low): name
            for value, name in (self.ticks or {x: f"{x:.3g}" for x in even}).items()
            if low <= value <= self.limit
        }
        add_lines(
            figure, [[(right, y), (right + 0.05, y)] for y in named], color=INK, linewidth=0.8
        )
        lengths = [
            add_text(figure, (right + 0.09, y), name.replace("-", "−"), "lm")
            for y, name in named.items()
        ]
        beyond = min(right + 0.22 + max(lengths), width - 0.09)
        add_text(figure, (beyond, height / 2), self.title, "mm", upwards=True)


class View(Protocol):
    """Draws a layer on a volume, a plane or a surface. `points` are the clusters' nodes."""

    @property
    def close_up_shows(self) -> str: ...
    @property
    def overview_shows(self) -> str: ...
    def close_up(self, layer: Layer, points: Sequence[int]) -> Figure: ...
    def overview(self, layer: Layer, points: Sequence[int]) -> Figure: ...


def effect_layer(
    effect: NDArray, points: Sequence[int], title: str = "Coefficient", is_signed: bool = True
) -> Layer:
    """Values fade as they near zero. A few extreme nodes do not set the scale."""
    sizes = np.abs(effect)
    limit = max([np.quantile(sizes, 0.999), *sizes[list(points)]]) or sizes.max() or 1.0
    ramp = np.linspace(0, 1, 128)
    colours = np.vstack([COOL(ramp[::-1]), WARM(ramp)])
    colours[:, 3] = np.minimum(np.abs(np.linspace(-1, 1, 256)) / 0.4, 1) ** 1.5
    return Layer(
        np.clip(effect, -limit, limit), limit, ListedColormap(colours), title, None, is_signed
    )


def tail_layer(tails: NDArray, percents: Sequence[float]) -> Layer:
    """The paper's figure: from light to dark as the tail narrows."""
    n = len(percents)
    ticks = {
        float(side * depth): f"{sign} {percent:g}%"
        for depth, percent in list(enumerate(percents, 1))[:: 1 + n // 6]
        for side, sign in ((1, "+"), (-1, "−"))
    }
    return Layer(tails.astype(float), n + 0.5, _shades(n), "Tail (not a test)", ticks)


def member_layer(found: NDArray, is_signed: bool) -> Layer:
    """The codes 1, 2 and 3, from light to dark."""
    ticks = {
        float(side * code): f"{sign * is_signed}{name}"
        for code, name in enumerate((*FOUND_BY, "both"), 1)
        for side, sign in ((1, "+ "), (-1, "− "))
    }
    return Layer(found, 3.5, _shades(3), "Found by", ticks, is_signed)


def _shades(n: int) -> Colormap:
    """For the whole numbers from −n to n."""
    ramp = np.linspace(0, 1, n) if n > 1 else np.array([0.66])
    return ListedColormap(np.vstack([COOL(ramp[::-1]), [1, 1, 1, 0], WARM(ramp)]))


def greys(values: NDArray, shown: NDArray) -> NDArray:
    """An image's values from 0 to 1, by the range of most of those that are shown."""
    low, high = np.quantile(values[shown], [0.01, 0.99])
    return np.clip((values - low) / (high - low), 0, 1) if high > low else np.full(shown.shape, 0.7)


@contextmanager
def house_style() -> Iterator[None]:
    """Nothing of the user's own matplotlib settings applies, and a $ in a name stays a $."""
    settings = {
        "font.size": 9,
        "text.parse_math": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.edgecolor": MUTED,
        "legend.frameon": False,
        **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], INK),
    }
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
