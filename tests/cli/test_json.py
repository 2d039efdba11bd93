"""--json prints exactly one object on stdout, however a command ends."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from studies import ROOT

import gfmr_cli
from gfmr_cli.cli.main import main
from gfmr_cli.workflows import fit

# These are promised. Keys may be added, but none may be renamed or removed.
KEYS = "version command status exit_status out findings notices errors files plan"
FINDING_KEYS = (
    "term name meaning sentence details tested significant p_fwe n_significant statistic n_perm "
    "sign peak"
)


def printed(*arguments, flag=("--json",)):
    result = CliRunner().invoke(main, [*map(str, arguments), *flag])
    found = json.loads(result.stdout)
    assert list(found) == KEYS.split() and found["exit_status"] == result.exit_code
    assert all(list(x) == FINDING_KEYS.split() for x in found["findings"])
    assert bool(found["errors"]) == (found["status"] == "error")
    return found


@pytest.fixture
def inputs(study):
    out = study.folder / "out"
    return "--images", *study.images, "--covariates", study.csv, "--out", out, "--lam", 0


def test_a_fit_lists_each_terms_finding_its_notices_and_its_files(study, inputs):
    study.write_table(study.table.assign(âge=1))
    found = printed("fit", *inputs, "--quiet")
    assert (found["command"], found["status"]) == ("fit", "done")
    assert [(x["term"], x["tested"], x["p_fwe"]) for x in found["findings"]] == [
        ("age", False, None),
        ("sexM", False, None),
    ]
    assert len(found["notices"]) == 1 and "âge" in found["notices"][0]
    assert set(map(Path, found["files"])) == set(Path(found["out"]).rglob("*.*"))
    assert printed("fit", *inputs) == found | {"status": "up_to_date"}


def test_a_tests_finding_agrees_with_the_table_of_peaks(inputs):
    found = printed("permute", *inputs, "--term", "sexM", "--n-perm", 99)
    tested, untested = found["findings"]
    assert (untested["term"], untested["significant"], untested["peak"]) == ("age", None, None)
    assert tested["significant"] is True and (tested["sign"], tested["n_perm"]) == ("positive", 99)
    peaks = pd.read_csv(Path(found["out"]) / "contrast-sexM_peaks.tsv", sep="\t")
    row = peaks.set_index(["x", "y", "z"]).loc[tuple(tested["peak"][x] for x in "xyz")]
    assert row.t == pytest.approx(tested["peak"]["t"], 1e-3)
    assert peaks.p_fwe.min() == pytest.approx(tested["p_fwe"])
    assert printed("report", found["out"])["findings"] == found["findings"]
    assert printed("bootstrap", "--out", found["out"], "--n-boot", 3)["status"] == "done"


@pytest.mark.parametrize("formula", ["1", "bs(age)"])
def test_a_mean_and_a_spline_have_findings_too(inputs, formula):
    found = printed("fit", *inputs, "--formula", formula, "--no-report")
    assert len(found["findings"]) == {"1": 1, "bs(age)": 4}[formula]


def test_the_other_commands_name_what_they_wrote(study, inputs):
    out, folder = printed("fit", *inputs, "--no-report")["out"], study.folder
    for target, *words in (
        (folder / "age.svg", "plot", out),
        (folder / "study.zarr", "pack", "--images", *study.images),
        (folder / "simulated", "simulate", "1d-1"),
    ):
        assert printed(*words, "--out", target)["files"] == [str(target)] and target.exists()


def test_a_dry_run_and_a_fit_that_does_not_converge(inputs):
    found = printed("fit", *inputs, "--dry-run")
    assert found["status"] == "dry_run" and "sub-01" in found["plan"] and not found["files"]
    found = printed("fit", *inputs, "--lam", 1, "--max-iter", 1, "--tol", 1e-12, "--no-report")
    assert (found["status"], found["exit_status"]) == ("not_converged", 3) and found["files"]


def test_faults_in_the_input_and_in_the_flags_are_errors(study, inputs):
    study.images[3].write_text("damaged")
    found = printed("fit", *inputs, "--formula", "agee")
    assert found["exit_status"] == 2 and len(found["errors"]) == 2 and not found["files"]
    for words in ["fit", "--lamda", 1], ["fit", "--images"], ["plot"], ["fitt"], ["fit", "--lam=x"]:
        assert printed(*words)["exit_status"] == 2


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError, OSError, ZeroDivisionError])
def test_any_other_failure_is_an_error(inputs, monkeypatch, failure):
    def fail(*_):
        raise failure("at this point")

    monkeypatch.setattr(fit, "write_report", fail)
    found = printed("fit", *inputs)
    assert found["exit_status"] == 1 and bool(found["files"]) == (failure is not KeyboardInterrupt)


def test_a_config_file_and_python_may_ask_for_it_and_help_does_not(study, inputs, capsys):
    (config := study.folder / "study.toml").write_text("json = true\nreport = false\n")
    found = printed("fit", *inputs, "--config", config, flag=())
    options = {"images": study.images, "covariates": study.csv, "out": found["out"], "lam": 0}
    gfmr_cli.fit(**options, config=config, force=True)
    assert json.loads(capsys.readouterr().out) == found
    words = ["fit", *map(str, inputs), "--config", str(config)]
    assert not CliRunner().invoke(main, [*words, "--no-json"]).stdout
    assert "exit_status" not in CliRunner().invoke(main, [*words, "--json", "--help"]).stdout


def test_the_manual_documents_every_key():
    page = (ROOT / "docs/reference/json.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)` \| [a-z]", page, re.M) == f"{KEYS} {FINDING_KEYS}".split()
