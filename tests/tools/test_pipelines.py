"""The generated files are current, and other programs accept and run what is written for them."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import boutiques
import pytest
import yaml
from studies import ROOT, Fitted, gfmr

import gfmr_cli
from gfmr_cli.cli.main import main
from tools.generate import GENERATED

DESCRIPTOR = str(ROOT / "pipelines/boutiques.json")


def installed():
    """An environment in which `gfmr` is this checkout's."""
    return {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.parametrize("name", GENERATED)
def test_a_generated_file_is_current(name):
    assert (ROOT / name).read_text("utf-8") == GENERATED[name](), "Run make generate."


def test_the_reference_has_every_flag_and_export():
    options, api = ((ROOT / name).read_text("utf-8") for name in list(GENERATED)[:2])
    for command in main.commands.values():
        flags = (x.opts[0] for x in command.params if x.param_type_name == "option")
        assert not [x for x in flags if not re.search(f"^- `(-., )?{x}[ `]", options, re.M)]
    assert not [x for x in gfmr_cli.__all__ if f"\n## {x}\n" not in api]


def test_boutiques_validates_the_descriptor_and_its_command_line_runs(study):
    boutiques.validate(DESCRIPTOR)
    study.write_table(study.table.drop(columns="age"))
    study.table.drop(columns="sex").to_csv(ages := study.folder / "the ages.csv", index=False)
    invocation = {
        "command": "permute",
        "images": list(map(str, study.images)),
        "covariates": [str(study.csv), str(ages)],
        "formula": "age + sex",
        "term": ["age", "sexM"],
        "lam": "0",
        "connectivity": 18,
        "n_perm": 19,
        "no_report": True,
        "out": str(study.folder / "out"),
    }
    simulated = boutiques.execute("simulate", DESCRIPTOR, "-i", json.dumps(invocation))
    subprocess.run(simulated.shell_command, shell=True, check=True, env=installed())
    record = study.check(Fitted(study.folder / "out")).record
    assert record["permutation"]["tests"]["sexM"]["n_perm"] == 19 and "report" not in record


@pytest.mark.parametrize("name", ["fit", "bootstrap", "permute"])
def test_the_descriptor_offers_a_command_its_own_flags(name):
    command, *inputs = json.loads(Path(DESCRIPTOR).read_text())["inputs"]
    offered = [x for x in inputs if x["id"] not in command["value-disables"][name]]
    flags = {x["command-line-flag"].replace("--no-", "--") for x in offered}
    assert flags == {x.opts[0] for x in main.commands[name].params}


def test_the_snakemake_example_runs_as_the_manual_shows_it(tmp_path):
    snakefile = Path(shutil.copy(ROOT / "pipelines/Snakefile", tmp_path))
    assert snakefile.read_text() in (ROOT / "docs/how-to/pipelines.md").read_text("utf-8")
    gfmr("simulate", "brain", "--out", tmp_path / "study")
    environment = installed() | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    command = [sys.executable, "-m", "snakemake", "--cores", "2"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    findings = json.loads((tmp_path / "summaries/permute.json").read_text())["findings"]
    assert {x["term"] for x in findings if x["significant"]} == {"age", "groupPatient"}
    assert sorted(x.name for x in tmp_path.glob("figures/*")) == ["age.svg", "groupPatient.svg"]


def test_the_citation_and_the_changelog_have_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == gfmr_cli.__version__
    assert f"\n## {gfmr_cli.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
