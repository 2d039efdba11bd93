import numpy as np
import pandas as pd
from scipy import stats
from studies import Study, run


def test_a_test_and_the_bootstrap_write_effect_sizes_with_intervals(study):
    fitted = study.fit("--n-perm", 19, "--f-test", "both=age,sexM", command="permute", lam=0.3)
    run(fitted.folder, "--n-boot", 9, command="bootstrap")
    t, residuals = fitted.map("sexM", "t"), study.Y - np.tensordot(study.X, study.ols(), 1)
    np.testing.assert_allclose(fitted.map("sexM", "r"), t / np.sqrt(t**2 + 9), 1e-5)
    np.testing.assert_allclose(
        fitted.map("sexM", "d"), study.ols()[2] / residuals.std(0, ddof=3), 1e-3
    )
    np.testing.assert_allclose(fitted.map("sexM", "z"), stats.norm.ppf(stats.t.cdf(t, 9)), 1e-4)
    np.testing.assert_allclose(
        10 ** -fitted.map("both", "logp"), stats.f.sf(fitted.map("both", "F"), 2, 9), 1e-4
    )
    for label, size in ("sexM", "d"), ("sexM", "r"), ("age", "r"):
        lower, middle, upper = (fitted.map(label, size + x) for x in ("lower", "", "upper"))
        assert ((lower < middle) & (middle < upper)).all()
    assert not [*fitted.folder.glob("*age_stat-d*"), *fitted.folder.glob("*both_stat-[rd]*")]


def test_a_band_replaces_pointwise_intervals_and_gives_each_clusters_least_effect(tmp_path):
    study = Study(tmp_path, 45)
    fitted = study.fit("--n-boot", 9, command="bootstrap", lam=0.1)
    pointwise = fitted.map("age", "cilower")
    said = run(
        fitted.folder, "--interval", "simultaneous", "--n-boot", 99, command="bootstrap"
    ).said
    assert (
        "--interval calibrated brings the intervals back" in said and not fitted.record["notices"]
    )
    lower, upper = fitted.map("age", "cilower"), fitted.map("age", "ciupper")
    np.testing.assert_allclose((lower + upper) / 2, study.ols()[1], atol=1e-5)
    multiple = fitted.record["bootstrap"]["multiples"]["age"]
    np.testing.assert_allclose(upper - lower, 2 * multiple * fitted.map("age", "se"), 1e-4)
    run(fitted.folder, "--n-perm", 19, "--term", "age", "--report", command="permute")
    row = pd.read_csv(fitted.folder / "contrast-age_desc-significant_clusters.tsv", sep="\t").iloc[
        0
    ]
    edge = lower[fitted.map("age", "clusters_desc-significant") == 1]
    np.testing.assert_allclose(
        [row.peak_at_least, row.mean_at_least], [edge.max(), edge.mean()], 1e-5
    )
    assert 0.05 < row.peak_at_least <= 0.1
    page = (fitted.folder / "report.html").read_text()
    assert (
        f"the effect is at least {edge.max():.3g} somewhere" in page
        and "are pointwise: each" not in page
    )
    run(fitted.folder, "--interval", "calibrated", "--n-boot", 9, command="bootstrap")
    np.testing.assert_array_equal(fitted.map("age", "cilower"), pointwise)


def test_a_band_of_lesion_masks_gets_a_notice(tmp_path):
    study = Study(tmp_path, 45)
    study.Y = np.float32(np.random.default_rng(0).random(study.Y.shape) < 0.1)
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    fitted = study.fit("--interval", "simultaneous", command="bootstrap")
    assert (
        "band of age, sexM may have far less" in fitted.notices and "heavy tails" in fitted.notices
    )
