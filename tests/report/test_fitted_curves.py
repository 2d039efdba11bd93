import shutil

import numpy as np
import pandas as pd
from studies import Study, gfmr

from gfmr_cli.results.recognition import recognised_files


def test_the_report_draws_a_splines_curve_from_the_folder_alone(tmp_path):
    study = Study(tmp_path, 45)

    def hump(age):
        return 8 - ((age - 90) / 20) ** 2

    study.Y[:, 3:] = 0.1 * study.Y[:, 3:] + hump(study.table.age.to_numpy())[:, None, None, None]
    study.Y[:, :3] = np.random.default_rng(0).normal(size=study.Y[:, :3].shape)
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    how = "--formula", "bs(age) + sex", "--term", "age", "--n-perm", 19
    fitted = study.fit(*how, "--roi", f"x={study.images[0]}", command="permute")
    shutil.rmtree(tmp_path / "imgs")
    gfmr("report", fitted.folder)
    curve = pd.read_csv(fitted.folder / "contrast-age_curve.tsv", sep="\t")
    np.testing.assert_allclose(curve["Cluster 1"], 1.05 + hump(curve.value), atol=0.3)
    shown, hidden = (
        (fitted.folder / "report.html").read_text().split("The coefficients that make up")
    )
    assert "significant clusters of age" in shown and "figures/contrast-age_range.png" in shown
    assert 'id="term-age1"' in hidden and len(fitted.record["transforms"]["bs(age)"]["knots"]) == 9
    assert set(recognised_files(fitted.folder)) == set(fitted.record["files"])
