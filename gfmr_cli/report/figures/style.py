"""The colour maps and colour bars that all figures share."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from gfmr_cli.report.figures.canvas import DPI, MUTED, Canvas, shortened
from gfmr_cli.results.names import FOUND_BY

WIDTH, COLOUR_BAR = 9.0, 1.17  # the width of a figure, and of its colour bar, in inches
HEADLINE_WIDTH, HEADLINE_HEIGHT = 5.4, 1.55  # of the picture beside a finding
RED, BLUE, SKY = "#e0301e", "#2166c4", "#4fb0e0"
WARM, COOL = ("#ffe08a", "#fd9b3c", RED, "#7f0a16"), ("#aee3f5", SKY, BLUE, "#102a70")


@dataclass(frozen=True, eq=False)
class Layer:
    """A value for each node, with its colour map. Zero is transparent."""

    values: NDArray
    limit: float
    colours: NDArray  # rows of RGBA from 0 to 1, for equal steps from −limit to limit
    title: str
    is_signed: bool = True  # Otherwise the colour bar shows only its positive half.
    kind: Literal["numbers", "p", "codes"] = "numbers"  # A p is held as ±log₁₀ p.
    names: dict[float, str] | None = None  # of the codes

    def coloured(self, values: NDArray) -> NDArray:
        steps = np.clip(0.5 + values / (2 * self.limit), 0, 1) * len(self.colours)
        colours = self.colours.take(steps.astype(int), axis=0, mode="clip")
        colours[..., 3] *= values != 0
        return colours

    def only(self, shown: NDArray) -> "Layer":
        """Return a copy that is transparent where `shown` is False."""
        return replace(self, values=np.where(shown, self.values, 0))

    @property
    def lowest(self) -> float:
        """The value at the bottom of the colour bar."""
        return -self.limit if self.is_signed else 0.5 if self.names else 0

    def ticks(self, low: float, high: float) -> dict[float, str]:
        """Return the labels of a colour bar from `low` to `high`, by value."""
        locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=self.kind == "p")
        values = np.asarray(locator.tick_values(low, high)).tolist()
        if self.kind == "p" and max(-low, high) < 3.5:  # There is room for the usual levels.
            values = [sign * math.log10(p) for p in (1, 0.05, 0.01, 0.001) for sign in (1, -1)]
        names = {x: _tick_label(10 ** -abs(x) if self.kind == "p" else x) for x in values}
        margin = 1e-6 * (high - low)
        return {
            x: y for x, y in (self.names or names).items() if low - margin <= x <= high + margin
        }

    def add_colour_bar(self, canvas: Canvas) -> None:
        left, length = canvas.width - COLOUR_BAR + 0.14, min(0.8 * canvas.height, 1.9)
        right, bottom, low = left + 0.14, (canvas.height - length) / 2, self.lowest
        cuts = np.linspace(low, self.limit, round(DPI * length) + 1)
        bar = overlay(self.coloured((cuts[1:] + cuts[:-1]) / 2), 1.0)
        canvas.pixels(bar[:, None], (left, bottom), (right - left, length))
        corners = (left, bottom), (right, bottom), (right, bottom + length), (left, bottom + length)
        for i, corner in enumerate(corners):
            canvas.rule(corners[i - 1], corner, MUTED)
        longest = 0.0
        for value, name in self.ticks(low, self.limit).items():
            y = bottom + length * (value - low) / (self.limit - low)
            canvas.rule((right, y), (right + 0.05, y))
            longest = max(longest, canvas.text((right + 0.09, y), name, "lm"))
        beyond = min(right + 0.22 + longest, canvas.width - 0.09)
        title = shortened(self.title, canvas.height - 0.05)
        canvas.text((beyond, canvas.height / 2), title, vertical=len(title) > 1)


def _tick_label(value: float) -> str:
    text = format(float(f"{value:.6g}"), ",.6g" if abs(value) < 1e5 else ".4g")
    return re.sub(r"e\+?(-?)0?", r"e\1", text).replace("-", "−")


class Drawing(Protocol):
    """A `Canvas` or a `Chart`."""

    @property
    def width(self) -> float: ...
    def png(self) -> bytes: ...


class View(Protocol):
    """Draws a layer on a volume, a 2-D image or a surface.

    `points` are the clusters' representative nodes, largest cluster first. A close-up marks the
    first of them, and an overview shows the whole map. A headline is a small close-up.
    """

    close_up_caption: str  # with {} for what the first point is
    overview_caption: str

    def close_up(self, layer: Layer, points: Sequence[int]) -> Drawing: ...
    def overview(self, layer: Layer, points: Sequence[int]) -> Drawing: ...
    def headline(self, layer: Layer, point: int) -> Drawing: ...


def effect_layer(
    effect: NDArray, points: Sequence[int], title: str = "Coefficient", is_signed: bool = True
) -> Layer:
    """Colour a dense map so that values fade near zero.

    The scale covers the nodes in `points`, but ignores a few extreme nodes elsewhere.
    """
    effect = np.nan_to_num(effect, posinf=0, neginf=0)
    sizes = np.abs(effect)
    limit = max([np.quantile(sizes, 0.999), *sizes[list(points)]]) or sizes.max() or 1.0
    colours = _diverging(np.linspace(0, 1, 128))
    colours[:, 3] = np.minimum(np.abs(np.linspace(-1, 1, 256)) / 0.4, 1) ** 1.5
    return Layer(effect, limit, colours, title, is_signed)


def sparse_layer(values: NDArray, title: str, is_signed: bool = True) -> Layer:
    """Colour a thresholded map, so that every non-zero value is opaque."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    limit = np.quantile(np.abs(values[values != 0]), 0.995) if values.any() else 1.0
    return Layer(values, limit, _diverging(np.linspace(0, 1, 128)), title, is_signed)


