"""What stands above the findings, and what the methods paragraph says."""

import ast
import re

import numpy as np
from planted import page_of
from studies import ROOT, gfmr, save

from gfmr_cli.report.page.methods import methods_paragraph
from gfmr_cli.report.page.notices import ROUTINE
from gfmr_cli.report.page.references import references

CITATION = r"([A-Z][a-z]+)(?: et al\.| and [A-Z][a-z]+)?(?:, | \()((?:19|20)\d\d)\)"


def strings_of_the_source(*without):
    files = (x for x in (ROOT / "gfmr_cli").rglob("*.py") if x.name not in without)
    nodes = [x for file in files for x in ast.walk(ast.parse(file.read_bytes()))]
    docstrings = {x.value for x in nodes if isinstance(x, ast.Expr)}
    constants = (x.value for x in nodes if isinstance(x, ast.Constant) and x not in docstrings)
    return [x for x in constants if isinstance(x, str)]


def test_only_a_notice_that_changes_the_reading_stands_above_the_findings(study):
    study.write_table(study.table.assign(age=study.table.age.mask(study.table.index == 4)))
    save(study.images[7], study.Y[7] + 20 * np.random.default_rng(0).normal(size=(6, 5, 4)))
    page = page_of(study.fit("--drop-missing", "--report"))
    order = "much larger residuals", '<h2 id="findings">', '<h2 id="maps">', "Left out for missing"
    assert [*order] == sorted(order, key=page.index)


def test_each_routine_notice_is_still_given_in_those_words():
    text = "\n".join(strings_of_the_source("notices.py"))
    assert not [words for words in ROUTINE if words.strip() not in text]


def test_the_page_says_what_was_measured_and_later_reports_keep_it(study, tracts):
    assert "<b>md</b>, from <code>long.csv</code>" in page_of(tracts)
    fitted = study.fit("--report")
    assert "Outcome: the values in <code>sub-*_gm.nii.gz</code>" in page_of(fitted)
    gfmr("report", fitted.folder, "--measure", "T1 <w>")
    gfmr("permute", "--out", fitted.folder, "--n-perm", 19, "--report")
    assert "<b>T1 &lt;w&gt;</b>, from" in page_of(fitted)
    assert fitted.record["report"]["measure"] == "T1 <w>"


def test_the_methods_give_the_outcome_the_exclusions_and_the_mask(brain, study):
    text = methods_paragraph(brain.stored.record, brain.stored.space)
    assert text.startswith("The outcome was grey matter. We analysed 29 ")
    assert "We excluded 1 subject for missing values (of dose)." in text
    assert "mask comprised the voxels where mask.nii exceeded 0.5 and every subject had a" in text
    study.images = study.images[2:]
    stored = study.fit("--where", "age < 55", "--drop-missing").stored
    text = methods_paragraph(stored.record, stored.space)
    assert "“age < 55”, which left out 1 subject. We excluded 1 subject for having no image" in text


def test_each_work_that_may_be_cited_has_a_reference(brain):
    cited = {x for text in strings_of_the_source() for x in re.findall(f"({CITATION})", text)}
    for citation, author, year in cited:
        (reference,) = references(citation)
        assert reference.startswith(author) and f"({year})" in reference
    listed = re.findall(r'class="reference">(\w+) [^(]*\((\d+)\)', page := page_of(brain))
    assert len(cited) >= 7 and listed == sorted({*re.findall(CITATION, page.split("<blockq")[1])})
