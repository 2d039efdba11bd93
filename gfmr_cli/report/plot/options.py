"""The options of `gfmr plot`. They describe one figure, and so are no part of a fit's record."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gfmr_cli import options
from gfmr_cli.options import (
    MNI,
    NUMBER,
    SWITCH,
    ValueType,
    between,
    choice,
    integer,
    listed,
    path,
    text,
)

WIDTHS = {"single": 89.0, "double": 183.0}  # of a journal's columns, in mm
SLICE_VIEWS = {"slices": 2, "axial": 2, "coronal": 1, "sagittal": 0}  # with the axis that is cut
# An azimuth, from the left towards the front, and an elevation, in degrees.
SIDES = {
    **{"lateral": (0, 0), "medial": (180, 0)},  # of a left hemisphere
    **{"left": (0, 0), "right": (180, 0), "anterior": (90, 0), "posterior": (-90, 0)},
    **{"dorsal": (-90, 90), "ventral": (-90, -90)},
}


def _cut(word: str) -> str:
    """A position, or an axis and a position."""
    axis, sign, position = word.lower().replace(" ", "").rpartition("=")
    if sign and axis not in ("x", "y", "z"):
        raise ValueError
    return f"{axis}{sign}{NUMBER.parse(position)}"


def _side(word: str) -> str:
    side = (word := word.lower().replace("−", "-")).rpartition(":")[2]
    if side not in SIDES and not re.fullmatch(r"-?\d+(\.\d+)?/-?\d+(\.\d+)?", side):
        raise ValueError
    return word


def _limits(value: Any) -> tuple[float, ...]:
    limits = listed("", "", NUMBER.parse).parse(value)
    if len(limits) > 2 or limits[-1] <= (limits[0] if len(limits) > 1 else 0):
        raise ValueError
    return limits


def _width(value: Any) -> float:
    return WIDTHS.get(str(value)) or between(39, 1000).parse(str(value).removesuffix("mm"))


def _any_text(value: Any) -> str:
    return "" if value == "" else text("").parse(value)


VIEWS = *SLICE_VIEWS, "ortho", "glass", "surface", "image", "curves", "regions", "subjects"
_content, _look, _run = (options.section(name, "plot") for name in ("Content", "Look", "Run"))


@dataclass(frozen=True)
class PlotOptions:
    term: str | None = _content(
        None,
        text("TERM"),
        "The term, contrast or F test to draw. Default: the one with the strongest finding.",
    )
    map: str | None = _content(
        None,
        text("STAT"),
        "Which of the term's maps to draw: effect, t, F, z, r, d, logpfwe, logpfdr, interval, or "
        "any other name that follows stat- in a file's name. Default: effect; or t or F if the "
        "effect map is flat or absent.",
    )
    view: str | None = _content(
        None,
        replace(choice(*VIEWS), metavar="VIEW"),
        "The kind of figure. For volumes: slices, axial, coronal, sagittal, ortho or glass. For "
        "other data: surface, image, curves or regions. The view subjects plots each scan's mean "
        "value in each cluster. Default: the view that suits the data.",
    )
    cuts: tuple[str, ...] = _content(
        (),
        listed("MM,...", "positions in mm, such as -10,0,10 or x=-36,z=6", _cut),
        "The slices' positions in mm, such as -10,0,10 or x=-36,z=6. For --view ortho, give one "
        "point. Default: through the clusters.",
    )
    threshold: float | None = _content(
        None,
        NUMBER,
        "Hide the values within ±X. On a p map, show only p ≤ X, which is 0.05 by default.",
    )
    significant: bool = _content(False, SWITCH, "Show only where the FWE-corrected p is ≤ 0.05.")
    outline: bool = _content(True, SWITCH, "Outline or mark what is significant.")
    sides: tuple[str, ...] = _content(
        (),
        listed("SIDE,...", f"some of {', '.join(SIDES)}, or angles such as left:30/15", _side),
        "The views of a surface: lateral, medial, dorsal, ventral, anterior or posterior; or an "
        "azimuth and elevation, such as 30/15. For one hemisphere only, write left:medial, for "
        "example.",
    )
    series: tuple[str, ...] = _content(
        (),
        ValueType("NAME", "names of series", options.TERMS.parse, repeats=True),
        "For curves: a series to draw, such as a tract. Repeatable. Default: all.",
    )
    clusters: tuple[int, ...] = _content(
        (),
        listed("N,...", "numbers of clusters, such as 1,2", integer(1).parse),
        "For --view subjects: the clusters to plot, by their numbers in the cluster table. "
        "Default: the first three.",
    )
    time: int | None = _content(
        None,
        integer(0),
        "For 4-D images: the volume to draw, counted from 0. Default: the one that holds the first "
        "cluster.",
    )

    width: float = _look(
        WIDTHS["double"],
        ValueType("single|double|MM", "single, double, or a width of 40 mm or more", _width),
        "The figure's width: a single column (89 mm), a double column (183 mm), or a number of mm.",
    )
    cmap: tuple[str, ...] = _look(
        (),
        listed("NAME|A,B,...", "a colour map, or a list of colours", str),
        "A colour map of matplotlib or nilearn, such as RdBu_r; or colours, such as navy,orange.",
    )
    limits: tuple[float, ...] = _look(
        (),
        ValueType("X|LOW,HIGH", "a number above 0, or a low and a high number", _limits),
        "The ends of the colour bar, or of the axis of values. On a map with both signs, a single "
        "X means −X to X. On a p map, X is the p at which the scale ends.",
    )
    background: Path | None = _look(
        None,
        path(),
        f"A background image, or {MNI} for that template. Default: the report's background.",
    )
    measure: str | None = _look(
        None,
        text("TEXT"),
        "The name of what was measured, for the title and labels. Default: the name in the report.",
    )
    title: str | None = _look(
        None,
        ValueType("TEXT", "text", _any_text),
        'The title, or "" for none. Default: what the term compares.',
    )
    label: str | None = _look(
        None, text("TEXT"), "The label of the colour bar, or of the axis of values."
    )
    font_size: float = _look(7.0, between(3.9, 31), "The size of the labels, in points.")
    dpi: float = _look(
        300.0,
        between(29, 2401),
        "The resolution in dots per inch of a PNG file, and of surfaces in any format.",
    )

    out: Path | None = _run(
        None, path(), "The file to write, or replace: .svg, .pdf or .png. Default: figure.png."
    )
    quiet: bool = _run(False, SWITCH, "Print only warnings and errors.")


PLOT_SPECS = options.specs_of(PlotOptions)
