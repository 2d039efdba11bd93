"""A matplotlib figure that keeps its own style, whatever the user's matplotlib settings are."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from PIL import Image

from gfmr_cli.report.figures.canvas import DPI, INK, MUTED, png_bytes, wrapped
from gfmr_cli.report.figures.style import BLUE, HEADLINE_WIDTH, RED, WIDTH

COLOURS = BLUE, "#e8850c", "#2a9d6f", "#b04fb8", RED, MUTED  # of groups
_FALLBACK_FONT = "DejaVu Sans"  # It comes with matplotlib, and has the mathematical signs.
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SETTINGS: dict[Any, Any] = {
    **{x: matplotlib.rcParamsDefault[x] for x in matplotlib.rcParamsDefault if x != "backend"},
    "svg.fonttype": "none",  # Labels stay text,
    "pdf.fonttype": 42,  # and in TrueType fonts, which journals accept.
    "svg.hashsalt": "gfmr",
    "text.hinting": "none",  # Labels are drawn a third sooner without it.
    "text.parse_math": False,  # A $ in a name is not mathematics.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "legend.frameon": False,
    "legend.borderaxespad": 0.2,
    **dict.fromkeys(["axes.titlesize", "figure.labelsize", "figure.titlesize"], "medium"),
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"], INK),
    **dict.fromkeys(["xtick.color", "ytick.color"], MUTED),
}


@dataclass(frozen=True)
class ChartStyle:
    width: float = WIDTH  # in inches
    font_size: float = 9  # in points
    fonts: Sequence[str] = ()  # The first that is installed is used.
    colours: Sequence[Any] = ()  # in place of a chart's own
    dpi: float = DPI

    @property
    def scale(self) -> float:
        """What lengths and marks that suit a font of 9 points are multiplied by."""
        return self.font_size / 9

    def colour(self, number: int, defaults: Sequence[str] = COLOURS) -> Any:
        return self.colours[number] if number < len(self.colours) else defaults[number]

    def wrapped(self, text: str, inches: float, most_lines: int = 3) -> str:
        """Fit a label into a length. matplotlib's layout lets a long one run off the figure."""
        return wrapped(text, inches, self.font_size, most_lines)

    @contextmanager
    def applied(self) -> Iterator[None]:
        fonts: Any = {
            "font.size": self.font_size,
            "font.family": ["sans-serif"] * bool(self.fonts) + [_FALLBACK_FONT],
            "font.sans-serif": [*self.fonts, _FALLBACK_FONT],
        }
        changed = {x: y for x, y in (_SETTINGS | fonts).items() if matplotlib.rcParams[x] != y}
        with matplotlib.rc_context(changed), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            yield

    @contextmanager
    def chart(self, height: float, is_laid_out: bool = True) -> Iterator[Chart]:
        """Give an empty chart of this height in inches, to be filled within the block."""
        with self.applied():
            chart = Chart(
                (self.width, height), self.dpi, layout="constrained" if is_laid_out else None
            )
            chart.style = self
            yield chart


REPORT, HEADLINE = ChartStyle(), ChartStyle(HEADLINE_WIDTH, 8.5)


def set_ticks(axis: Axis, n_steps: int) -> None:
    """Ask for round ticks. Those beyond the axis's ends are never drawn, but are slow to make."""
    axis.set_major_locator(
        MaxNLocator(n_steps, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3, prune="both")
    )


def take_power(axes: Sequence[Axis]) -> str:
    """Take a large or small power of ten out of these axes' ticks. Return a line for their title.

    matplotlib would write it in a corner, where it meets the title of the panel.
    """
    largest = max(np.abs(axis.get_view_interval()).max() for axis in axes)
    power = int(np.floor(np.log10(largest or 1)))
    power *= abs(power) > 3
    for axis in axes:
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_scientific(bool(power))
            formatter.set_powerlimits((power, power))
            axis.offsetText.set_visible(False)
    return f"\n(×10{str(power).translate(_RAISED)})" * bool(power)


class Chart(Figure):
    """matplotlib makes ticks and chooses fonts only as it draws, so the style is applied again."""

    style = REPORT

    @property
    def width(self) -> float:
        return self.get_figwidth()

    def add_texts(self, title: str, note: str) -> None:
        """Make the figure taller by a title above it, and a note below. Either may be empty."""
        style = self.style
        with style.applied():
            self.set_layout_engine("constrained")  # Fixed margins leave no room for these texts.
            for text, add in (title, self.suptitle), (note, self.supxlabel):
                if lines := style.wrapped(text, self.width):
                    add(lines, fontweight="bold" if add == self.suptitle else "normal")
                    inches = 1.2 * style.font_size / 72 * (lines.count("\n") + 1) + 0.08
                    self.set_figheight(self.get_figheight() + inches)

    def draw(self, renderer: Any) -> None:
        with self.style.applied():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with self.style.applied():
            super().savefig(*arguments, **options)

    def png(self) -> bytes:
        """Return the PNG file for the report."""
        canvas = FigureCanvasAgg(self)
        canvas.draw()
        return png_bytes(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))

    def _repr_png_(self) -> bytes:
        """Show the figure in a notebook, which otherwise shows only pyplot's figures."""
        self.savefig(content := io.BytesIO(), format="png", dpi=DPI)
        return content.getvalue()
