import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter
from studies import run, save

from gfmr_cli.design.basis import Basis
from gfmr_cli.qc.misalignment import misalignments_along
from gfmr_cli.qc.screening import ScanScreen

SHAPE, N = (24, 28, 20), 24
X, Y, Z = np.meshgrid(*(np.linspace(-1, 1, side) for side in SHAPE), indexing="ij")
HEAD = X**2 + Y**2 + Z**2 < 0.7
AGE = np.random.default_rng(0).normal(size=N)
FAULTS = {
    "fits better when flipped along its first axis": lambda y: y[::-1],
    "fits better when flipped along its third axis": lambda y: y[:, :, ::-1],
    "fits better when shifted along its second axis": lambda y: np.roll(y, -1, axis=1),
    "values are 0.001× the others'": lambda y: y / 1000,
    "values are 2× the others'": lambda y: y * 2,
    "values are 1,100× the others'": lambda y: y * 1100,
}


def anatomy(seed=0, shape=SHAPE):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return np.exp(0.4 * field / field.std())


def noise(seed=1, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=(N, *shape))


def tissue(seed=1):
    return HEAD * (anatomy() + 0.3 * noise(seed))


def lesions():
    rng = np.random.default_rng(0)
    balls = zip(rng.uniform(-0.6, 0.6, (N, 3)), rng.uniform(0.08, 0.5, N), strict=True)
    return 1.0 * np.array([np.hypot(X - x, np.hypot(Y - y, Z - z)) < r for (x, y, z), r in balls])


def screened(images, covariate=AGE, min_coverage=None, chunks=None):
    n, flat = len(images), np.array([image.ravel("F") for image in images], np.float32)
    screen = ScanScreen(
        n, np.ones(flat.shape[1], bool), flat[0], misalignments_along(images.shape[1:])
    ).empty_copy(n)
    for chunk in chunks or [np.arange(n)]:
        part = screen.empty_copy(len(chunk))
        part.add(np.arange(len(chunk)), chunk, flat[chunk])
        screen.merge(part, chunk)
    design = np.column_stack([np.ones(n), covariate])
    return screen.outliers(Basis.of(design, np.array([False, True]), ["1", "x"]), min_coverage)


@pytest.mark.parametrize("scan", [0, 7])
@pytest.mark.parametrize("reason", FAULTS)
def test_a_fault_is_named_even_in_the_first_scan(reason, scan):
    images = tissue()
    images[scan] = FAULTS[reason](images[scan]).copy()
    report = screened(images)
    assert report.reasons == {scan: reason} and report.unusual == report.clear_faults == [scan]


def test_one_fault_hides_no_other_and_inflates_no_residual():
    images, reasons = tissue(), dict(zip(range(0, 18, 3), FAULTS, strict=True))
    for scan, reason in reasons.items():
        images[scan] = FAULTS[reason](images[scan]).copy()
    report = screened(images)
    assert report.reasons == reasons and report.unusual == list(reasons)
    np.testing.assert_allclose(np.delete(report.relative_rms, list(reasons)), 1, atol=0.1)


def test_the_residual_is_that_of_least_squares():
    images = 5 + noise(shape=(40,)) * np.linspace(0.9, 1.1, N)[:, None]
    design = np.column_stack([np.ones(N), AGE])
    rest = np.eye(N) - design @ np.linalg.pinv(design)
    size = np.sqrt(((rest @ images) ** 2).sum(axis=1) / np.diag(rest))
    np.testing.assert_allclose(screened(images).relative_rms, size / np.median(size), rtol=1e-5)


def test_a_flip_of_zero_mean_maps_is_found_from_their_variance():
    images = noise() * anatomy() ** 2
    images[3], images[4] = images[3, :, ::-1].copy(), images[4] / 1000
    reasons = screened(images).reasons
    assert reasons.keys() == {3, 4} and "flipped along its second" in reasons[3]


def test_an_image_with_another_pattern_is_listed():
    images = anatomy() + 0.3 * noise()
    images[2] = anatomy(5) + 0.3 * noise(5)[0]
    assert screened(images).reasons == {2: "shares little of the others' spatial pattern"}


