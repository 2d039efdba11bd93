import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete
from studies import gfmr

from gfmr_cli.cli.main import main


def offered(line):
    *words, start = line.split(" ")
    items = ShellComplete(main, {}, "gfmr", "").get_completions(words, start)
    return [x.value if x.type == "plain" else x.type for x in items]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("p", ["permute", "plot", "pack"]),
        ("fit --meth", ["--method"]),
        ("fit --method a", ["adaptive"]),
        ("permute --statistic c", ["cluster-mass", "combined"]),
        ("plot results --view gl", ["glass"]),
        ("simulate br", ["brain"]),
        ("fit --images ", ["file"]),
        ("fit --images a.nii b", ["file"]),
        ("fit --images a.nii --cova", ["--covariates"]),
        ("fit --images a.nii --covariates c", ["file"]),
        ("fit --config ", ["file"]),
        ("report ", ["file"]),
        ("permute --out nowhere --term ", []),
    ],
)
def test_what_tab_offers(line, expected):
    assert offered(line) == expected


def test_terms_come_from_the_results_folder(study):
    out = study.fit("--contrast", "senior=mean(age=60)").folder
    assert offered(f"permute --out {out} --term s") == ["sexM", "senior"]
    assert offered(f"plot {out} --out figure.svg --term a") == ["age"]


@pytest.mark.skipif(not shutil.which("bash"), reason="There is no bash.")
def test_bash_completes_with_the_printed_script():
    typed = "COMP_WORDS=(gfmr fit --method ad); COMP_CWORD=3; _gfmr_completion gfmr"
    script = f'{gfmr("completion", "bash")}\n{typed}; echo "${{COMPREPLY[@]}}"'
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", script], env={"PATH": path}, capture_output=True, text=True
    )
    assert done.stdout.split() == ["adaptive"], done.stderr
