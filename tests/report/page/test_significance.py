import numpy as np
import pandas as pd
from studies import Study, save


def test_the_report_says_which_statistic_found_each_cluster(tmp_path):
    study, rng = Study(tmp_path, 36), np.random.default_rng(2)
    age = (study.X[:, 1] - study.X[:, 1].mean()) / study.X[:, 1].std()
    Y = rng.normal(size=(36, 8, 8, 6)) + 4 * rng.normal(size=(36, 1, 1, 1))
    Y[:, 1:3, 1:3, 1:3] -= 1.5 * age[:, None, None, None]
    Y += 7 * study.X[:, 2, None, None, None]
    for file, values in zip(study.images, Y, strict=True):
        save(file, values)
    options = "--statistic", "combined", "--f-test", "both=age,sex", "--n-perm", 99, "--report"
    fitted = study.fit(*options, lam=1000, command="permute")

    def table(label):
        name = f"contrast-{label}_desc-significant_clusters.tsv"
        return pd.read_csv(fitted.folder / name, sep="\t")

    spot, broad, joint = table("age").iloc[0], table("sexM").iloc[0], table("both")
    assert (spot.found_by, spot.sign, spot.n_nodes) == ("focal", "negative", 8)
    assert (broad.found_by, broad.sign, broad.n_nodes) == ("tfce", "positive", 384)
    np.testing.assert_allclose(spot.peak_t, fitted.map("age", "t")[1:3, 1:3, 1:3].min(), 1e-6)
    np.testing.assert_allclose(joint.peak_F.max(), fitted.map("both", "F").max(), 1e-6)
    assert "sign" not in joint and "contrast-both_clusters.tsv" not in fitted.record["files"]
    assert set(np.unique(fitted.map("both", "foundby"))) == {1, 3}  # the spot, in the broad effect
    drawn = [name for name in fitted.record["files"] if name.endswith("foundby.png")]
    assert drawn == ["figures/contrast-both_foundby.png"]
    page = " ".join((fitted.folder / "report.html").read_text(encoding="utf-8").split())
    for words in (
        "more than those broad patterns explain",
        "This is an F test of age, sexM.",
        "the tfce statistic finds 0 and the focal statistic finds 8",
        "99 permutations of the regressor",
    ):
        assert words in page
