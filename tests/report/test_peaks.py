import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.distance import pdist
from studies import Fitted, gfmr, save

AFFINE = np.array([[-2.0, 0, 0, 30], [0, 2, 0, -8], [0, 0, 3, 6], [0, 0, 0, 1]])


def test_each_peak_has_the_values_of_its_own_voxel(tmp_path):
    rng, shape = np.random.default_rng(0), (24, 9, 6)
    effect = np.zeros(shape)
    effect[1:15, 1:8, 1:5], effect[18:23, 2:7, 1:5] = 2, -2
    save(
        tmp_path / "all.nii", np.float32(effect[..., None] + rng.normal(size=(*shape, 20))), AFFINE
    )
    atlas = save(tmp_path / "atlas.nii", (np.indices(shape)[0] // 8).astype(np.int16), AFFINE)
    inputs = "--images", tmp_path / "all.nii", "--formula", 1, "--atlas", atlas, "--lam", 0.5
    gfmr("permute", *inputs, "--statistic", "tfce", "--n-perm", 39, "--out", tmp_path / "out")
    fitted = Fitted(tmp_path / "out")
    peaks, clusters = (
        pd.read_csv(fitted.folder / f"contrast-intercept_{x}.tsv", sep="\t", keep_default_na=False)
        for x in ("peaks", "desc-significant_clusters")
    )
    assert list(peaks)[:7] == ["cluster", "x", "y", "z", "t", "p_fwe", "region"]
    t, labels = fitted.map("intercept", "t"), fitted.map("intercept", "clusters_desc-significant")
    index = tuple(
        nib.affines.apply_affine(np.linalg.inv(AFFINE), peaks[list("xyz")]).round().astype(int).T
    )
    np.testing.assert_allclose(peaks.t, t[index], 1e-6)
    np.testing.assert_allclose(peaks.p_fwe, 10 ** -fitted.map("intercept", "logpfwe")[index], 1e-4)
    np.testing.assert_allclose(peaks.d, fitted.map("intercept", "d")[index], 1e-6)
    np.testing.assert_array_equal(peaks.cluster, labels[index])
    assert peaks.region.tolist() == [f"region {i // 8}" * (i >= 8) for i in index[0].tolist()]
    for row in clusters.itertuples():
        own, sizes = peaks[peaks.cluster == row.cluster], np.abs(t) * (labels == row.cluster)
        assert own[list("xyzt")].iloc[0].tolist() == [
            row.peak_x,
            row.peak_y,
            row.peak_z,
            row.peak_t,
        ]
        assert (pdist(own[list("xyz")]) >= 8).all() and (np.diff(own.t.abs()) <= 0).all()
        highest = ndimage.maximum_filter(sizes, footprint=ndimage.generate_binary_structure(3, 1))
        maxima = nib.affines.apply_affine(AFFINE, np.argwhere((sizes == highest) & (sizes > 0)))
        distances = np.linalg.norm(maxima[:, None] - own[list("xyz")].to_numpy(), axis=2)
        assert distances.min(axis=1).max() < 8 and not distances.min(axis=0).any()
    assert (peaks.cluster == 1).sum() > 3 and (peaks.t[peaks.cluster == 2] < 0).all()
    page = (fitted.folder / "report.html").read_text()
    assert "At its centre" in page and "At its peak of t" in page
