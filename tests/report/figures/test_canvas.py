import io

import numpy as np
from gfmr_cli.report.figures.plot import PlotAxis
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gfmr_cli.report.figures.canvas import Canvas, shortened, text_length


@given(st.integers(-12, 12), st.floats(-1e3, 1e3), st.sampled_from([0, 1e-9, 1e-3, 0.7, 40]))
def test_an_axis_holds_its_values_and_its_ticks_say_where_they_are(power, low, length):
    values = 10.0**power * np.array([round(low, 3), round(low, 3) + length])
    axis = PlotAxis.over(values)
    assert axis.low < values[0] <= values[1] < axis.high and 2 <= len(axis.ticks) <= 6
    written = [float(x.replace("−", "-").replace(",", "")) for x in axis.ticks.values()]
    np.testing.assert_allclose(axis.fraction(written), axis.fraction(list(axis.ticks)), atol=1e-3)


def test_a_png_reads_back_with_its_first_row_at_the_bottom():
    canvas, colours = Canvas(0.2, 0.1), np.random.default_rng(0).integers(256, size=(15, 30, 3))
    canvas.pixels(colours.astype(np.uint8), (0, 0))
    np.testing.assert_array_equal(Image.open(io.BytesIO(canvas.png())), colours[::-1])


def test_a_long_name_keeps_its_ends():
    short = shortened("Left inferior fronto-occipital fasciculus", 1.2)
    assert short.startswith("Left") and short.endswith("culus") and text_length(short) < 1.3
    assert shortened("age", 1.2) == "age"
