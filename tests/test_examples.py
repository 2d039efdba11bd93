"""The examples of the manual and of --help are run. A new file name needs a line in stand_ins.py.

A page's blocks run in order, in one folder, with fewer replicates than shown: see `quickly`. The
tutorial and the guides to designs are run by test_guides.py instead.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
from stand_ins import write_stand_ins
from studies import ROOT, as_shown, gfmr

from gfmr_cli.cli.main import main
from gfmr_cli.inference.statistics.null_tail import FEWEST_SHUFFLES
from gfmr_cli.workflows.config import read_config
from tools.markdown import fenced_blocks
from tools.pictures import PAGES as GUIDES

SWITCHING = ROOT / "docs/how-to/switching.md"
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
# The page of options repeats the examples of --help.
RUN_ELSEWHERE = SWITCHING, ROOT / "docs/reference/options.md", *GUIDES.values()
FEW = {"bootstrap": ("--n-boot", 5), "permute": ("--n-perm", 19)}


def commands(text):
    """The words after `gfmr` in each line, also where srun or a container comes before it."""
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
    return [words[words.index("gfmr") + 1 :] for words in lines if "gfmr" in words[:-1]]


def examples_in_help(command):
    return commands("\n".join(re.findall(r"^ +gfmr (?:.*\\\n)*.*", command.help, re.M)))


def quickly(words):
    """With few replicates, and here rather than on a scheduler.

    A fit starts afresh, and what adds to a fit gets one if no example has made it. Nothing reads
    the folder of an example without --out, so that gets no report.
    """
    name, *rest = words
    if name not in ("fit", "report", "plot", *FEW):
        return as_shown(words)
    given = main.commands[name].make_context(name, list(rest)).params
    named = given.get("folder") or given.get("out")
    folder = Path(named or "gfmr_out")
    assert folder.resolve().is_relative_to(Path.cwd()), "An example must stay in its folder."
    has_inputs = {"--images", "--curves", "--covariates", "--config"} & set(rest)
    if (name == "fit" and has_inputs) or not named:
        shutil.rmtree(folder, ignore_errors=True)
    if not has_inputs and not folder.exists():
        gfmr("fit", "--config", "study.toml", "--lam", 0.3, "--no-report", "--out", folder)
    words = [x for x in words if x not in ("--scheduler", given.get("scheduler"))]
    if name in FEW:
        flag, few = FEW[name]
        few = FEWEST_SHUFFLES if "--tail-approximation" in words else few
        words += [flag, str(min(few, int(given[flag[2:].replace("-", "_")] or few)))]
    as_shown(words if named else [*words, "--no-report"])


def run_page(page, run):
    """Returns the variables of its Python."""
    variables = {}
    for language, text in fenced_blocks(page):
        if language == "python":
            exec(text, variables)
        elif language == "toml":
            Path("shown.toml").write_text(text, "utf-8")
            read_config(Path("shown.toml"))
        elif language in ("sh", "bash"):
            for words in commands(text):
                run(words)
        elif language != "snakemake":  # tools/test_pipelines.py runs that.
            assert not re.search(r"^\W*gfmr ", text, re.M), "Mark this block as sh."
    return variables


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    write_stand_ins(folder := tmp_path_factory.mktemp("stand_ins"))
    return folder


@pytest.fixture
def stand_ins(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals, tmp_path / "study"))


@pytest.fixture
def slurm(monkeypatch):
    """A dask_jobqueue that starts nothing, and a `gfmr` for subprocess that is this one."""
    jobqueue, run = MagicMock(), subprocess.run
    jobqueue.SLURMCluster().__enter__().scheduler_address = "unused"
    jobqueue.SLURMCluster().__exit__.return_value = False
    monkeypatch.setitem(sys.modules, "dask_jobqueue", jobqueue)
    monkeypatch.setattr(
        subprocess, "run", lambda x, **how: quickly(x[1:]) if x[0] == "gfmr" else run(x, **how)
    )


@pytest.mark.parametrize(
    "page", [x for x in PAGES if fenced_blocks(x) and x not in RUN_ELSEWHERE], ids=lambda x: x.name
)
def test_a_pages_examples_run(page, stand_ins, slurm):
    run_page(page, quickly)


def test_switching_runs_and_agrees_with_nilearn(stand_ins):
    """Both tools are seeded, but draw different permutations, 999 each.

    So their p values differ by Monte Carlo error: three standard errors are 0.03 at p = 0.05, and
    0.07 at p = 0.5. The t maps are equal, so the voxels' order by p must agree exactly.
    """
    variables = run_page(SWITCHING, quickly)
    ours, theirs = (10 ** -variables[x].get_fdata().ravel() for x in ("ours", "theirs"))
    assert ours.min() < 0.05
    p = (ours + theirs) / 2
    np.testing.assert_array_less(np.abs(ours - theirs), 3 * np.sqrt(2 * p * (1 - p) / 999) + 0.001)
    assert (np.diff(theirs[np.lexsort([theirs, ours])]) >= 0).all()


@pytest.mark.parametrize("command", [main, *main.commands.values()], ids=lambda x: x.name)
def test_the_examples_in_help_run(command, stand_ins):
    examples = examples_in_help(command)
    assert examples
    for words in examples:
        shutil.rmtree("results", ignore_errors=True)  # They are alternatives, not steps.
        quickly(words)


def test_commands_are_found_wherever_a_script_has_them():
    script = "#SBATCH gfmr x\nmake demo\nsrun gfmr fit --formula 'a + b' \\\n  --force  # why\n"
    assert commands(script) == [["fit", "--formula", "a + b", "--force"]]
    assert ["--covariates", "cov.csv"] in [x[-2:] for x in examples_in_help(main.commands["fit"])]
