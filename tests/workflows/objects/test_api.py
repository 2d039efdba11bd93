"""From files, tables and images in memory to maps, in Python."""

import os

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from studies import AFFINE, ROOT, contents, gfmr

import gfmr_cli
from gfmr_cli import GFMR, ConvergenceWarning, Graph, InputError


def fit(study, **options):
    usual = {"images": study.images, "covariates": study.table, "lam": 0, "report": False}
    return gfmr_cli.fit(**usual | {"out": study.folder / "out"} | options)


def check(study, result):
    np.testing.assert_allclose(result.map("age").get_fdata(), study.ols()[1], atol=1e-5)
    return result


def in_memory(study):
    return [nib.Nifti1Image(values, AFFINE) for values in study.Y]


def test_it_is_the_command(study):
    result, command = fit(study, covariates=study.csv, lam="auto"), study.fit(lam="auto")
    assert result.lam == command.record["lam"] and result.labels == command.labels
    for loaded in result, gfmr_cli.load(str(command.folder)):
        np.testing.assert_array_equal(loaded.map("sex[T.M]").get_fdata(), command.map("sexM"))
        np.testing.assert_array_equal(loaded.map("age").affine, AFFINE)
    assert not (result.path / "inputs").exists()


def test_a_shuffled_frame_is_paired_by_its_ids_in_a_column_or_the_index(study):
    shuffled = study.table.sample(frac=1, random_state=0)
    loaded = (nib.load(path) for path in study.images)
    indexed = shuffled.set_index("participant_id")
    for images, table in (study.images, shuffled), (loaded, indexed):
        assert not check(study, fit(study, images=images, covariates=table, force=True)).notices


def test_images_from_no_file_are_paired_by_order_whatever_their_ids(study, capsys):
    table = study.table.assign(participant_id=range(11, -1, -1))
    result = check(study, fit(study, images=in_memory(study), covariates=table))
    assert "by order" in result.notices[0] and "by order" in capsys.readouterr().err
    stack = nib.Nifti1Image(np.moveaxis(study.Y, 0, 3), AFFINE)
    mask = nib.Nifti1Image(np.ones(study.Y.shape[1:], np.uint8), AFFINE)
    check(study, fit(study, images=stack, mask=mask, force=True))


def test_an_image_that_was_changed_after_loading_is_not_read_from_its_file(study):
    images = [nib.load(path) for path in study.images]
    images[3].get_fdata()[:] += 5
    study.Y[3] += 5
    check(study, fit(study, images=images))


def test_a_categorical_column_of_numbers_stays_one(study):
    table = study.table.assign(site=pd.Categorical([1, 2, 3, 4] * 3))
    result = fit(study, covariates=table).permute(term="site", n_perm=19, report=False)
    assert result.labels[3:] == ["site2", "site3", "site4", "site"]


def test_later_steps_need_no_objects(study):
    result = fit(study, images=in_memory(study))
    with pytest.raises(InputError, match=r"permute\(\) adds tests"):
        result.map("age", "logpfwe")
    gfmr("permute", "--out", result.path, "--n-perm", 99, "--no-report")
    result = gfmr_cli.load(result.path).bootstrap(n_boot=5, report=False)
    assert result.map("age", "logpfwe").get_fdata().max() == pytest.approx(2)
    assert (result.map("age", "cilower").get_fdata() < result.map("age").get_fdata()).all()
    assert np.count_nonzero(result.map("age", "tail2p5").get_fdata()) == 3
    backend = os.environ.get("MPLBACKEND")
    assert result.report().exists() and os.environ.get("MPLBACKEND") == backend


def test_a_refusal_leaves_the_folder_as_it_was_and_a_new_fit_drops_old_inputs(study):
    with pytest.raises(InputError, match="no column 'height'"):
        fit(study, formula="height")
    assert not (study.folder / "out").exists()
    out = fit(study, images=in_memory(study)).path
    before, older = contents(out), study.table.assign(age=study.table.age + 1)
    for options in {}, {"force": True, "formula": "height"}:
        with pytest.raises(InputError):
            fit(study, covariates=older, **options)
        assert contents(out) == before
    (out / "inputs/mine.txt").write_text("kept")
    fit(study, covariates=older, force=True)
    assert sorted(x.name for x in contents(out / "inputs")) == ["covariates.csv", "mine.txt"]


def test_curves_give_a_table(study):
    Y = study.Y.reshape(12, -1)[:, :20].astype(float)
    wide = pd.DataFrame(Y, study.table.participant_id).add_prefix("t")
    long = wide.set_axis(range(20), axis=1).reset_index().melt("participant_id", var_name="at")
    named = {"value": "value", "position": "at", "series": "tract"}
    for options in (
        {"curves": wide[::-1]},
        {"curves": Y},
        {"curves": long.assign(tract="a"), **named},
    ):
        table = fit(study, images=None, force=True, **options).map("age")
        assert list(table) == ["series"] * ("series" in options) + ["position", "age"]
        np.testing.assert_allclose(table.age, (np.linalg.pinv(study.X) @ Y)[1], atol=1e-6)


