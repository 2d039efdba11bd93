"""The tutorial and the how-to guides run as shown in an empty folder, and their numbers are right.

If a change moves the numbers, mend the page, and redraw its pictures: `python -m tools.pictures`.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from studies import Fitted, as_shown

from tools.pictures import PAGES, blocks, commands, pictures

NUMBER = r"(?<![\w.])−?\d+(?:,\d{3})*(?:\.\d+)?"


class Run(Fitted):
    """The results folder that a page's commands leave, in which one term was tested."""

    @property
    def test(self):
        (test,) = self.record["permutation"]["tests"].values()
        return test

    @property
    def n(self):
        return self.record["n_subjects"]

    def table(self, name):
        (label,) = self.record["permutation"]["tests"]
        return pd.read_csv(self.folder / f"contrast-{label}_{name}.tsv", sep="\t")

    def clusters(self, *places):
        """The first cluster in each of these places, which are queries of the table."""
        table = self.table("desc-significant_clusters")
        return [table.query(place).iloc[0] for place in places]

    def p_and_shuffles(self, *clusters):
        return max(x.p_fwe for x in clusters), self.test["n_perm"]


def cm3(cluster):
    """A few voxels at a cluster's edge may come and go with another CPU's rounding."""
    return pytest.approx(cluster.size_mm3 / 1000, abs=0.5 + 0.03 * cluster.size_mm3 / 1000)


def sides(left, right, t=True):
    means = cm3(left), cm3(right), left.mean_effect, right.mean_effect
    return (*means, left.peak_t, right.peak_t) if t else means


def peak(cluster):
    return cluster.peak_t, cluster.peak_x, cluster.peak_y, cluster.peak_z


LOWER = "sign == 'negative' and x < 0", "sign == 'negative' and x > 0"
HIGHER = "sign == 'positive' and x < 0", "sign == 'positive' and x > 0"


# Each of these returns the numbers of a page's closing sentence, in order.


def tutorial(run):
    left, right, more = found = run.clusters(*LOWER, HIGHER[1])
    return *sides(left, right, t=False), cm3(more), more.mean_effect, *run.p_and_shuffles(*found)


def one_group(run):
    left, right, less = found = run.clusters(*HIGHER, "sign == 'negative'")
    third = cm3(less), less.mean_effect, less.peak_t
    return run.n, *sides(left, right), *third, *run.p_and_shuffles(*found)


def two_groups(run):
    left, right, more = found = run.clusters(*LOWER, HIGHER[1])
    patients, third = run.design.groupPatient.sum(), (cm3(more), more.mean_effect, more.peak_t)
    return patients, run.n - patients, *sides(left, right), *third, *run.p_and_shuffles(*found)


def covariate(run):
    (frontal,) = run.clusters("y > 0")
    return run.n, cm3(frontal), frontal.mean_effect, *peak(frontal), *run.p_and_shuffles(frontal)


def longitudinal(run):
    found, n_people = run.clusters(*HIGHER), run.record["n_distinct_subjects"]
    return run.n, n_people, *sides(*found, t=False), *run.p_and_shuffles(*found)


def multi_site(run):
    found = run.clusters(*LOWER)
    return run.n, *sides(*found), *run.p_and_shuffles(*found)


def lesions(run):
    (left,) = run.clusters(HIGHER[0])
    sizes = run.n, run.record["n_nodes"], run.record["options"]["min_overlap"]
    return *sizes, cm3(left), *peak(left), *run.p_and_shuffles(left)


def tracts(run):
    right = "series == 'Right Corticospinal'"
    left, *others = run.clusters("series == 'Left Corticospinal'", f"{right} and start < 35", right)
    rest = [(x.start, x.end, x.mean_effect, pytest.approx(x.p_fwe, abs=0.003)) for x in others]
    first = run.n, left.start, left.end, left.mean_effect, *run.p_and_shuffles(left)
    return *first, *rest[0], *rest[1]


