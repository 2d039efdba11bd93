"""What released versions stored and offered must keep working. Never regenerate tests/stored.

`format1` is a study with its results. `release1` is from the same gfmr 0.1.0: its interface, a
pickled model, and the numbers that it gives when it extends the runs of `format1`.
"""

import inspect
import json
import operator
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from studies import ROOT, Fitted, contents, gfmr, spy

import gfmr_cli
from gfmr_cli.cli.main import main
from gfmr_cli.inference.checkpoint import Checkpoint

RELEASE = ROOT / "tests/stored/release1"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())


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


def test_its_bootstrap_extends_to_the_same_numbers(old, monkeypatch):
    added, expected = spy(monkeypatch, Checkpoint, "append"), np.load(RELEASE / "extended.npz")
    gfmr("bootstrap", "--config", old.folder.parent / "study.toml", "--n-boot", 7)
    assert len(added) == 7 - 4
    for stat in "cilower", "ciupper", "se":
        np.testing.assert_allclose(old.map("age", stat), expected[stat], atol=1e-4)


def test_its_permutations_extend_to_the_same_numbers(old, monkeypatch):
    added, expected = spy(monkeypatch, Checkpoint, "append"), np.load(RELEASE / "extended.npz")
    gfmr("permute", "--out", old.folder, "--term", "age", "--n-perm", 39, "--no-report")
    maxima = np.ravel([values for _, values in added])
    np.testing.assert_allclose(maxima, expected["null"][19:], rtol=1e-4)
    np.testing.assert_allclose(old.map("age", "logpfwe"), expected["logpfwe"], atol=1e-6)


def test_its_config_gives_the_same_results_today(old, tmp_path):
    new = Fitted(tmp_path / "new")
    config, lam = old.folder.parent / "study.toml", old.record["lam"]
    gfmr("bootstrap", "--config", config, "--lam", lam, "--out", new.folder)
    for stat in "effect", "cilower", "ciupper":
        np.testing.assert_allclose(new.map("age", stat), old.map("age", stat), atol=1e-3)


def test_a_newer_format_is_refused(old):
    (old.folder / "fit.json").write_text(json.dumps(old.record | {"format": 99}))
    assert "from a newer gfmr" in gfmr("report", old.folder, status=2)


def keys(entry, above=()):
    """The path to each key of a JSON value."""
    if isinstance(entry, list):
        return {path for item in entry for path in keys(item, above)}
    items = entry.items() if isinstance(entry, dict) else ()
    return {above} | {path for key, item in items for path in keys(item, (*above, key))}


def test_a_new_folder_has_all_its_file_names_and_keys(old, tmp_path):
    new = Fitted(tmp_path / "new")
    for command in "bootstrap", "permute":
        gfmr(command, "--config", old.folder.parent / "study.toml", "--out", new.folder)
    assert contents(new.folder).keys() >= contents(old.folder).keys()
    assert keys(new.record) >= keys(old.record) > {("permutation", "tests", "age", "cluster_p")}


def test_a_pickled_model_predicts_resamples_and_fits_again():
    stored = pickle.loads((RELEASE / "model.pickle").read_bytes())
    model, X, Y = stored["model"], stored["X"], stored["Y"]
    np.testing.assert_allclose(model.predict(X), stored["predicted"])
    assert model.selection_.lam == model.lam_ and model.selection_.scores[0].error > 0
    assert gfmr_cli.bootstrap(model, X, Y, 5, interval="percentile").lam == model.lam_
    np.testing.assert_allclose(model.fit(X, Y).predict(X), stored["predicted"], atol=0.02)


def test_every_command_flag_and_export_is_still_there():
    assert all(getattr(gfmr_cli, name).__name__ == name for name in INTERFACE["exports"])
    for command, flags in INTERFACE["flags"].items():
        params = main.commands[command].params
        assert set(flags.split()) <= {x for y in params for x in y.opts + y.secondary_opts}


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_arguments_keep_their_names_places_and_defaults(name):
    """A * marks one that can be given only by name."""
    now = [
        "*" * (x.kind is x.KEYWORD_ONLY) + x.name + f"={x.default!r}" * (x.default is not x.empty)
        for x in inspect.signature(operator.attrgetter(name)(gfmr_cli)).parameters.values()
    ]
    released = INTERFACE["signatures"][name].split()
    by_place = [word for word in released if word[0] != "*"]
    assert now[: len(by_place)] == by_place and set(released) <= set(now)