def test_a_reversed_curve():
    curves = anatomy(shape=(100,)) + 0.1 * noise(shape=(100,))
    curves[5] = curves[5, ::-1].copy()
    assert screened(curves).reasons == {5: "fits better when reversed"}


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_short_field_of_view_neither_mimics_nor_hides_a_fault(blank):
    images = tissue() * np.exp(2 * Z)
    images[1, :, :, 8:] = images[2, :, :, 14:] = images[3, :, :6] = blank
    images[3] = np.roll(images[3], 1, axis=0)
    reasons = screened(images, min_coverage=0.5).reasons
    assert reasons == {3: "fits better when shifted along its first axis"}


def test_lesions_differ_freely_but_not_in_scale():
    masks = lesions()
    assert not screened(masks).unusual
    smallest = int(masks.sum(axis=(1, 2, 3)).argmin())
    masks[smallest] *= 255
    assert screened(masks).reasons == {smallest: "values are 260× the others'"}


@pytest.mark.parametrize("effect", [anatomy()[::-1] - anatomy(), 4 * anatomy()])
def test_what_a_covariate_explains_is_no_fault(effect):
    is_patient = np.arange(N) < 3
    images = tissue() + HEAD * np.multiply.outer(is_patient, effect)
    assert not screened(images, is_patient).unusual
    assert list(screened(images).reasons) == [0, 1, 2]


def test_a_scale_that_follows_from_a_strong_effect_is_no_fault():
    dose = np.r_[np.linspace(0.8, 1.2, N - 2), 0.05, -1]
    assert not screened(np.multiply.outer(dose, anatomy()) + 0.05 * noise(), dose).unusual


def test_clean_studies_have_no_outliers():
    for seed in range(1, 11):
        assert not screened(tissue(seed)).unusual and not screened(noise(seed)).unusual


def test_chunks_may_come_in_any_order():
    images, age = np.concatenate([tissue(), tissue(2)]), np.r_[AGE, AGE]
    images[9] = images[9, ::-1].copy()
    chunks = np.array_split(np.random.default_rng(0).permutation(2 * N), 5)
    whole, merged = screened(images, age), screened(images, age, chunks=chunks)
    np.testing.assert_array_equal(whole.relative_rms, merged.relative_rms)
    assert whole.reasons == merged.reasons and list(whole.reasons) == [9]


def test_the_command_stores_and_notices_a_reason(tmp_path):
    images = tissue()
    images[2] = images[2, ::-1].copy()
    stack = save(tmp_path / "stack.nii", np.moveaxis(images, 0, -1))
    fitted = run(tmp_path / "out", "--images", stack, "--formula", 1, "--lam", 0)
    reason = "fits better when flipped along its first axis"
    assert {i: x["reason"] for i, x in enumerate(fitted.record["subjects"]) if "reason" in x} == {
        2: reason
    }
    assert "stack.nii[2] (" in fitted.notices and reason in fitted.notices


def test_faults_among_real_images_are_stored_and_noticed(real, tmp_path):
    faults = {
        0: ("flipped along its first axis", lambda y: y[::-1]),
        4: ("shifted along its third axis", lambda y: np.roll(y, 3, axis=2)),
        8: ("× the others'", lambda y: y / 10),
    }
    files = sorted((real / "aomic_vbm").glob("sub-*.nii.gz"))
    for i, image in enumerate(map(nib.load, files)):
        values = image.get_fdata(dtype=np.float32)
        save(tmp_path / f"{i}.nii", faults[i][1](values) if i in faults else values, image.affine)
    ages = pd.read_csv(real / "aomic_vbm/participants.tsv", sep="\t").age[:10]
    pd.DataFrame({"image": [f"{i}.nii" for i in range(10)], "age": ages}).to_csv(
        tmp_path / "table.csv", index=False
    )
    options = "--covariates", tmp_path / "table.csv", "--lam", 0, "--downsample", 2
    fitted = run(tmp_path / "out", *options)
    for i, scan in enumerate(fitted.stored.record.subjects):
        assert scan.unusual == (i in faults) == bool(scan.reason)
        if scan.reason:
            assert faults[i][0] in scan.reason and scan.reason in fitted.notices
