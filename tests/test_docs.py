import re
import shlex
from pathlib import Path

import pytest
from studies import ROOT, Fitted, gfmr

from gfmr_cli.cli.main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_tutorials_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(ROOT / "docs/tutorial.md", "sh")).replace("\\\n", "").splitlines():
        words = [sorted(Path().glob(x)) if "*" in x else [x] for x in shlex.split(line)]
        assert words[0] == ["gfmr"]
        gfmr(*(word for expanded in words[1:] for word in expanded))
    record = Fitted(tmp_path / "results").record
    assert record["bootstrap"]["options"]["n_boot"] == 250 and "report.html" in record["files"]
    assert record["permutation"]["tests"]["groupPatient"]["smallest_p"] == 0.001
    assert "figures/contrast-X1_effect.png" in Fitted(tmp_path / "days_results").record["files"]


def test_the_tutorials_python_runs(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gfmr("simulate", "brain", "--out", "study")
    for code in blocks(ROOT / "docs/tutorial.md", "python"):
        exec(code, {})
    *_, of_files, of_arrays = capsys.readouterr().out.splitlines()
    assert float(of_files.split()[-1]) > 1.3 and of_arrays.endswith("(2, 400) (2, 400) 0.005")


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
