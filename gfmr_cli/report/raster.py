"""Pixels, lines and labels that go straight onto a figure, and from there into a file.

Making and drawing matplotlib's axes and texts takes several times as long as the rest of a picture.
Places are in inches from the figure's lower left corner.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from isal import isal_zlib
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

DPI, INK = 150, "#1d2733"

Point = tuple[float, float]


class _Pixels(Artist):
    def __init__(self, colours: NDArray, corner: Point) -> None:
        super().__init__()
        self.colours, self.corner = colours, corner

    def draw(self, renderer: Any) -> None:
        left, bottom = (round(DPI * x) for x in self.corner)
        renderer.draw_image(renderer.new_gc(), left, bottom, self.colours)


def add_pixels(figure: Figure, colours: NDArray, corner: Point) -> None:
    """`colours` is rows×columns×RGBA bytes, from the bottom up, at DPI."""
    figure.add_artist(_Pixels(np.ascontiguousarray(colours), corner))


def add_lines(figure: Figure, lines: Sequence[Sequence[Point]], **style: Any) -> None:
    points = np.array([point for line in lines for point in (*line, (np.nan, np.nan))])
    figure.add_artist(Line2D(*points.T, transform=figure.dpi_scale_trans, **style))


def add_text(
    figure: Figure, place: Point, text: str, anchor: str, points: float = 9, upwards: bool = False
) -> float:
    """`anchor` is Pillow's: "lm" puts the middle of its left end there. Returns its length."""
    colours, left, bottom = _lettered(text, anchor, points)
    length = colours.shape[1] / DPI
    if upwards:
        colours, left, bottom = np.rot90(colours, -1), -bottom - len(colours), left
    add_pixels(figure, colours, (place[0] + left / DPI, place[1] + bottom / DPI))
    return length


@lru_cache(512)
def _lettered(text: str, anchor: str, points: float) -> tuple[NDArray, int, int]:
    """Its pixels, and where their lower left corner lies from the anchor."""
    left, top, right, bottom = map(round, _font(points).getbbox(text, anchor=anchor))
    cover = Image.new("L", (max(right - left, 1), max(bottom - top, 1)))
    ImageDraw.Draw(cover).text((-left, -top), text, 255, _font(points), anchor)
    letters = Image.new("RGBA", cover.size, INK)
    letters.putalpha(cover)
    return np.asarray(letters)[::-1], left, -bottom


@cache
def _font(points: float) -> ImageFont.FreeTypeFont:
    file = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(
        str(file), round(points * DPI / 72), layout_engine=ImageFont.Layout.BASIC
    )


def png(figure: Figure) -> bytes:
    """Each row is stored as its difference from the row above, which is mostly zero."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    height, width = pixels.shape[:2]
    flat, rows = pixels.reshape(height, -1), np.full((height, 1 + 4 * width), 2, np.uint8)
    rows[0, 1:] = flat[0]
    np.subtract(flat[1:], flat[:-1], out=rows[1:, 1:])
    chunks = [
        b"IHDR" + struct.pack(">2I5B", width, height, 8, 6, 0, 0, 0),
        b"pHYs" + struct.pack(">2IB", *[round(DPI / 0.0254)] * 2, 1),
        b"IDAT" + isal_zlib.compress(rows.data, 2),
        b"IEND",
    ]
    framed = (struct.pack(f">I{len(x)}sI", len(x) - 4, x, isal_zlib.crc32(x)) for x in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
