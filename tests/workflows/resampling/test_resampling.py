import json
import shutil
import signal
import subprocess
import sys
import time
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from studies import SHAPE, command_line, contents, gfmr, run, save, spy

from gfmr_cli import GFMR, Graph, bootstrap, permutation_test
from gfmr_cli.intake.loading import paths
from gfmr_cli.model.estimators.refitting import TotalVariationRefitter


def maps_of(folder):
    return {name: content for name, content in contents(folder).items() if "stat-" in name.name}


ADAPTIVE_PERCENTILES = ["--n-boot", 3, "--method", "adaptive", "--interval", "percentile"]


def again(fitted, *arguments, command="bootstrap", status=0):
    return run(fitted.folder, *arguments, command=command, status=status)


@pytest.fixture
def refits(monkeypatch):
    """One item for each replicate that is computed."""
    return spy(monkeypatch, TotalVariationRefitter, "_refit")


def test_the_commands_give_the_python_apis_numbers(study):
    fitted = study.fit("--contrast", "both=age + sexM", lam=0.3)
    again(fitted, "--n-boot", 30)
    again(fitted, "--n-perm", 39, command="permute")
    model, X, Y = GFMR(Graph.grid(SHAPE), lam=0.3), study.X[:, 1:], study.Y.reshape(12, -1)
    weights = {"age": [1, 0], "sexM": [0, 1], "both": [1, 1]}
    ci = bootstrap(model, X, Y, 30, contrasts=list(weights.values()))
    for j, (label, term) in enumerate(weights.items()):
        for stat, expected in ("cilower", ci.lower), ("ciupper", ci.upper), ("se", ci.se):
            np.testing.assert_allclose(fitted.map(label, stat).ravel(), expected[j], atol=2e-3)
        p = permutation_test(model, X, Y, term, 39).p_fwe
        np.testing.assert_allclose(10 ** -fitted.map(label, "logpfwe").ravel(), p, atol=1e-6)
        assert fitted.record["permutation"]["tests"][label]["smallest_p"] == p.min()


def test_the_intercepts_interval_is_around_the_intercept(study):
    for interval in "calibrated", "percentile":
        fitted = study.fit("--interval", interval, command="bootstrap")
        lower, upper = fitted.map("intercept", "cilower"), fitted.map("intercept", "ciupper")
        assert ((lower < study.ols()[0]) & (study.ols()[0] < upper)).all()


def test_inputs_or_a_folder_give_the_same_results(study, monkeypatch):
    direct = study.fit("--n-boot", 10, lam="auto", command="bootstrap")
    fitted = study.fit(lam="auto")
    monkeypatch.setattr("gfmr_cli.workflows.resampling.analysis.fit_and_write", None)
    assert maps_of(again(fitted, "--n-boot", 10).folder) == maps_of(direct.folder)
    study.fit("--n-boot", 10, lam="auto", command="bootstrap", out=fitted.folder)


def test_the_files_that_were_read_are_those_recorded(study, monkeypatch):
    files, study.images = study.images, [study.folder / "imgs/*.gz"]
    searches = spy(monkeypatch, paths, "_globbed")
    record = study.fit("--n-boot", 5, command="bootstrap").record
    assert record["options"]["images"] == list(map(str, files)) and len(searches) == 1


def test_a_run_is_extended_and_its_replicates_are_reused(study, refits):
    fitted = study.fit("--n-boot", 10, lam=0.3, command="bootstrap")
    again(fitted, "--n-boot", 25)
    at_95 = maps_of(fitted.folder)
    assert again(fitted, "--level", 0.8).record["bootstrap"]["options"]["n_boot"] == 25
    assert len(refits) == 25 and maps_of(fitted.folder) != at_95
    assert at_95 == maps_of(study.fit("--n-boot", 25, lam=0.3, command="bootstrap").folder)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_stopped_run_resumes_to_the_same_numbers(study, refits, stop):
    out, inputs = study.folder / "out", ["--images", *study.images, "--covariates", study.csv]
    line = command_line("bootstrap", *inputs, "--lam", 0.3, "--n-boot", 10**5, "--out", out)
    file, deadline = out / "checkpoints/bootstrap.ckpt", time.monotonic() + 120
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not (file.exists() and file.stat().st_size > 20_000):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.01)
            assert "Another gfmr command is writing" in run(out, command="permute", status=2).said
        finally:
            process.send_signal(getattr(signal, stop))
        assert ("finished are kept" in process.communicate()[1]) == (stop == "SIGINT")
    n_boot = file.stat().st_size // (4 * 361) + 15
    study.fit("--n-boot", n_boot, lam=0.3, command="bootstrap", out=out)
    assert 15 <= len(refits) <= 16
    whole = study.fit("--n-boot", n_boot, "--threads", 1, lam=0.3, command="bootstrap")
    assert maps_of(out) == maps_of(whole.folder)


