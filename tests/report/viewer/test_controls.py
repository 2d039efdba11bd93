"""What a reader does in the viewer: pasting, thresholding, linking, selecting and saving."""

import shlex

import numpy as np
import pytest
from PIL import Image
from planted import ball, blocks, cifti_study, one_sample, table
from studies import gfmr

pytestmark = pytest.mark.xdist_group("browser")

THRESHOLD = "#viewer-threshold-value"
PASTE = """(box, text) => {
    const clipboardData = new DataTransfer();
    clipboardData.setData("text/plain", text);
    box.dispatchEvent(new ClipboardEvent("paste", {clipboardData, bubbles: true}));
}"""


def test_a_pasted_number_keeps_its_minus_sign_and_a_whole_point_moves_the_cross(viewer, brain):
    viewer.open(brain)
    box = viewer.page.locator("input[name=x]")
    for text, place in [
        ("30, 18, 12", [30, 18, 12]),
        ("−37", [-36, 18, 12]),
        ("(x = 12, y = −6, z = –18 mm)", [12, -6, -18]),
        ("Z=6, Y=12, X=−30", [-30, 12, 6]),
        ("-24\t0\t6\n", [-24, 0, 6]),
    ]:
        box.evaluate(PASTE, text)
        assert viewer.place == place
    viewer.type("input[name=y]", "−12")
    assert viewer.place == [-24, -12, 6]
    box.evaluate(PASTE, "left")
    assert viewer.place == [-24, -12, 6] and box.get_attribute("aria-invalid") == "true"
    viewer.type("input[name=y]", "0")
    assert box.input_value() == "−24"


def test_a_point_copied_from_the_page_leads_to_that_peak(viewer, brain):
    viewer.open(brain)
    viewer.type("input[name=x]", "0 0 0")
    cell = viewer.page.locator("#term-age [data-node] td").nth(1).inner_text()
    viewer.page.locator("input[name=z]").evaluate(PASTE, cell)
    assert (
        "−" in cell and viewer.place == table(brain, "age", kind="peaks").loc[0, [*"xyz"]].tolist()
    )


def test_a_vertex_shows_both_ends_of_its_interval_and_any_p(viewer, tmp_path):
    fitted, _, truth = ball(tmp_path, "--n-perm", 99, command="permute")
    gfmr("bootstrap", "--out", fitted.folder, "--n-boot", 10, "--report")
    viewer.open(fitted)
    readout = viewer.click(1, 0.5, 0.5)
    vertex, stats = int(readout["Vertex"]), ("cilower", "ciupper", "logpfwe", "logp")
    lower, upper, logpfwe, logp = (fitted.stored.added_map("intercept", x)[vertex] for x in stats)
    assert truth[vertex] == 0 and lower < 0 < upper and 10**-logp > 0.05
    ends = [float(x) for x in readout["Pointwise 95% interval"].split(" to ")]
    assert ends == pytest.approx([lower, upper], abs=0.001)
    assert float(readout["FWE p"]) == pytest.approx(10**-logpfwe, rel=0.05)
    assert float(readout["Uncorrected p"]) == pytest.approx(10**-logp, rel=0.05)


def test_a_p_map_with_nothing_significant_is_empty_and_says_so(viewer, brain):
    viewer.open(brain)
    viewer.page.click("#term-dose summary")
    viewer.click_row("dose", 1)
    assert viewer.n_outlined(2)
    viewer.choose(map="logpfwe")
    for panel in range(3):
        assert not (len(viewer.coloured(panel)) or len(viewer.coloured(panel, -1)))
        assert not viewer.n_outlined(panel)
    said = viewer.page.inner_text("#viewer-empty")
    smallest = 10 ** -brain.map("dose", "logpfwe").max()
    assert "no voxel has p ≤ 0.05" in said and f"The smallest p is {smallest:.2g}." in said
    viewer.click_row("age", 1, "test")
    assert viewer.n_outlined(2) and viewer.page.is_hidden("#viewer-empty")


