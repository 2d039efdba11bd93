import errno
import json
from pathlib import Path

import pytest
from studies import ROOT, contents, python

from gfmr_cli.results.folder import ResultsFolder, claim

OLD = ROOT / "tests/stored/format1/results"


def test_force_replaces_only_gfmrs_own_files_stale_ones_included(study):
    out = study.fit().folder
    (out / "notes.txt").write_text("mine")
    (out / "contrast-mine_stat-z_statmap.nii.gz").write_text("mine too")
    assert "--force" in study.refusal("--formula", "age", out=out)
    fitted = study.fit("--force", "--formula", "age", out=out)
    mine = {"notes.txt", "contrast-mine_stat-z_statmap.nii.gz"}
    assert {file.name for file in out.iterdir()} == {*fitted.record["files"], "fit.json", *mine}
    assert not list(out.glob("*sexM*"))


def test_a_users_file_of_the_same_name_is_never_replaced(study):
    (study.folder / "mask.nii.gz").write_text("mine")
    assert "gfmr did not write" in study.refusal("--force", out=study.folder)
    assert (study.folder / "mask.nii.gz").read_text() == "mine"


def test_a_record_cannot_name_files_outside_its_folder(study):
    fitted = study.fit()
    record = {**fitted.record, "files": [*fitted.record["files"], "../cov.csv", str(study.csv)]}
    (fitted.folder / "fit.json").write_text(json.dumps(record))
    study.fit("--force", out=fitted.folder)
    assert study.csv.exists()


def test_a_full_disk_leaves_earlier_results_whole(study, monkeypatch):
    out = study.fit().folder
    before, write = contents(out), Path.write_bytes

    def fill_up(path, content):
        write(path, content[:20] if "sexM" in path.name else content)
        if "sexM" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert "No space left" in study.fit("--force", lam=1, out=out, status=1).said
    assert contents(out) == before


KILLED = """
import os, pathlib
from gfmr_cli.results.folder import ResultsFolder, claim
record = ResultsFolder(pathlib.Path({old!r})).record()
real, calls = getattr(pathlib.Path, {step!r}), []
def dying(*arguments):
    calls.append(1)
    return os._exit(9) if len(calls) == 2 else real(*arguments)
with claim(pathlib.Path({out!r})) as results:
    setattr(pathlib.Path, {step!r}, dying)
    results.replace([("a", b"new"), ("c", b"new")], record)
"""


@pytest.mark.parametrize(
    "step, left",
    [("write_bytes", {"a": b"old", "b": b"old"}), ("replace", {"a": b"new", "c": b"new"})],
)
def test_a_kill_leaves_the_old_results_or_the_new(tmp_path, step, left):
    with claim(tmp_path) as results:
        results.replace([("a", b"old"), ("b", b"old")], ResultsFolder(OLD).record())
    assert python(KILLED.format(step=step, out=str(tmp_path), old=str(OLD))).returncode == 9
    assert (tmp_path / "fit.json").exists() == (step == "write_bytes")
    with claim(tmp_path) as results:
        assert results.record().files == tuple(left)
    assert {str(x): y for x, y in contents(tmp_path).items() if x.name != "fit.json"} == left


def test_a_second_run_on_one_folder_is_refused(study):
    with claim(study.folder / "busy"):
        assert "Another gfmr" in study.refusal(out=study.folder / "busy")