def p_layer(logp: NDArray, title: str, alpha: float, is_signed: bool) -> Layer:
    """Colour −log₁₀ p, with the effect's sign. The scale runs from p = 1 to 0.01 or beyond."""
    least = -math.log10(alpha)
    layer = sparse_layer(np.where(np.abs(logp) >= least, logp, 0), title, is_signed)
    return replace(layer, values=np.nan_to_num(logp), limit=max(layer.limit, least, 2), kind="p")


def interval_layer(lower: NDArray, upper: NDArray) -> Layer:
    """Colour the limit of each interval that is nearer to zero, where it excludes zero."""
    return effect_layer(np.nan_to_num(np.clip(0, lower, upper)), [], "Limit nearer to 0")


def tail_layer(tails: NDArray, percents: Sequence[float]) -> Layer:
    """Colour the tails from light to dark as they narrow, as in Liu et al. (2020)."""
    n = len(percents)
    ticks = {
        float(side * depth): f"{sign} {percent:g}%"
        for depth, percent in list(enumerate(percents, 1))[:: 1 + n // 6]
        for side, sign in ((1, "+"), (-1, "−"))
    }
    return Layer(
        tails.astype(float), n + 0.5, _shades(n), "Tail (not a test)", True, "codes", ticks
    )


def found_by_layer(found: NDArray, is_signed: bool) -> Layer:
    """Colour the codes of tfce (1), focal (2) and both (3) from light to dark."""
    ticks = {
        float(side * code): f"{sign * is_signed}{name}"
        for code, name in enumerate((*FOUND_BY, "both"), 1)
        for side, sign in ((1, "+ "), (-1, "− "))
    }
    return Layer(found, 3.5, _shades(3), "Found by", is_signed, "codes", ticks)


def _shades(n: int) -> NDArray:
    """Return one RGBA colour for each integer from −n to n."""
    colours = _diverging(np.linspace(0, 1, n) if n > 1 else np.array([0.66]))
    return np.insert(colours, n, [1, 1, 1, 0], axis=0)


def _diverging(fractions: NDArray) -> NDArray:
    """Return RGBA rows at these fractions of the cool ramp, reversed, then the warm."""

    def ramp(stops: Sequence[str]) -> NDArray:
        channels = np.array([[*bytes.fromhex(stop[1:]), 255] for stop in stops]).T / 255
        return np.transpose([np.interp(fractions, np.linspace(0, 1, len(x)), x) for x in channels])

    return np.vstack([ramp(COOL)[::-1], ramp(WARM)])


def overlay(colours: NDArray, grey: ArrayLike, light: ArrayLike = 1.0) -> NDArray:
    """Composite RGBA colours over greys from 0 to 1, shade by `light`, and return RGB bytes."""
    alpha, under, lit = colours[..., 3:], np.asarray(grey)[..., None], np.asarray(light)[..., None]
    rgb = (alpha * colours[..., :3] + (1 - alpha) * under) * lit
    return (255 * np.minimum(rgb, 1) + 0.5).astype(np.uint8)


def to_greys(values: NDArray, shown: NDArray) -> NDArray:
    """Map an image to greys, between the 1st and 99th percentiles of the values `shown`."""
    low, high = np.quantile(values[shown], [0.01, 0.99])
    scaled = (values - low) / (high - low) if high > low else np.full(shown.shape, 0.7)
    return 0.4 + 0.52 * np.clip(scaled, 0, 1)
