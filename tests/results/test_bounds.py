"""A results folder from someone else must not make gfmr touch anything outside it."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from studies import contents, gfmr

from gfmr_cli.results import lock


@pytest.fixture
def foreign(study):
    """A fit, beside a folder of the user's own that no test may change."""
    study.out, study.home = study.fit().folder, study.folder / "home"
    study.home.mkdir()
    for name in "thesis.txt", "old.ckpt", "residuals.png":
        (study.home / name).write_text("mine")
    shutil.copy(study.out / "fit.json", study.home)
    before = contents(study.home)
    yield study
    assert contents(study.home) == before


def half_moved(out, stale="[]"):
    ready = out / ".gfmr-ready"
    ready.mkdir()
    shutil.copy(out / "fit.json", ready)
    (ready / "stale.json").write_text(stale)
    return ready


def edit_record(out, **entries):
    record = json.loads((out / "fit.json").read_text())
    (out / "fit.json").write_text(json.dumps(record | entries))


@pytest.mark.parametrize("listed_in", ["stale.json", "fit.json"])
def test_lists_of_files_delete_only_inside(foreign, listed_in):
    (foreign.out / "door").symlink_to(foreign.home)
    (foreign.out / "left-over").touch()
    names = ["../home/thesis.txt", str(foreign.home / "thesis.txt"), "door/thesis.txt", "left-over"]
    names += [
        "x/../../home/thesis.txt",
        "",
        ".",
        "a\0b",
        "design.tsv",
        "mask.nii.gz",
        "mean.nii.gz",
    ]
    if listed_in == "stale.json":
        half_moved(foreign.out, json.dumps(names))
    else:
        edit_record(foreign.out, files=[*names, *(x.name for x in foreign.out.glob("contrast*"))])
    foreign.check(foreign.fit("--force", out=foreign.out))
    assert not (foreign.out / "left-over").exists()


@pytest.mark.parametrize("stale", ["{", '{"design.tsv": 1}', "[3, null]"])
def test_a_damaged_list_deletes_nothing(foreign, stale):
    before = contents(foreign.out)
    half_moved(foreign.out, stale)
    assert "up to date" in foreign.fit(out=foreign.out).said
    assert contents(foreign.out) == before


@pytest.mark.parametrize("name", [".gfmr-ready", ".gfmr-staging", "checkpoints", "figures"])
def test_linked_folders_are_not_emptied(foreign, name):
    (foreign.out / name).symlink_to(foreign.home)
    foreign.check(foreign.fit("--force", out=foreign.out))


def test_linked_folders_are_not_written_to(foreign):
    for name in "checkpoints", "figures":
        (foreign.out / name).symlink_to(foreign.home)
    assert "leads out of" in gfmr("bootstrap", "--out", foreign.out, status=2)
    assert "leads out of" in gfmr("report", foreign.out, status=2)
    (half_moved(foreign.out) / "figures").mkdir()
    (foreign.out / ".gfmr-ready/figures/residuals.png").write_text("theirs")
    assert "leads out of" in foreign.refusal("--force", out=foreign.out)
    assert (foreign.out / "fit.json").exists()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_linked_files_are_not_written_through(foreign, link):
    (foreign.out / "checkpoints").mkdir()
    link(foreign.home / "old.ckpt", foreign.out / "checkpoints/bootstrap.ckpt")
    os.symlink(foreign.home / "new.txt", foreign.out / ".gfmr-lock")
    gfmr("bootstrap", "--out", foreign.out, "--n-boot", 4, "--no-report")
    assert (foreign.out / "checkpoints/bootstrap.ckpt").stat().st_size > 1000


def test_a_label_cannot_lead_the_report_outside(foreign):
    record = json.loads((foreign.out / "fit.json").read_text())
    (foreign.out / "contrast-").mkdir()
    for file in foreign.out.glob("contrast-age_*"):
        shutil.copy(file, foreign.out / "contrast-" / file.name.replace("contrast-age", "../y"))
    record["terms"][1]["label"] = "/../y"
    edit_record(
        foreign.out,
        terms=record["terms"],
        tails={"/../y": record["tails"]["age"]} | record["tails"],
    )
    assert "leads out of" in gfmr("report", foreign.out, status=2)


def test_a_simulation_stays_inside_too(foreign):
    out = foreign.folder / "simulated"
    out.mkdir()
    (out / "truth").symlink_to(foreign.home)
    assert "leads out of" in gfmr("simulate", "1d-1", "--out", out, status=2)


@pytest.mark.parametrize("platform", ["win32", "linux"])
def test_the_lock_file_is_removed_even_where_open_files_cannot_be(tmp_path, monkeypatch, platform):
    file, unlink, refused = tmp_path / "lock", Path.unlink, []
    descriptor = lock.acquire(file)

    def unless_open(path, **how):
        try:
            os.fstat(descriptor)
        except OSError:
            return unlink(path, **how)
        refused.append(path)
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", unless_open)
        patch.setattr(sys, "platform", platform)
        lock.release(file, descriptor)
    assert not file.exists() and bool(refused) == (platform == "linux")
