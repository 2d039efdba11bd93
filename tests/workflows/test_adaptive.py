import numpy as np
import pytest
from studies import SHAPE, Study, gfmr, run, save, spy

from gfmr_cli import GFMR, Graph, bootstrap
from gfmr_cli.intake.loading import chunk_results, chunks

ADAPTIVE = "--method", "adaptive"


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path, 30)


def model(study):
    X, Y = study.X[:, 1:], study.Y.reshape(len(study.Y), -1)
    return GFMR(Graph.grid(SHAPE), method="adaptive").fit(X, Y), X, Y


def test_the_command_reads_each_file_once_and_agrees_with_python(study, monkeypatch):
    loads = spy(monkeypatch, chunks, "load")
    fitted = study.fit(*ADAPTIVE, "--contrast", "both=age+sexM", lam="auto")
    assert len(loads) == len(study.Y)
    expected = model(study)[0]
    np.testing.assert_allclose(fitted.map("sexM").ravel(), expected.coef_[1], atol=1e-3)
    np.testing.assert_allclose(fitted.map("both").ravel(), expected.coef_.sum(axis=0), atol=1e-3)
    assert fitted.stored.record.adaptive["sexM"].penalties == expected.blends_[1].penalties


def test_a_mask_and_nodes_that_begin_to_vary_late_change_nothing(study):
    study.Y[:20, :2] = 1
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    inside = np.ones(SHAPE, bool)
    inside[:, 0] = False
    mask = save(study.folder / "mask.nii", inside.astype(np.uint8))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunk_results, "MOST_IN_BATCH", 4)
        fitted = study.fit(*ADAPTIVE, "--mask", mask, lam="auto")
    expected = GFMR(Graph.grid(inside), method="adaptive").fit(study.X[:, 1:], study.Y[:, inside])
    np.testing.assert_allclose(fitted.map("sexM")[inside], expected.coef_[1], atol=1e-3)


def test_the_record_the_summary_and_the_report_give_each_blend(study):
    fitted = study.fit(*ADAPTIVE, "--confounds", "age", "--formula", "sex", lam="auto")
    assert list(fitted.record["adaptive"]) == ["sexM"]
    blend = fitted.record["adaptive"]["sexM"]
    said = f"{blend['focal_share']:.0%} focal and {1 - blend['focal_share']:.0%} broad"
    gfmr("report", fitted.folder)
    page = (fitted.folder / "report.html").read_text()
    assert f"sexM: {said}" in fitted.said
    assert f"For sexM, the weights were {said} (λ = {blend['penalties']['lam']:g}," in page
    assert "What the adaptive method chose" in page
    assert "differs from the estimator of Liu" in page


def test_the_default_method_hints_at_it_and_records_no_blends(study):
    fitted = study.fit(lam="auto")
    assert "--method adaptive" in fitted.said
    assert "adaptive" not in fitted.record


def test_a_map_of_mere_noise_is_named(study):
    study.write_table(study.table.assign(noise=np.random.default_rng(5).normal(size=30)))
    assert "no reliable effect of noise," in study.fit(*ADAPTIVE, lam="auto").notices


def test_images_without_noise_keep_least_squares_and_can_be_drawn_and_resampled(study):
    study.Y = np.tensordot(study.X, study.ols(), 1)
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    fitted = study.check(study.fit(*ADAPTIVE, "--n-boot", 20, lam="auto", command="bootstrap"))
    assert "Left as least squares, without denoising: age, sexM." in fitted.notices
    gfmr("report", fitted.folder)
    assert '<td colspan="8">least squares' in (fitted.folder / "report.html").read_text()


@pytest.mark.parametrize("interval", ["calibrated", "percentile"])
def test_intervals_follow_it_agree_with_python_and_extend_exactly(study, interval):
    out = study.fit(*ADAPTIVE, lam="auto").folder
    run(out, "--interval", interval, "--n-boot", 11, command="bootstrap")
    added = run(out, "--n-boot", 30, command="bootstrap")
    options = *ADAPTIVE, "--interval", interval, "--n-boot", 30
    at_once = study.fit(*options, lam="auto", command="bootstrap")
    np.testing.assert_array_equal(added.map("sexM", "cilower"), at_once.map("sexM", "cilower"))
    expected = bootstrap(*model(study), 30, interval=interval)
    np.testing.assert_allclose(added.map("sexM", "ciupper").ravel(), expected.upper[1], atol=0.02)
    assert ("true coefficient" if interval == "percentile" else "before denoising") in added.said


def test_percentiles_surround_the_maps_and_calibrated_intervals_the_truth(study):
    fitted, X, Y = model(study)
    truth = np.zeros((2, *SHAPE))
    truth[0, :3], truth[1, :, :2] = 0.1, 2
    for interval, held in ("percentile", fitted.coef_), ("calibrated", truth.reshape(2, -1)):
        found = bootstrap(fitted, X, Y, 100, interval=interval)
        assert np.mean((found.lower <= held) & (held <= found.upper)) > 0.9
        assert np.mean(found.lower[held > 0.09] > 0) > 0.9


def test_tests_are_those_after_the_default_method(study):
    options = "--n-perm", 39, "--statistic", "combined", "--term", "sexM"
    out = study.fit(*ADAPTIVE, lam="auto").folder
    ours, default = run(out, *options, command="permute"), study.fit(*options, command="permute")
    np.testing.assert_allclose(ours.map("sexM", "logpfwe"), default.map("sexM", "logpfwe"))
    assert ours.record["method"] == "adaptive"
    gfmr("report", out)
    assert "where the FWE-corrected p is" in (out / "report.html").read_text()


def test_a_study_that_is_too_small_is_refused_before_it_is_read(tmp_path, monkeypatch):
    loads = spy(monkeypatch, chunks, "load")
    assert "at least 7 subjects, but there are 6" in Study(tmp_path, 6).refusal(
        *ADAPTIVE, lam="auto"
    )
    assert not loads


def test_calibrated_intervals_hold_at_nodes_that_have_almost_no_noise():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=60), rng.normal(size=(60, 200))
    quiet = np.arange(200) % 40 < 20  # as where hardly anybody has a lesion
    truth = 1.0 * (np.arange(200) % 10 < 5)
    Y = np.outer(x, truth) + noise * np.where(quiet, 1e-3, 1)
    found = bootstrap(GFMR(Graph.chain(200), method="adaptive").fit(x, Y), x, Y, 100)
    assert np.mean(((found.lower <= truth) & (truth <= found.upper))[0, quiet]) > 0.88