@pytest.mark.parametrize(
    "change, cause",
    [
        (["--seed", 4], "--seed was 0 and is now 4"),
        (["--interval", "percentile"], "--interval was calibrated"),
        (["--lam", 0.1], "--lam was 0.3 and is now 0.1"),
        (["--formula", "age"], "the terms have changed"),
        (["--connectivity", 26], "the graph of neighbours has changed"),
        ("image", "the images have changed (sub-03)"),
        ("table", "the covariates or groups have changed"),
    ],
)
def test_changes_are_noticed_and_never_mixed_in(study, change, cause):
    fitted = study.fit("--n-boot", 8, lam=0.3, command="bootstrap")
    before = contents(fitted.folder)
    if change == "image":
        save(study.images[2], study.Y[2] + 1)
    elif change == "table":
        study.write_table(study.table.assign(age=study.table.age[::-1].to_numpy()))
    options = ["--n-boot", 12, *(change if isinstance(change, list) else [])]
    assert cause in again(fitted, *options, status=2).said
    assert contents(fitted.folder) == before
    fresh = study.fit(*options, lam=0.3, command="bootstrap")
    assert maps_of(again(fitted, *options, "--force").folder) == maps_of(fresh.folder)


def test_a_copied_project_uses_its_own_inputs(study, tmp_path_factory):
    fitted = study.fit()
    copy = shutil.copytree(study.folder, tmp_path_factory.mktemp("copy") / "study")
    shutil.rmtree(study.folder / "imgs")
    record = run(copy / fitted.folder.name, "--n-boot", 5, command="bootstrap").record
    assert record["options"]["covariates"] == str(copy / "cov.csv")


def test_missing_files_are_named_or_made_again(study):
    fitted = study.fit("--term", "age", "--n-perm", 19, command="permute")
    before = maps_of(fitted.folder)
    (fitted.folder / "contrast-age_stat-logpfwe_statmap.nii.gz").unlink()
    gfmr("report", fitted.folder)
    assert list(again(fitted, command="permute").record["permutation"]["tests"]) == ["age", "sexM"]
    assert before.items() < maps_of(fitted.folder).items()
    (fitted.folder / "contrast-age_stat-effect_statmap.nii.gz").unlink()
    assert "it lacks contrast-age_stat-effect" in again(fitted, "--dry-run", status=2).said
    study.check(again(fitted, "--force"))
    (fitted.folder / "fit.json").write_text('{"format": 1}')
    assert "is damaged: it lacks lam" in again(fitted, status=2).said


def test_a_new_fit_takes_the_old_inference_away(study):
    fitted = study.fit("--n-boot", 5, command="bootstrap")
    assert contents(study.fit("--force", out=fitted.folder).folder).keys() == (
        contents(study.fit().folder).keys()
    )


def test_tests_of_curves_add_up_term_by_term(study):
    curves, out = study.folder / "curves.csv", study.folder / "out"
    pd.DataFrame(study.Y.reshape(12, -1), study.table.participant_id).add_prefix("t").to_csv(curves)
    fitted = run(out, "--curves", curves, "--covariates", study.csv, "--lam", 0.3)
    first = again(fitted, "--term", "sex[T.M]", "--n-perm", 19, command="permute").curves(
        "_logpfwe"
    )
    again(fitted, "--term", "age", "--statistic", "cluster-mass", command="permute")
    both = fitted.curves("_logpfwe")
    assert list(both) == ["position", "age", "sexM"] and both.sexM.equals(first.sexM)
    assert both.age.max() == pytest.approx(np.log10(20))
    said = again(fitted, "--term", "sexM", command="permute", status=2).said
    assert "--statistic was max and is now cluster-mass" in said
    again(fitted, "--n-boot", 9)
    assert (fitted.curves("_cilower").age < fitted.curves("_ciupper").age).all()


def test_images_in_a_memory_map_give_the_same_numbers(study, monkeypatch):
    plain = study.fit("--n-boot", 8, lam=0.3, command="bootstrap")
    monkeypatch.setattr("gfmr_cli.model.lazy_arrays.MOST_IN_MEMORY", 0)
    mapped = study.fit("--n-boot", 8, lam=0.3, command="bootstrap")
    assert maps_of(mapped.folder) == maps_of(plain.folder)