def regions(run):
    (top,), peaks = run.clusters("cluster == 1"), run.table("peaks")
    assert top.region == peaks.region[0] == "rh_entorhinal_thickness"
    level = 100 * run.record["bootstrap"]["options"]["level"]
    counts = run.n, run.test["n_significant"], run.record["n_nodes"]
    interval = level, top.ci_lower, top.ci_upper
    return *counts, top.effect, *interval, peaks.d[0], *run.p_and_shuffles(top)


def agrees(shown, value):
    """Whether the page's number is this value, rounded. A value at a tie may round either way."""
    number, decimals = float(shown.replace("−", "-").replace(",", "")), shown.partition(".")[2]
    return number == (
        pytest.approx(value, abs=0.6 / 10 ** len(decimals)) if np.isscalar(value) else value
    )


def spaced(text):
    return " ".join(text.split())


@pytest.fixture(params=PAGES)
def page(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return PAGES[request.param]


def test_a_page_runs_as_shown_and_reports_its_own_run(page):
    said = "".join(as_shown(shlex.split(x)[1:]) for x in commands(page))
    (record,) = Path().glob("*/fit.json")
    run = Run(record.parent, said)
    assert "bootstrap" in run.record and "report.html" in run.record["files"]
    check_sentence(page, run)
    check_pictures(page)
    check_quotations(page, said)
    # Only these two pages tell the reader of a note, and no other run may give one.
    assert len(run.record["notices"]) == (page.stem in ("longitudinal", "regions"))
    if page.stem == "tutorial":
        check_python(page, run)


def check_sentence(page, run):
    sentence = spaced(" ".join(re.findall(r"^> (.*)", page.read_text("utf-8"), re.M)))
    shown, values = re.findall(NUMBER, sentence), globals()[page.stem.replace("-", "_")](run)
    assert not [pair for pair in zip(shown, values, strict=True) if not agrees(*pair)]
    assert {"flip": "sign flips", "permute": "permutations"}[run.test["scheme"]] in sentence
    for name in re.findall(r"`([^`\s]*contrast-[^`]+)`", page.read_text("utf-8")):
        assert Path(name).exists() or (run.folder / name).exists()


def check_pictures(page):
    """Fonts differ between machines, so only the size of a picture is compared with the page's."""
    assert pictures(page)
    for picture in pictures(page):
        with Image.open(picture) as stored, Image.open(picture.name) as drawn:
            assert drawn.size == pytest.approx(stored.size, rel=0.1)
        assert picture.stat().st_size < 120_000


def check_quotations(page, said):
    """Rows of tables are the study's own. Terminal output is compared apart from its numbers."""
    tables = spaced(" ".join(x.read_text("utf-8") for x in Path().glob("*/*.[ct]sv")))
    for line in "".join(blocks(page, "csv") + blocks(page, "tsv")).splitlines():
        assert all(spaced(part) in tables for part in line.split("…"))
    for text in blocks(page, "text"):
        assert re.sub(NUMBER, "#", spaced(text)) in re.sub(NUMBER, "#", spaced(said))


def check_python(page, run):
    variables = {}
    exec(*blocks(page, "python"), variables)
    result = variables["result"]
    np.testing.assert_allclose(
        variables["difference"].get_fdata(), run.map("groupPatient"), atol=1e-4
    )
    for stat in "logpfwe", "cilower":
        values = result.map("groupPatient", stat).get_fdata()
        np.testing.assert_allclose(values, run.map("groupPatient", stat), atol=1e-4)
    assert variables["figure"].axes


def test_a_wrong_number_is_noticed():
    assert re.findall(NUMBER, "of 2,322 (−0.40%; log10), 51 cm³.") == ["2,322", "−0.40", "51"]
    assert agrees("−0.047", -0.0466) and agrees("2,322", 2322)
    assert not agrees("0.047", -0.0466) and not agrees("−0.047", -0.046) and not agrees("60", 59)
