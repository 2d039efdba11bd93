import io

import numpy as np
from PIL import Image

from gfmr_cli.report.figures.canvas import Canvas, shortened, text_length


def test_a_png_reads_back_with_its_first_row_at_the_bottom():
    canvas, colours = Canvas(0.2, 0.1), np.random.default_rng(0).integers(256, size=(15, 30, 3))
    canvas.pixels(colours.astype(np.uint8), (0, 0))
    np.testing.assert_array_equal(Image.open(io.BytesIO(canvas.png())), colours[::-1])


def test_a_long_name_keeps_its_ends():
    short = shortened("Left inferior fronto-occipital fasciculus", 1.2)
    assert short.startswith("Left") and short.endswith("culus") and text_length(short) < 1.3
    assert shortened("age", 1.2) == "age"