def test_disk_space_is_checked_before_any_replicate(study, refits, monkeypatch):
    fitted = study.fit()
    monkeypatch.setattr("shutil.disk_usage", lambda _: namedtuple("Usage", "free")(10_000))
    assert "Storing 200 replicates needs about" in again(fitted, status=2).said and not refits


def test_lost_categories_are_counted(study):
    study.write_table(study.table.assign(sex=["F"] * 2 + ["M"] * 10))
    fitted = study.fit("--n-boot", 60, command="bootstrap")
    lost = fitted.record["bootstrap"]["n_lost"]
    assert lost["age"] == 0 < lost["sexM"] and f"{lost['sexM']} for sexM" in fitted.said


def test_refusals_come_before_any_work(study):
    assert "holds no fit" in gfmr("bootstrap", "--out", study.folder / "none", status=2)
    assert "Did you mean 'age'" in study.refusal("--term", "agee", command="permute")
    assert "baseline" in study.refusal("--method", "tv-ols", command="permute")
    study.write_table(study.table.assign(family=list("aabbccddaabb")))
    assert "only 4 groups" in study.refusal("--groups", "family", command="bootstrap")
    assert "only 4 groups" in study.refusal("--groups", "family", "--dry-run", command="permute")


def test_a_dry_run_names_the_tests(study):
    fitted = study.fit("--dry-run", "--term", "age", "--term", "intercept", command="permute")
    assert "age (permute), intercept (flip)" in fitted.said and not fitted.folder.exists()


def rewrite_key(file, change):
    line, replicates = file.read_bytes().split(b"\n", 1)
    file.write_bytes(json.dumps(change(json.loads(line))).encode() + b"\n" + replicates)


@pytest.mark.parametrize("began", [{}, {"iteration": "colours"}])
def test_replicates_of_0_2_go_on_by_the_iteration_that_began_them(
    study, refits, monkeypatch, began
):
    def errors(out, n_boot):
        options = {"lam": 0.3, "command": "bootstrap", "out": study.folder / out}
        return study.fit("--n-boot", n_boot, **options).map("age", "se")

    def as_format_1(key):
        lam = key.pop("algorithm")["refit"]["lam"]
        return key | {"format": 1, "lam": lam} | began

    all_at_once = errors("all at once", 7)
    if not began:
        errors("begun", 4)
    monkeypatch.setattr("gfmr_cli.solvers.dual.colouring.FEWEST_EDGES", 0)
    by_colours = errors("by colours", 7)
    errors("begun", 4)
    rewrite_key(study.folder / "begun/checkpoints/bootstrap.ckpt", as_format_1)
    refits.clear()
    np.testing.assert_array_equal(errors("begun", 7), by_colours if began else all_at_once)
    assert len(refits) == 3 and not np.array_equal(by_colours, all_at_once)
    np.testing.assert_allclose(by_colours, all_at_once, rtol=0.1)


@pytest.mark.parametrize(
    "command, run, more",
    [("bootstrap", "bootstrap", "--n-boot"), ("permute", "permute-age", "--n-perm")],
)
@pytest.mark.parametrize(
    "change",
    [
        lambda key: key | {"algorithm": key["algorithm"] | {"node_model": {"revision": 99}}},
        lambda key: key | {"weighted": True, "labels": ["other"]},
        lambda key: {"format": key["format"] + 1},
        lambda key: {"format": 1, "interval": "calibrated", "lam": 1, "blends": "[Blend("},
    ],
    ids=["another revision", "another choice", "a newer format", "a damaged key"],
)
def test_replicates_of_another_algorithm_are_never_erased(study, command, run, more, change):
    fitted = study.fit("--formula", "age", more, 19, lam=0.3, command=command)
    whole = (file := fitted.folder / f"checkpoints/{run}.ckpt").read_bytes()
    rewrite_key(file, change)
    before, refused = contents(fitted.folder), again(fitted, more, 29, command=command, status=2)
    assert "would compute them differently" in refused.said and contents(fitted.folder) == before
    again(fitted, "--force", command=command)
    assert file.read_bytes() == whole


@pytest.mark.parametrize(
    "constant, command, options",
    [
        ("model.estimators.refitting.LIGHT", "bootstrap", ["--n-boot", 3]),
        ("model.estimators.adaptive.focal.APPROXIMATE_TOL", "bootstrap", ADAPTIVE_PERCENTILES),
        ("inference.statistics.denoised.Maximum.revision", "permute", ["--n-perm", 3]),
    ],
)
def test_a_key_follows_its_algorithm(study, monkeypatch, constant, command, options):
    fitted = study.fit(*options, lam="auto", command=command)
    monkeypatch.setattr(f"gfmr_cli.{constant}", 7)
    assert "would compute them differently" in again(fitted, command=command, status=2).said