def test_a_p_threshold_can_be_typed_and_all_of_its_slider_counts(viewer, brain):
    viewer.open(brain)
    viewer.choose(term="dose", map="logp")
    viewer.page.uncheck("#viewer-outline")
    assert viewer.page.inner_text("#viewer-threshold-name") == "Show p ≤"
    p = 10 ** -brain.map("dose", "logp")[:, :, 5]  # at z = 6

    def shown():
        """Whether the centre of each voxel of the slice has a colour. The cross hides two rows."""
        pixels = viewer.pixels(2)[::-1].swapaxes(0, 1)
        i, j = (
            (np.arange(n) + 0.5) * size // n for n, size in zip(p.shape, pixels.shape, strict=False)
        )
        return np.ptp(pixels[np.ix_(i.astype(int), j.astype(int))], axis=2)[1:, 1:] > 0

    viewer.type("input[name=x]", "-48 -42 6")
    for threshold in 0.025, 0.3:
        viewer.type(THRESHOLD, str(threshold))
        assert shown().any() and np.array_equal(shown(), p[1:, 1:] <= threshold)
    viewer.type(THRESHOLD, "3")
    assert viewer.page.get_attribute(THRESHOLD, "aria-invalid") == "true"
    thresholds = []
    for position in range(0, 101, 10):
        viewer.page.fill("#viewer-threshold", str(position))
        thresholds.append(float(viewer.page.input_value(THRESHOLD).replace("−", "-")))
        assert position > 20 or np.array_equal(shown(), p[1:, 1:] <= thresholds[-1])
    assert thresholds[0] == 1 and np.all(np.diff(thresholds) < 0)


def test_the_view_survives_another_term_a_reload_and_a_link(viewer, brain):
    viewer.open(brain)
    viewer.choose(map="t")
    viewer.type("input[name=x]", "24, 12, 18")
    viewer.type(THRESHOLD, "2.5")
    viewer.choose(term="groupPatient")
    readout, pixels, link = viewer.readout, viewer.pixels(2), viewer.page.evaluate("location.href")

    def check():
        assert viewer.readout == readout and viewer.place == [24, 12, 18]
        menus = (viewer.page.input_value(x) for x in ("#viewer-term", "#viewer-map", THRESHOLD))
        assert [*menus] == ["groupPatient", "t", "2.5"] and np.array_equal(viewer.pixels(2), pixels)

    check()
    viewer.page.click("nav >> text=Methods")  # The view returns to the address a moment later.
    viewer.page.wait_for_function("link => scrollY > 3000 && location.href == link", arg=link)
    viewer.page.reload()
    check()
    viewer.page.goto(viewer.copy.as_uri() + "#term=age&map=unknown&threshold=x&view0=1,2")
    viewer.page.wait_for_function("document.querySelector('#viewer-term').value == 'age'")
    viewer.page.goto("about:blank")
    viewer.page.goto(link)
    check()


def test_after_a_click_on_a_row_the_arrow_keys_move_the_cross(viewer, brain):
    viewer.open(brain)
    for row in (
        viewer.row("groupPatient", 1, "test"),
        viewer.page.locator("#viewer [data-cluster]").first,
    ):
        row.click()
        x, y, z = viewer.place
        viewer.page.keyboard.press("ArrowLeft")
        assert viewer.place == [x - 6, y, z]


def test_selecting_text_in_a_row_does_not_jump_to_the_viewer(viewer, brain):
    viewer.open(brain)
    page, cell = viewer.page, viewer.row("groupPatient", 1, "test").locator("td").nth(1)
    cell.scroll_into_view_if_needed()
    box, place, top = cell.bounding_box(), viewer.place, page.evaluate("scrollY")
    page.mouse.move(box["x"] + 3, y := box["y"] + 12)
    page.mouse.down()
    page.mouse.move(box["x"] + 250, y, steps=3)
    page.mouse.up()
    assert viewer.place == place and page.evaluate("scrollY") == top
    assert "positive" in page.evaluate("String(getSelection())")
    page.evaluate("getSelection().empty()")
    cell.dblclick()
    assert viewer.readout and page.evaluate("scrollY") == top
    assert page.evaluate("String(getSelection())").strip() == "positive"


