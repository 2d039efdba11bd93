"""The simulated studies, and the paper's analyses on synthetic stand-ins."""

import shutil

import numpy as np
import pandas as pd
import pytest
from studies import ROOT, Fitted, gfmr, run, save

from benchmarks import cases


@pytest.mark.parametrize("scenario", ["1d-1", "1d-2", "2d-1", "2d-2"])
def test_a_simulation_is_ready_to_fit(tmp_path, scenario):
    gfmr("simulate", scenario, "--out", tmp_path, "-n", 40)
    truth, errors = Fitted(tmp_path / "truth"), []
    for lam in "auto", 0:
        fitted = run(tmp_path / str(lam), "--config", tmp_path / "fit.toml", "--lam", lam)
        if scenario.startswith("1d"):
            errors.append(np.square(fitted.curves() - truth.curves()).to_numpy().sum())
        else:
            errors.append(sum(np.square(fitted.map(x) - truth.map(x)).sum() for x in fitted.labels))
    assert errors[0] < 0.3 * errors[1]
    assert "already holds" in gfmr("simulate", scenario, "--out", tmp_path, status=2)


def test_simulate_leaves_a_users_files_alone(tmp_path):
    (tmp_path / "covariates.csv").write_text("mine")
    assert "did not write" in gfmr("simulate", "1d-1", "--out", tmp_path, "--force", status=2)
    assert (tmp_path / "covariates.csv").read_text() == "mine"


def test_the_activity_recipe(tmp_path):
    cases.curves(tmp_path, 420)
    config = shutil.copy(ROOT / "configs/activity.toml", tmp_path / "curves420")
    fitted = run(tmp_path / "out", "--config", config)
    assert len(fitted.labels) == 18 and fitted.record["n_groups"] == 60
    assert fitted.record["reference_levels"] == {
        "diagnosis": "control",
        "age": "40to60",
        "bmi": "18.5to25",
        "gender": "F",
        "weekday": "Sun",
    }
    curves = fitted.curves()
    assert curves.diagnosisBPI[1000:1200].mean() < -0.3 < curves.diagnosisBPI[100:300].mean()
    assert curves.weekdayMon[440:480].mean() > 1


def test_the_adhd200_recipe(tmp_path):
    rng, n = np.random.default_rng(0), 40
    table = pd.DataFrame({"ID": 10_000 + np.arange(n), "ADHD": np.arange(n) % 2})
    for name, kinds in ("age", 14), ("gender", 2), ("handedness", 2), ("site", 4):
        table[name] = rng.integers(kinds, size=n)
    table.to_csv(tmp_path / "phenotypes.csv", index=False)
    for row in table.itertuples():
        image = rng.normal(size=(25, 29, 25)).astype(np.float32)
        image[:12] -= row.ADHD
        save(tmp_path / f"gm/smwc1_{row.ID:07}.nii.gz", image)
    fitted = run(tmp_path / "out", "--config", shutil.copy(ROOT / "configs/adhd200.toml", tmp_path))
    effect = fitted.map("ADHD")
    assert effect.shape == (6, 7, 6) and fitted.record["lam"] == 0.05
    np.testing.assert_allclose([effect[:3].mean(), effect[3:].mean()], [-1, 0], atol=0.15)
