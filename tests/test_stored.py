"""What released versions stored and offered must keep working. Never regenerate tests/stored.

`format1` is a study with its results. `release1` is from the same gfmr 0.1.0: its interface, a
pickled model, and the numbers that it gives when it extends the runs of `format1`.
`release2` has the same from gfmr 0.2.0, for four studies. `store1` is a store of format 1, which
`intake/store/test_store_format.py` opens.
"""

import inspect
import json
import operator
import pickle
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import ROOT, Fitted, contents, gfmr, spy

import gfmr_cli
from gfmr_cli.cli.main import main
from gfmr_cli.inference.checkpoint import Checkpoint

RELEASE = ROOT / "tests/stored/release1"
RELEASE2 = ROOT / "tests/stored/release2"
INTERFACES = [json.loads((x / "interface.json").read_text()) for x in (RELEASE, RELEASE2)]
STUDIES = ["adaptive", "missing", "curves", "hemispheres"]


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


@pytest.fixture(params=STUDIES)
def released(request, tmp_path):
    """A copy of one of the studies of 0.2.0."""
    return shutil.copytree(RELEASE2 / request.param, tmp_path / request.param)


def values(image):
    if isinstance(image, dict):
        return np.concatenate([values(image[side]) for side in "LR"])
    if isinstance(image, pd.DataFrame):
        return image.iloc[:, -1].to_numpy()
    return np.ravel(image.agg_data() if isinstance(image, nib.GiftiImage) else image.get_fdata())


def check_extended_maps(study, folder, stats, atol):
    result, expected = gfmr_cli.load(folder), np.load(RELEASE2 / "extended.npz")
    names = [x for x in expected if x.startswith(study.name) and x.split("/")[-1] in stats.split()]
    assert len(names) >= len(stats.split())
    for name in names:
        found = values(result.map(*name.split("/")[1:]))
        np.testing.assert_allclose(found, expected[name], rtol=1e-4, atol=atol, err_msg=name)


def test_a_bootstrap_of_0_2_extends_to_the_same_numbers(released, monkeypatch):
    file = released / "results/checkpoints/bootstrap.ckpt"
    added, before = spy(monkeypatch, Checkpoint, "append"), file.read_bytes()
    gfmr("bootstrap", "--out", released / "results", "--n-boot", 7, "--no-report")
    assert len(added) == 7 - 4 and file.read_bytes().startswith(before)
    check_extended_maps(released, released / "results", "effect cilower ciupper se", 2e-4)


def test_t_and_f_tests_of_0_2_extend_to_the_same_numbers(released, monkeypatch):
    added, expected = spy(monkeypatch, Checkpoint, "append"), np.load(RELEASE2 / "extended.npz")
    gfmr("permute", "--config", released / "study.toml", "--n-perm", 39)
    maxima = [expected[f"{released.name}/permute-{x}.ckpt"][19:] for x in ("age", "arm")]
    np.testing.assert_allclose([x for _, x in added], np.vstack(maxima), rtol=1e-3)
    check_extended_maps(released, released / "results", "logpfwe logpfdr t F", 1e-3)


def test_a_config_of_0_2_gives_the_same_numbers_files_and_keys(released):
    old, new = Fitted(released / "results"), Fitted(released / "new")
    gfmr("bootstrap", "--config", released / "study.toml", "--out", new.folder, "--n-boot", 7)
    gfmr("permute", "--config", released / "study.toml", "--out", new.folder, "--n-perm", 39)
    check_extended_maps(released, new.folder, "effect cilower ciupper se logpfwe t F", 1e-3)
    assert contents(new.folder).keys() >= contents(old.folder).keys()
    assert keys(new.record) >= keys(old.record)


def test_a_folder_of_0_2_gets_its_report_and_keeps_its_maps(released):
    before = contents(released / "results")
    gfmr("report", released / "results")
    after = contents(released / "results")
    assert [name.name for name in before if before[name] != after[name]] == ["fit.json"]
    assert (released / "results/report.html").is_file()


def unpickled(name):
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read the pickles of NumPy 2.")
    return pickle.loads((RELEASE2 / name).read_bytes())


def test_a_pickled_adaptive_model_gives_its_pickled_intervals_and_test_again():
    stored = unpickled("model.pickle")
    model, X, Y = stored["model"], stored["X"], stored["Y"]
    np.testing.assert_allclose(model.predict(X), stored["predicted"])
    intervals = gfmr_cli.bootstrap(model, X, Y, 5, interval="percentile")
    test = gfmr_cli.permutation_test(model, X, Y, 0, 19, statistic="combined")
    assert (type(intervals), type(test)) == (type(stored["intervals"]), type(stored["test"]))
    np.testing.assert_allclose(intervals.upper, stored["intervals"].upper, atol=2e-4)
    np.testing.assert_allclose(test.p_fwe, stored["test"].p_fwe)
    np.testing.assert_allclose(model.fit(X, Y).predict(X), stored["predicted"], atol=1e-3)


def test_a_pickled_result_still_has_its_record_and_reads_its_maps(released):
    result = unpickled("results.pickle")[released.name]
    loaded = gfmr_cli.load(released / "results")
    assert result.record == loaded.record and result.labels == loaded.labels
    result.path = loaded.path
    np.testing.assert_array_equal(values(result.map("age")), values(loaded.map("age")))


def test_returned_objects_keep_their_attributes():
    stored = unpickled("model.pickle")
    X, Y, graph = stored["X"], stored["Y"], gfmr_cli.Graph.grid((4, 4, 3))
    model = gfmr_cli.GFMR(graph, method="adaptive").fit(X, Y)
    today = {
        "model": model,
        "graph": graph,
        "blend": model.blends_[0],
        "intervals": gfmr_cli.bootstrap(model, X, Y, 2),
        "test": gfmr_cli.permutation_test(model, X, Y, n_perm=1),
        "result": gfmr_cli.load(RELEASE2 / "curves/results"),
    }
    for name, attributes in INTERFACES[1]["attributes"].items():
        assert set(attributes.split()) <= set(dir(today[name])), name


@pytest.mark.parametrize("interface", INTERFACES, ids=["0.1.0", "0.2.0"])
def test_every_command_flag_and_export_is_still_there(interface):
    assert all(getattr(gfmr_cli, name).__name__ == name for name in interface["exports"])
    for command, flags in interface["flags"].items():
        params = main.commands[command].params
        assert set(flags.split()) <= {x for y in params for x in y.opts + y.secondary_opts}


@pytest.mark.parametrize(
    ("name", "signature"), sorted({x for y in INTERFACES for x in y["signatures"].items()})
)
def test_arguments_keep_their_names_places_and_defaults(name, signature):
    """A * marks one that can be given only by name."""
    stars = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    now = [
        stars.get(x.kind, "") + x.name + f"={x.default!r}" * (x.default is not x.empty)
        for x in inspect.signature(operator.attrgetter(name)(gfmr_cli)).parameters.values()
    ]
    by_place = [word for word in signature.split() if word[0] != "*"]
    assert now[: len(by_place)] == by_place and set(signature.split()) <= set(now)
