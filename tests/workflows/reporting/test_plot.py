"""The files that `gfmr plot` writes, and the folder that it only reads."""

import shutil
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure
from PIL import Image
from pypdf import PdfReader
from studies import ROOT, contents, gfmr

import gfmr_cli

TITLE = "Age <1> & $x$, −2"


@pytest.fixture
def folder(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    return study.fit(lam=0.2).folder


@pytest.mark.parametrize("width, mm", [("single", 89), ("double", 183), ("120", 120)])
def test_each_format_has_the_journals_width_and_keeps_labels_as_text(folder, width, mm):
    for suffix in "svg", "pdf", "png":
        options = "--width", width, "--title", TITLE, "--cuts=15", "--out", f"new/f.{suffix}"
        assert f"of {mm} × " in gfmr("plot", folder, "--term", "age", *options)
    svg, (page,) = ElementTree.parse("new/f.svg").getroot(), PdfReader("new/f.pdf").pages
    for points in float(svg.get("width").removesuffix("pt")), float(page.mediabox.width):
        assert points / 72 * 25.4 == pytest.approx(mm, abs=0.01)
    for label in TITLE, "z = 15", "Coefficient":
        assert label in [x.text for x in svg.findall(".//{*}text")] and label in page.extract_text()
    assert "/Type3" not in [
        x.get_object()["/Subtype"] for x in page["/Resources"]["/Font"].values()
    ]
    with Image.open("new/f.png") as image:
        assert image.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        assert image.width == pytest.approx(mm / 25.4 * 300, abs=1)


def test_the_same_command_writes_the_same_file_and_leaves_the_folder_alone(folder, tmp_path):
    before = contents(folder)
    for suffix in "svg", "pdf":
        for name in "ab":
            gfmr("plot", folder, "--view", "subjects", "--out", f"{name}.{suffix}")
        assert (tmp_path / f"a.{suffix}").read_bytes() == (tmp_path / f"b.{suffix}").read_bytes()
    assert gfmr("plot", folder, "--quiet") == "" and (tmp_path / "figure.png").is_file()
    assert contents(folder) == before


def test_python_gets_the_figure_and_its_savefig_keeps_text(folder, tmp_path):
    before = contents(tmp_path)
    figure = gfmr_cli.load(folder).plot("sexM", view="ortho")
    assert isinstance(figure, Figure) and contents(tmp_path) == before
    figure.axes[0].set_title("Mine")
    figure.savefig("mine.svg")
    assert ">Mine</text>" in (tmp_path / "mine.svg").read_text()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_config_file_gives_the_options_and_flags_override_it(folder, tmp_path):
    (tmp_path / "c.toml").write_text('term = "age"\ncuts = [12, 18]\ntitle = "A"\nout = "c.svg"')
    gfmr("plot", folder, "--config", "c.toml", "--title", "Bee")
    assert all(f">{x}<" in (tmp_path / "c.svg").read_text() for x in ("z = 12", "z = 18", "Bee"))


def test_no_file_is_lost_to_a_wrong_command(folder, tmp_path):
    gfmr("report", folder)
    (tmp_path / "kept.svg").write_text("earlier")
    before = contents(tmp_path)
    for options, message in [
        ((folder, "--out", folder / "figures/residuals.png"), "one of the report's own files"),
        ((folder, "--out", "cov.csv"), "must end in .svg, .pdf or .png"),
        ((folder, "--out", "kept.svg", "--cuts", 99), "misses the image"),
        (("imgs",), "holds no fit.json"),
        (("absent",), "is not a folder"),
    ]:
        assert message in gfmr("plot", *options, status=2)
    assert contents(tmp_path) == before


def test_only_the_subjects_need_the_inputs(folder):
    shutil.rmtree("imgs")
    assert "Wrote" in gfmr("plot", folder)
    assert "needs the fit's input files" in gfmr("plot", folder, "--view", "subjects", status=2)


STORED = sorted(x.parent for x in (ROOT / "tests/stored").rglob("fit.json"))


@pytest.mark.parametrize("stored", STORED, ids=lambda x: f"{x.parent.name}-{x.name}")
def test_the_folders_of_earlier_releases_are_drawn(stored):
    figure = gfmr_cli.plot(stored, dpi=50)
    assert figure.get_suptitle() and any(x.images or x.lines for x in figure.axes)