def test_a_double_click_turns_a_surface_back_and_picks_no_vertex(viewer, tmp_path):
    viewer.open(ball(tmp_path)[0])
    vertex, pixels = viewer.click(0, 0.4, 0.4)["Vertex"], viewer.pixels(0)
    viewer.page.keyboard.press("ArrowRight")
    turned = viewer.pixels(0)
    viewer.page.reload()
    assert np.array_equal(viewer.pixels(0), turned) and not np.array_equal(turned, pixels)
    viewer.canvas(0).dblclick()
    assert viewer.readout["Vertex"] == vertex and np.array_equal(viewer.pixels(0), pixels)


def test_the_cross_stands_out_on_dark_red(viewer, tmp_path):
    viewer.open(one_sample(tmp_path, blocks(), "--lam", 0.002))
    viewer.page.uncheck("#viewer-outline")
    viewer.type("input[name=x]", "8 -14 45")
    pixels = viewer.pixels(2)
    rows = np.flatnonzero(np.all(pixels == [0x1D, 0x27, 0x33], axis=2).mean(axis=1) > 0.5)
    in_block = int(viewer.coloured(2)[:, 1].min() * pixels.shape[1]) + 10
    column = pixels[rows[0] - 6 : rows[-1] + 7, in_block]  # across the cross's horizontal arm
    assert column[0, 0] > 2 * column[0, 1] and column[0].sum() < 300  # dark red
    assert column.sum(axis=1).max() == 3 * 255 and column.sum(axis=1).min() < 130


def test_the_saved_view_has_the_slices_and_their_key(viewer, brain, tmp_path):
    viewer.open(brain)
    viewer.page.evaluate(
        """() => {
            const draw = CanvasRenderingContext2D.prototype.fillText;
            window.written = [];
            CanvasRenderingContext2D.prototype.fillText = function (text, ...rest) {
                written.push(text);
                draw.call(this, text, ...rest);
            };
        }"""
    )
    viewer.type("input[name=x]", "-36 0 6")
    with viewer.page.expect_download() as saving:
        viewer.page.click("#viewer-save")
    assert saving.value.suggested_filename == "age_effect.png"
    pixels = np.asarray(Image.open(saving.value.path()).convert("RGB")).astype(int)
    warmth = pixels[..., 0] - pixels[..., 2]
    assert pixels.shape[1] == 2160 and np.sum(warmth[:, :1800] < -60) > 10_000
    assert np.sum(warmth[:, 1800:] > 60) > 1000 > np.sum(warmth[:, :1800] > 100)  # only in the key
    labels = {"x = −36", "z = 6", "L", "R", "Coefficient", "grey matter: the slope per unit of age"}
    assert labels <= set(viewer.page.evaluate("written"))


def run_shown_command(viewer, fitted, monkeypatch, folder):
    """Return the command, and the SVG file that it writes beside the results."""
    assert viewer.readout
    program, *words = shlex.split(command := viewer.page.inner_text("#viewer-command"))
    (folder / "there").mkdir(exist_ok=True)
    monkeypatch.chdir(folder / "there")
    if not (link := folder / "there" / fitted.folder.name).exists():
        link.symlink_to(fitted.folder)
    assert program == "gfmr" and "Wrote" in gfmr(*words)
    return command, (folder / "there" / words[-1]).read_text()


def test_the_shown_command_draws_the_view(viewer, brain, monkeypatch, tmp_path):
    viewer.open(brain)
    viewer.choose(term="groupPatient", map="logpfwe")
    viewer.type("input[name=x]", "-30 18 12")
    viewer.type(THRESHOLD, "0.01")
    _, figure = run_shown_command(viewer, brain, monkeypatch, tmp_path)
    for label in (
        "x = −30",
        "y = 18",
        "z = 12",
        "FWE-corrected p",
        "p ≤ 0.01",
        "patient minus control",
    ):
        assert label in figure


@pytest.mark.parametrize("kind", ["dscalar", "pscalar"])
def test_the_shown_command_turns_the_surfaces_too(viewer, monkeypatch, tmp_path, kind):
    viewer.open(fitted := cifti_study(tmp_path, kind, "--lam", 0))
    viewer.canvas(0).focus()
    for _ in range(6):
        viewer.page.keyboard.press("ArrowDown")
    command, figure = run_shown_command(viewer, fitted, monkeypatch, tmp_path)
    assert "--sides=left:0/90" in command and "Left, dorsal" in figure and "Right, medial" in figure
    assert viewer.page.inner_text(".surface .ends") == "Left, from above"