def test_a_config_a_plan_and_an_old_folder(study):
    out = study.folder / "o"
    options = {"config": ROOT / "configs/sample.toml", "lam": 0, "out": out, "report": False}
    assert "Formula: age + group" in gfmr_cli.plan(**options) and not out.exists()
    assert gfmr_cli.fit(**options).record.n_subjects == 60
    for file in (ROOT / "tests/stored/format1").rglob("fit.json"):
        result = gfmr_cli.load(file.parent)
        assert result.map(result.labels[1]) is not None


def test_mistakes(study):
    with pytest.raises(InputError, match="Did you mean 'min_coverage'"):
        fit(study, mincoverage=0.5)
    with pytest.raises(InputError, match=r"holds no fit\.json"):
        gfmr_cli.load(study.folder)
    with pytest.warns(ConvergenceWarning):
        result = fit(study, lam=1, max_iter=1)
    with pytest.raises(InputError, match="Did you mean 'age'"):
        result.map("Age")


def test_scikit_learn_clones_a_model(study):
    X, Y = study.X[:, 1:], study.Y.reshape(12, -1)
    model = GFMR(Graph.grid((6, 5, 4)), lam=0.2, min_coverage=0.9).fit(X, Y)
    copy = clone(model)
    assert not hasattr(copy, "coef_") and copy.get_params()["min_coverage"] == 0.9
    np.testing.assert_array_equal(copy.fit(X, Y).coef_, model.coef_)
    assert copy.set_params(lam=0).fit(X, Y).lam_ == 0
    with pytest.raises(InputError, match="Did you mean 'lam'"):
        copy.set_params(lambd=1)


def test_scikit_learn_searches_over_lam(study):
    from sklearn.model_selection import GridSearchCV

    model, grid = GFMR(Graph.grid((6, 5, 4))), {"lam": [0, 0.3, 100]}
    search = GridSearchCV(model, grid, scoring="neg_mean_squared_error", cv=4)
    assert search.fit(study.X[:, 1:], study.Y.reshape(12, -1)).best_params_ == {"lam": 0.3}


def test_the_only_notice_of_nameless_images_is_of_their_order(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    result = fit(study, images=in_memory(study), out="here").permute(n_perm=19, report=False)
    assert len(result.notices) == 1 and "by order" in result.notices[0]


def test_images_keep_the_names_of_their_files_or_their_keys(study):
    shuffled, ids = study.table.sample(frac=1, random_state=0), study.table.participant_id
    edited = [nib.load(path) for path in study.images]
    edited[3].get_fdata()[:] += 5
    study.Y[3] += 5
    by_id = dict(zip(ids, in_memory(study), strict=True))
    for images in edited, [*study.images[:3], *edited[3:]], by_id, pd.Series(by_id):
        check(study, fit(study, images=images, covariates=shuffled, force=True))
    with pytest.raises(InputError, match="others have no name"):
        fit(study, images=[*study.images[:-1], in_memory(study)[-1]], force=True)


def test_keys_outrank_the_names_of_files(study):
    ids = study.table.participant_id
    table = study.table.assign(participant_id=list(ids[::-1])).sort_values("participant_id")
    check(
        study, fit(study, images=dict(zip(ids[::-1], study.images, strict=True)), covariates=table)
    )


def test_an_index_in_another_order_is_refused_until_it_is_named(study):
    curves, table = pd.DataFrame(study.Y.reshape(12, -1)[:, :9]), study.table[["age"]][::-1]
    for given in {"images": pd.Series(in_memory(study))}, {"images": None, "curves": curves}:
        with pytest.raises(InputError, match="same index, but in another order"):
            fit(study, covariates=table, **given)
        with pytest.raises(InputError, match="same index, but in another order"):
            fit(study, covariates=[table], **given)
    named = {"curves": curves.rename_axis("id"), "covariates": table.rename_axis("id")}
    slopes = np.polyfit(study.table.age, curves, 1)[0]
    np.testing.assert_allclose(fit(study, images=None, **named).map("age").age, slopes, atol=1e-5)


def test_a_series_or_unnamed_columns_as_covariates(study):
    assert fit(study, covariates=study.table.age).labels == ["intercept", "age"]
    assert fit(study, covariates=pd.DataFrame(study.X[:, 1:]), force=True).labels[1] == "x1"
    with pytest.raises(InputError, match="For an array, use"):
        fit(study, images=study.Y)
