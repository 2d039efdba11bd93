"""The same command again changes nothing, and any other fit in its place needs --force."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import ROOT, Fitted, contents, gfmr, gifti, run, save, sphere, spy

import gfmr_cli
from gfmr_cli.model.specification import FitSpec


def stamps(folder):
    return {x: x.stat().st_mtime_ns for x in folder.rglob("*") if x.is_file()}


def test_the_same_fit_is_up_to_date_and_keeps_what_was_added(study, monkeypatch):
    out = study.fit(lam="auto").folder
    run(out, "--contrast", "old=mean(age=60)")
    assert "up to date" not in run(out, "--n-perm", 19, command="permute").said
    assert "up to date" in run(out, "--n-perm", 19, command="permute").said
    before, fits = stamps(out), spy(monkeypatch, FitSpec, "fit")
    study.write_table(study.table.assign(unused=1)[::-1])
    again = study.fit("--threads", 1, "--formula", "age + sex", lam="auto", out=out)
    assert f"The results in {out} are up to date" in again.said and "Findings" in again.said
    assert stamps(out) == before and not fits
    assert "up to date" not in study.fit("--force", out=out).said and fits


@pytest.mark.parametrize(
    "options",
    [
        *("--lam 1", "--method ols", "--seed 1", "--rho 2", "--tails 20", "--tol 0.5"),
        *("--formula age", "--confounds sex", "--no-center", "--where age>21", "--groups sex"),
        *("--connectivity 26", "--downsample 2", "--order 2", "--variance-groups sex"),
        "--min-coverage 0.5",
    ],
)
def test_another_model_is_refused(study, options):
    study.Y[0, 0, 0, 0] = np.nan
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    out = study.fit().folder
    before = contents(out)
    assert "--force" in study.refusal(*options.split(), out=out)
    assert contents(out) == before


@pytest.mark.parametrize("options", ["--transform log1p", "--window 3", "--circular", "--period 2"])
def test_other_preprocessing_of_curves_is_refused(study, options):
    points = pd.DataFrame(study.Y[:, :, 0, 0]).add_prefix("t")
    study.write_table(pd.concat([study.table, points], axis=1))
    study.images, curves = [], ("--curves", study.csv)
    out = study.fit(*curves).folder
    assert "up to date" in study.fit(*curves, out=out).said
    assert "--force" in study.refusal(*curves, *options.split(), out=out)


def test_changed_inputs_and_lost_files_are_refused(study):
    out = study.fit().folder
    for table, change in (
        (study.table.assign(age=study.table.age + (study.table.index == 3)), "covariates"),
        (study.table.assign(iq=np.arange(12) ** 2), "terms"),
        (pd.concat([study.table, study.table[:1].assign(participant_id="sub-77")]), "left out"),
    ):
        study.write_table(table)
        assert change in study.refusal(out=out)
    study.write_table(study.table)
    save(study.images[2], study.Y[2] + 1)
    assert "sub-03" in study.refusal(out=out)
    save(study.images[2], study.Y[2])
    assert "up to date" in study.fit(out=out).said
    (out / "mean.nii.gz").unlink()
    assert "mean.nii.gz is missing" in study.refusal(out=out)


def test_only_a_report_that_is_missing_or_differs_is_drawn(study):
    out = study.fit().folder
    maps = {x: y for x, y in stamps(out).items() if "stat-effect" in x.name}
    assert "up to date" in study.fit("--report", out=out).said
    before = stamps(out)
    assert out / "report.html" in before
    for options in ["--report"], []:
        study.fit(*options, out=out)
        assert stamps(out) == before
    study.fit("--report", "--measure", "myelin content", out=out)
    assert "myelin content" in (out / "report.html").read_text()
    (out / "report.html").unlink()
    study.fit("--report", out=out)
    assert (out / "report.html").exists() and maps.items() <= stamps(out).items()


def test_inputs_that_moved_are_found_by_later_commands(study):
    out = study.fit("--report").folder
    study.csv = study.csv.rename(study.folder / "renamed.csv")
    assert "up to date" in study.fit(out=out).said and (out / "report.html").exists()
    assert run(out, "--n-perm", 19, command="permute").record["permutation"]


def test_a_fit_that_did_not_converge_says_so_again(study):
    options = "--max-iter", 1, "--tol", 1e-12
    out = study.fit(*options, lam=0.5, status=3).folder
    assert "did not converge" in study.fit(*options, lam=0.5, out=out, status=3).said


def test_python_returns_the_stored_fit(study):
    options = {"images": study.images, "covariates": study.table, "out": study.folder / "out"}
    first = gfmr_cli.fit(**options, lam=0, report=False)
    assert gfmr_cli.fit(**options, lam=0, report=False).record == first.record
    with pytest.raises(gfmr_cli.InputError, match="--lam was 0"):
        gfmr_cli.fit(**options, lam=1)


@pytest.mark.parametrize("name", ["adaptive", "missing", "curves", "hemispheres"])
def test_a_folder_of_0_2_is_up_to_date_and_stays_whole(name, tmp_path):
    study = shutil.copytree(ROOT / "tests/stored/release2" / name, tmp_path / name)
    before = contents(study / "results")
    assert "up to date" in gfmr("fit", "--config", study / "study.toml", "--no-report")
    after = contents(study / "results")
    assert {x.name for x in before if before[x] != after[x]} <= {"fit.json"}
    assert Fitted(study / "results").record["permutation"]["tests"]


@pytest.mark.parametrize(
    ("options", "column", "change"),
    [
        (["--formula", "bs(age)"], "age", lambda x: 2 * x),
        (["--formula", "center(age)"], "age", lambda x: x + 8),
        (["--formula", "sex"], "sex", lambda x: x.replace("F", "Female")),
        (
            ["--formula", "age", "--variance-groups", "sex"],
            "sex",
            lambda x: x.map({"F": "M", "M": "F"}),
        ),
    ],
)
def test_a_change_that_leaves_the_design_as_it_was_is_refused(study, options, column, change):
    out = study.fit(*options).folder
    assert "up to date" in study.fit(*options, out=out).said
    study.write_table(study.table.assign(**{column: change(study.table[column])}))
    assert "covariates have changed" in study.refusal(*options, out=out)


def test_a_mesh_is_compared_by_its_coordinates(study):
    sphere(mesh := study.folder / "lh.surf.gii", 120)
    study.images = [
        gifti(x.with_name(f"{x.name[:6]}.gii"), [y.ravel()])
        for x, y in zip(study.images, study.Y, strict=True)
    ]
    out = study.fit("--mesh", mesh).folder
    points, faces = nib.load(mesh).agg_data()
    other = gifti(study.folder / "lh.other.gii", (points, "pointset"), (faces, "triangle"))
    assert "up to date" in study.fit("--mesh", other, out=out).said
    gifti(other, (2 * points, "pointset"), (faces, "triangle"))
    assert "the mesh has changed" in study.refusal("--mesh", other, out=out)
