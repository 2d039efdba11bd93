"""The look that all figures share: colours, keys and files."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import matplotlib.style
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gfmr_cli.results.names import FOUND_BY

WIDTH, KEY_WIDTH, DPI = 9.0, 1.17, 150  # inches, and dots to one
INK, MUTED = "#1d2733", "#7b8794"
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

    def add_key(self, figure: Figure) -> None:
        inch, height = 1 / figure.get_figwidth(), min(0.8, 1.9 / figure.get_figheight())
        axes = figure.add_axes(
            (1 - (KEY_WIDTH - 0.14) * inch, 0.5 - height / 2, 0.14 * inch, height)
        )
        scale = ScalarMappable(Normalize(-self.limit, self.limit), self.colours)
        key = figure.colorbar(scale, axes, label=self.title, format="%.3g")
        axes.spines["outline"].set_linewidth(0.4)
        if self.ticks:
            key.set_ticks(list(self.ticks), labels=list(self.ticks.values()))
        else:
            axes.locator_params(axis="y", nbins=5)
        if not self.is_signed:
            axes.set_ylim(0.5 if self.ticks else 0, self.limit)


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


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=DPI, pil_kwargs={"compress_level": 4})
    return content.getvalue()
