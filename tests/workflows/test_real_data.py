"""Public data sets, where GFMR_REAL_DATA names a folder of them."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter
from studies import by_recipe, run, save

from gfmr_cli.spaces.image_files import ImageOpenerCache


@pytest.mark.parametrize("term, flat", [("X_RVLPFC", False), ("Y_Reappraisal_Success", True)])
def test_emotion_regulation(real, tmp_path, term, flat):
    table = real / "wager2008_emoreg/covariates.csv"
    record = run(tmp_path, "--covariates", table, "--formula", term).record
    assert record["n_nodes"] == 75_919 and record["cross_validation"]["flat"] == flat


def test_activity(real, tmp_path):
    counts, table = (real / f"nhanes_activity/{x}.csv" for x in ("activity_counts", "covariates"))
    options = "--transform", "log1p", "--circular", "--lam", 0
    fitted = run(tmp_path, "--curves", counts, "--covariates", table, *options)
    joined = pd.read_csv(table).merge(pd.read_csv(counts))
    X = np.column_stack([np.ones(50), joined.age, joined.gender.str.lower() == "male"])
    expected = np.linalg.pinv(X) @ np.log1p(joined.filter(like="min_").to_numpy())
    np.testing.assert_allclose(fitted.curves().to_numpy().T[1:], expected, atol=1e-5)
    assert not fitted.notices


def test_tract_profiles(real, tmp_path):
    curves, table = (real / f"refund_dti/{x}_all_visits.csv" for x in ("cca", "covariates"))
    inputs = "--curves", curves, "--covariates", table, "--drop-missing"
    said = run(tmp_path, *inputs, "--formula", "case + pasat", status=2).said
    assert "'case' is constant" in said and "missing pasat" in said
    fitted = run(tmp_path, *inputs, "--formula", "case + sex + visit.time")
    assert (fitted.record["n_subjects"], fitted.record["n_groups"]) == (376, 142)
    assert (fitted.curves().case < 0).all()  # Multiple sclerosis lowers anisotropy.


def test_the_adaptive_method_keeps_a_diffuse_effect_in_repeated_visits(real, tmp_path):
    curves, table = (real / f"refund_dti/{x}_all_visits.csv" for x in ("cca", "covariates"))
    inputs = "--curves", curves, "--covariates", table, "--drop-missing", "--formula", "case + sex"
    fitted = run(tmp_path / "a", *inputs, "--method", "adaptive")
    ours, plain = fitted.curves(), run(tmp_path / "b", *inputs, "--lam", 0).curves()
    assert 0.8 < ours.case.mean() / plain.case.mean() < 1.05
    assert ours.sexMale.std() < 0.7 * plain.sexMale.std()
    assert "no reliable effect of sexMale," in fitted.notices


def test_the_adaptive_method_on_a_surface_and_on_ten_images(real, tmp_path):
    folder = real / "sudmex_caudate_surface"
    inputs = "--covariates", folder / "covariates.csv", "--image-column", "image_L"
    options = "--mesh", folder / "caudate_L.surf.gii", "--formula", "age + sex", "--drop-missing"
    record = run(tmp_path / "a", *inputs, *options, "--method", "adaptive").record
    assert record["converged"] and record["adaptive"]["age"]["shows_effect"]
    folder = real / "aomic_vbm"
    inputs = "--images", folder / "sub-*.nii.gz", "--covariates", folder / "participants.tsv"
    options = "--formula", "age", "--drop-missing", "--downsample", 4
    ours = run(tmp_path / "b", *inputs, *options, "--method", "adaptive").map("age")
    assert ours.std() < 0.5 * run(tmp_path / "c", *inputs, *options, "--lam", 0).map("age").std()


def test_sclerosis_is_found_along_the_tract(real, tmp_path):
    curves, table = (real / f"refund_dti/{x}_all_visits.csv" for x in ("cca", "covariates"))
    inputs = "--curves", curves, "--covariates", table, "--drop-missing", "--formula", "case + sex"
    fitted = run(tmp_path, *inputs, "--statistic", "combined", "--lam", 0, command="permute")
    found = fitted.curves("_foundby")
    assert (found.case < 0).mean() > 0.8 and not found.sexMale.any()


def test_caudate_thickness(real, tmp_path):
    folder = real / "sudmex_caudate_surface"
    inputs = "--covariates", folder / "covariates.csv", "--image-column", "image_R"
    inputs += "--formula", "C(group) + age", "--drop-missing", "--mesh"
    assert "3,440" in run(tmp_path, *inputs, folder / "caudate_L.surf.gii", status=2).said
    record = run(tmp_path, *inputs, folder / "caudate_R.surf.gii").record
    assert (record["n_subjects"], record["n_nodes"]) == (136, 3500)


def test_stroke_lesions_fit_as_published_by_following_the_refusals(real, tmp_path):
    folder = real / "soop_lesions"
    options = ["--images", folder / "maps/*.nii.gz", "--covariates", folder / "participants.tsv"]
    options += ["--formula", "nihss + age + sex", "--downsample", 2, "--lam", 0]
    for cause, advice in ("184 images", "--drop-missing"), ("'89+'", "--na-values age=89+"):
        said = run(tmp_path, *options, status=2).said
        assert cause in said and advice in said
        options += advice.split()
    fitted = run(tmp_path, *options)
    assert fitted.record["n_subjects"] == 906
    assert all(x.startswith(("Left out", "--downsample")) for x in fitted.record["notices"])
    smooth = gaussian_filter(fitted.map("nihss"), 2)
    peak = np.unravel_index(smooth.argmax(), smooth.shape)
    place = nib.affines.apply_affine(fitted.image("nihss").affine, peak)
    assert np.linalg.norm(place - (-36, 2, 6)) < 8


def test_grey_matter_has_true_zeros_and_a_true_mask(real, tmp_path):
    folder = real / "aomic_vbm"
    options = "--images", folder / "sub-*.nii.gz", "--covariates", folder / "participants.tsv"
    options += "--formula", "age + sex", "--lam", 0, "--force"
    for mask in [], ["--mask", folder / "GM226_mask.nii.gz"]:
        (notice,) = run(tmp_path, *options, *mask).record["notices"]
        assert notice.startswith("Left out for having no image: 216 rows")


def test_spinal_cords_pair_by_session_and_are_grouped_by_person(real, tmp_path):
    curves, table = (real / f"spinal_cord/{x}.csv" for x in ("area", "covariates"))
    options = "--formula", "age", "--drop-missing", "--lam", 0
    fitted = run(tmp_path, "--curves", curves, "--covariates", table, *options)
    joined = pd.read_csv(table)[["participant_id", "session_id", "age"]]
    joined = joined.merge(pd.read_csv(curves)).dropna()
    expected = np.polyfit(joined.age, joined.filter(like="slice_"), 1)[0]
    np.testing.assert_allclose(fitted.curves().age, expected, atol=1e-5)
    assert fitted.record["n_groups"] == joined.participant_id.nunique() < len(joined)


def test_a_long_table_of_tracts_is_refused(real, tmp_path):
    curves, table = (real / f"als_tracts/{x}.csv" for x in ("nodes", "subjects"))
    assert "long table" in run(tmp_path, "--curves", curves, "--covariates", table, status=2).said


def test_odd_images_have_nibabels_values(real, tmp_path):
    refused = {"example_rgb": "RGB", "Conte69": "CIFTI", "rh": "--mesh", "task": "--mesh"}
    for file in sorted((real / "odd_images").glob("*.[nimgH]*")):
        if reason := refused.get(file.name.split(".")[0]):
            assert reason in run(tmp_path, "--images", file, "--formula", 1, status=2).said
        elif file.suffix != ".md":
            expected = np.squeeze(nib.load(file).get_fdata())
            np.testing.assert_allclose(
                np.squeeze(ImageOpenerCache()(file).read_array()), expected, rtol=1e-6
            )


@pytest.mark.parametrize(
    "name, formula, n",
    [
        ("ds000030", "diagnosis + age + gender + C(ScannerSerialNumber)", 272),
        ("ds000117", "age + sex", 16),
        ("ds000221", "gender + age (5-year bins)", 316),
        ("mrs_fmrs", "sex + age", 15),
        ("ds000248", "age", 0),
    ],
)
def test_participants_tables(real, tmp_path, name, formula, n):
    file, rng = real / f"bids_participants/{name}_participants.tsv", np.random.default_rng(0)
    ids = pd.read_csv(file, sep="\t").participant_id
    images = [save(tmp_path / f"{x}_T1w.nii", rng.normal(size=(2, 2, 2))) for x in ids]
    inputs = "--images", *images[::-1], "--covariates", file, "--formula", formula, "--lam", 0
    fitted = run(tmp_path / "out", *inputs, "--drop-missing", status=0 if n else 2)
    if n:
        assert len(fitted.design) == n
        assert all(f"{row.subject_id}_T1w" in row.image for row in fitted.design.itertuples())
    else:
        assert "would leave no subject" in fitted.said


def test_the_lesion_recipe_finds_the_left_middle_cerebral_artery_beside_volume(real, tmp_path):
    few = "--n-perm", 19, "--downsample", 4, "--no-report"
    fitted = by_recipe("lesions", real / "soop_lesions", tmp_path, *few)
    t = fitted.map("nihss", "t")
    place = nib.affines.apply_affine(fitted.image("nihss").affine, np.argwhere(t == t.max())[0])
    assert fitted.record["n_subjects"] == 944 and np.linalg.norm(place - (-36, 2, 6)) < 12
    assert fitted.map("nihss", "logpfwe").max() > 1.3 and fitted.design.imageSum.max() > 3e5
