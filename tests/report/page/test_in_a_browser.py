"""The page as it is laid out: on a laptop's screen, in a narrow window, and on A4 paper."""

import io
import re

import numpy as np
import pytest
from planted import one_sample, table
from pypdf import PdfReader
from studies import gfmr, gifti, sphere

pytestmark = pytest.mark.xdist_group("browser")

# Each text's colour, and that of the nearest box behind it that has one.
COLOURS = """() => [...document.body.querySelectorAll("*")]
    .filter((x) => x.checkVisibility())
    .filter((x) => [...x.childNodes].some((y) => y.nodeType == 3 && y.data.trim()))
    .map((x) => {
        let box = x;
        while (getComputedStyle(box).backgroundColor == "rgba(0, 0, 0, 0)") box = box.parentElement;
        return [getComputedStyle(x).color, getComputedStyle(box).backgroundColor];
    })"""


def bottom(page, selector):
    box = page.locator(selector).first.bounding_box()
    return box["y"] + box["height"]


@pytest.mark.parametrize("name, label", [("brain", "age"), ("tracts", "groupPatient")])
def test_the_first_screen_has_the_strongest_finding_and_its_picture(viewer, request, name, label):
    viewer.page.set_viewport_size({"width": 1280, "height": 720})
    page = viewer.load(fitted := request.getfixturevalue(name))
    assert f"  {label}: {page.inner_text('.finding p')}\n" in fitted.said
    assert page.locator(".finding").first.get_attribute("id") == f"finding-{label}"
    assert bottom(page, ".finding img") < bottom(page, ".finding + .finding p") < 720
    for later in "Numerical error", "Left out for missing values", "(a ranking, not a test)":
        assert bottom(page, f"text={later} >> visible=true") > 720


def test_a_narrow_window_has_the_readout_near_the_controls_and_does_not_scroll(viewer, brain):
    viewer.open(brain)
    page = viewer.page
    page.evaluate("document.querySelectorAll('details').forEach((x) => (x.open = true))")
    for width in 640, 380:
        page.set_viewport_size({"width": width, "height": 720})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.set_viewport_size({"width": 640, "height": 720})
    assert bottom(page, "#viewer-readout") - page.locator(".controls").bounding_box()["y"] < 600


def luminance(colour):
    channels = np.array(re.findall(r"\d+", colour)[:3], float) / 255
    linear = np.where(channels <= 0.04045, channels / 12.92, ((channels + 0.055) / 1.055) ** 2.4)
    return linear @ [0.2126, 0.7152, 0.0722]


def test_all_text_has_the_contrast_that_wcag_asks_for(viewer, brain):
    viewer.open(brain)
    pairs = set(map(tuple, viewer.page.evaluate(COLOURS)))
    ratios = {x: (luminance(x[1]) + 0.05) / (luminance(x[0]) + 0.05) for x in pairs}
    assert len(pairs) > 4 and not {x: ratio for x, ratio in ratios.items() if ratio < 4.5}


def printed_pages(page):
    """The text of each sheet, without spaces, which depend on how the lines were broken."""
    sheets = PdfReader(io.BytesIO(page.pdf(prefer_css_page_size=True))).pages
    assert float(sheets[0].mediabox.width) == pytest.approx(595, abs=1)  # A4, in points
    return [unspaced(sheet.extract_text()) for sheet in sheets]


def unspaced(text):
    return "".join(text.replace("ﬁ", "fi").replace("ﬂ", "fl").replace("ﬀ", "ff").split())


def test_on_paper_wide_tables_keep_their_columns_and_notices_their_ends(viewer, tmp_path):
    meshes = [tmp_path / f"hemi-{side}.surf.gii" for side in "LR"]
    for mesh in meshes:
        sphere(mesh, 300)

    def write(stem, values):
        return [gifti(f"{stem}_hemi-{x}.shape.gii", (values,)) for x in "LR"]

    truth = -0.12345 * (np.arange(300) % 50 == 0)
    options = "--mesh", meshes[0], "--mesh", meshes[1], "--statistic", "combined", "--n-perm", 99
    fitted = one_sample(tmp_path, truth, *options, "--lam", 0, write=write, command="permute")
    gfmr("bootstrap", "--out", fitted.folder, "--n-boot", 10, "--report")
    page = viewer.load(fitted)
    text = "".join(printed_pages(page))
    for row in table(fitted, "intercept", "_desc-significant").head(8).itertuples():
        assert f"{row.peak_t:.3g}".replace("-", "−") in text
    assert fitted.record["notices"] and all(unspaced(x) in text for x in fitted.record["notices"])
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 703, "height": 1000})  # A4, within the page's margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 703
    assert page.locator("[data-table=test] [data-cluster] tr").first.locator("td").count() >= 12
    boxes = page.locator(".scrolls, .note")
    assert boxes.evaluate_all("all => all.every((x) => x.scrollWidth <= x.clientWidth)")


def test_on_paper_a_long_table_repeats_its_header(viewer, brain):
    page = viewer.load(brain)
    page.click("summary >> text=Included")
    page.add_style_tag(content="td { height: 4rem }")  # as if the study were larger
    sheets = [x for x in printed_pages(page) if re.search(r"sub-\d\d_gm", x)]
    assert len(sheets) > 1 and all("Lineofthetable" in x for x in sheets)
