"""What released versions stored must keep opening. Never regenerate tests/stored."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from studies import ROOT, Fitted, contents, gfmr

from gfmr_cli.inference.checkpoint import Checkpoint


@pytest.fixture
def old(tmp_path):
    return Fitted(shutil.copytree(ROOT / "tests/stored/format1", tmp_path / "study") / "results")


def test_its_report_is_drawn_and_nothing_is_lost(old):
    before, record = contents(old.folder), old.record
    gfmr("report", old.folder)
    after = contents(old.folder)
    assert [name.name for name in before if before[name] != after[name]] == ["fit.json"]
    assert all(old.record[key] == value for key, value in record.items() if key != "files")
    cluster = pd.read_csv(old.folder / "contrast-age_clusters.tsv", sep="\t").iloc[0]
    assert np.isclose(old.map("age", "cilower"), cluster.ci_lower).any() and cluster.p_fwe == 0.05


@pytest.mark.parametrize(
    "command, more, stored", [("bootstrap", "--n-boot", 4), ("permute", "--n-perm", 19)]
)
def test_its_checkpoints_are_extended(old, monkeypatch, command, more, stored):
    added, append = [], Checkpoint.append
    monkeypatch.setattr(Checkpoint, "append", lambda *given: added.append(append(*given)))
    gfmr(command, "--config", old.folder.parent / "study.toml", more, stored + 3)
    assert len(added) == 3


def test_its_config_gives_the_same_results_today(old, tmp_path):
    new = Fitted(tmp_path / "new")
    config, lam = old.folder.parent / "study.toml", old.record["lam"]
    gfmr("bootstrap", "--config", config, "--lam", lam, "--out", new.folder)
    for stat in "effect", "cilower", "ciupper":
        np.testing.assert_allclose(new.map("age", stat), old.map("age", stat), atol=1e-3)


def test_a_newer_format_is_refused(old):
    (old.folder / "fit.json").write_text(json.dumps(old.record | {"format": 99}))
    assert "from a newer gfmr" in gfmr("report", old.folder, status=2)
