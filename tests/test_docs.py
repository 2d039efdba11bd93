import re

import pytest
from studies import ROOT

from gfmr_cli.cli.main import main

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
    known = {"--help"} | {
        flag
        for command in main.commands.values()
        for param in command.params
        for flag in param.opts + param.secondary_opts
    }
    assert set(re.findall(r"`(--[a-z-]+)", text)) <= known


def test_the_contents_lead_to_every_page():
    docs = ROOT / "docs"
    contents = "".join((docs / x).read_text(encoding="utf-8") for x in ("index.md", "accuracy.md"))
    pages = {page.relative_to(docs).as_posix() for page in docs.rglob("*.md")}
    assert {page for page in pages if f"({page})" not in contents} == {"index.md"}
