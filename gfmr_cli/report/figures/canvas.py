"""A raster image to paint slices and surfaces on, and its PNG encoding.

A report has several such pictures for each term, and matplotlib takes five times as long over one.
Positions are in inches from the lower left corner.
"""

import struct
from functools import cache, lru_cache
from pathlib import Path

import matplotlib
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

DPI, INK, MUTED = 150, "#1d2733", "#7b8794"

Point = tuple[float, float]


class Canvas:
    def __init__(self, width: float, height: float) -> None:
        self.width, self.height = width, height
        self._image = Image.new("RGB", (round(DPI * width), round(DPI * height)), "white")

    def _pixel(self, position: Point) -> tuple[int, int]:
        return round(DPI * position[0]), self._image.height - round(DPI * position[1])

    def pixels(
        self, colours: NDArray, corner: Point, size: Point | None = None, smooth: bool = False
    ) -> None:
        """Paste RGB bytes (rows × columns × 3, bottom row first) at `corner`.

        They are scaled to `size` in inches if it is given.
        """
        image = Image.fromarray(np.ascontiguousarray(colours[::-1]))
        if size:
            resampling = Image.Resampling.LANCZOS if smooth else Image.Resampling.NEAREST
            width, height = (max(round(DPI * inches), 1) for inches in size)
            image = image.resize((width, height), resampling)
        left, bottom = self._pixel(corner)
        self._image.paste(image, (left, bottom - image.height))

    def rule(self, start: Point, end: Point, colour: str = INK, width: int = 1) -> None:
        """Draw a horizontal or vertical line, `width` pixels wide."""
        (x0, y0), (x1, y1), half = self._pixel(start), self._pixel(end), width // 2
        left, right = (x0 - half, x0 - half + width) if x0 == x1 else (min(x0, x1), max(x0, x1) + 1)
        top, bottom = (y0 - half, y0 - half + width) if y0 == y1 else (min(y0, y1), max(y0, y1) + 1)
        self._image.paste(colour, (left, top, right, bottom))

    def cross(self, at: Point, near: float, far: float) -> None:
        """Draw a cross whose arms run from `near` to `far`, dark on white to show on any colour."""
        x, y = at
        for colour, width in ("white", 6), (INK, 2):
            for side in -1, 1:
                self.rule((x + side * near, y), (x + side * far, y), colour, width)
                self.rule((x, y + side * near), (x, y + side * far), colour, width)

    def text(
        self, at: Point, text: str, anchor: str = "mm", font_size: float = 9, vertical: bool = False
    ) -> float:
        """Draw text, and return its length in inches.

        `anchor` is as in Pillow: "lm" puts the middle of the text's left end at the point `at`.
        """
        alpha, left, top = _render_text(" ".join(text.split()), anchor, font_size)
        x, y = self._pixel(at)
        length = alpha.width / DPI
        if vertical:
            alpha, left, top = alpha.transpose(Image.Transpose.ROTATE_90), top, -left - alpha.width
        self._image.paste(INK, (x + left, y + top), alpha)
        return length

    def png(self) -> bytes:
        return png_bytes(self._image)


def png_bytes(image: Image.Image) -> bytes:
    """Encode an RGB image as PNG, with the "Up" filter: rows differ little from the row above."""
    width, height = image.size
    flat = np.asarray(image).reshape(height, -1)
    rows = np.full((height, 1 + 3 * width), 2, np.uint8)
    rows[0, 1:] = flat[0]
    np.subtract(flat[1:], flat[:-1], out=rows[1:, 1:])
    chunks = [
        b"IHDR" + struct.pack(">2I5B", width, height, 8, 2, 0, 0, 0),
        b"pHYs" + struct.pack(">2IB", *[round(DPI / 0.0254)] * 2, 1),
        b"IDAT" + isal_zlib.compress(rows.data, 2),
        b"IEND",
    ]
    framed = (struct.pack(f">I{len(x)}sI", len(x) - 4, x, isal_zlib.crc32(x)) for x in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def text_length(text: str, font_size: float = 9) -> float:
    """Return the length in inches in DejaVu Sans, which is wider than most fonts."""
    return _font(font_size).getlength(text) / DPI


def font_covers(text: str) -> bool:
    """Whether the text uses only the font's scripts: Latin, Greek, Cyrillic and mathematics."""
    return all(x < "\u0530" or "\u1e00" <= x < "\u2300" for x in text)


def shortened(text: str, inches: float, font_size: float = 9) -> str:
    """Replace the middle of the text by an ellipsis if it is longer than `inches`."""
    length, short = text_length(text, font_size), text
    half = int(len(text) * inches / (length or 1)) // 2 + 1
    while half > 1 and len(text) > 3 and text_length(short, font_size) > inches:
        half -= 1
        short = f"{text[:half]}…{text[-half:]}"
    return short


def wrapped(text: str, inches: float, font_size: float = 9, most_lines: int = 3) -> str:
    """Break the text at spaces into lines of at most `inches`, and shorten what does not fit."""
    lines = [""]
    for word in text.split():
        joined = f"{lines[-1]} {word}".lstrip()
        if lines[-1] and len(lines) < most_lines and text_length(joined, font_size) > inches:
            lines.append(word)
        else:
            lines[-1] = joined
    return "\n".join(shortened(line, inches, font_size) for line in lines)


@lru_cache(512)
def _render_text(text: str, anchor: str, font_size: float) -> tuple[Image.Image, int, int]:
    """Return the text's alpha mask, and the offset of its upper left corner from the anchor."""
    left, top, right, bottom = map(round, _font(font_size).getbbox(text, anchor=anchor))
    alpha = Image.new("L", (max(right - left, 1), max(bottom - top, 1)))
    ImageDraw.Draw(alpha).text((-left, -top), text, 255, _font(font_size), anchor)
    return alpha, left, top


@cache
def _font(font_size: float) -> ImageFont.FreeTypeFont:
    file = Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf")
    size = round(font_size * DPI / 72)
    return ImageFont.truetype(str(file), size, layout_engine=ImageFont.Layout.BASIC)
