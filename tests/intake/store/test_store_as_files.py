"""A store gives what its files give, to the last bit, once they are gone too."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, ParcelsAxis, ScalarAxis
from stores import assert_same, fit_from, pack, refusal_of
from studies import AFFINE, SHAPE, Fitted, gfmr, gifti, save, sphere

import gfmr_cli

INSIDE = np.indices(SHAPE).sum(axis=0) > 2
TILTED = AFFINE + np.pad(np.random.default_rng(0).normal(0, 0.01, (3, 4)), ((0, 1), (0, 0)))


def rewrite(study, Y, suffix=".nii.gz", affine=AFFINE, kind=nib.Nifti1Image):
    names = (study.folder / f"imgs/sub-{i + 1:02}{suffix}" for i in range(12))
    study.images = [save(x, y, affine, kind) for x, y in zip(names, Y, strict=True)]


def background(study):
    """Some of it is −0.0, and one scan's is NaN."""
    Y = (study.Y - 11) * INSIDE
    Y[3][~INSIDE] = np.nan
    rewrite(study, Y)


def scaled_integers(study):
    for file, y in zip(study.images, study.Y * INSIDE, strict=True):
        nib.save(nib.Nifti1Image(y, AFFINE, dtype=np.int16), file)


def mixed_types(study):
    rewrite(study, [y / np.float64(3) if i % 2 else y for i, y in enumerate(study.Y)])
    save(study.images[0], study.Y[0].astype(float) * np.float64(1 / 3))


def reoriented(study):
    nib.save(nib.load(study.images[4]).as_reoriented([[1, -1], [0, 1], [2, 1]]), study.images[4])


def stack(study):
    study.images = [save(study.folder / "imgs/all.nii.gz", np.moveaxis(study.Y, 0, 3))]


def surface(study, sides="l"):
    halves, study.images, meshes = np.split(study.Y.reshape(12, -1), len(sides), axis=1), [], []
    for side, half in zip(sides, halves, strict=True):
        sphere(mesh := gifti(study.folder / f"imgs/{side}h.surf.gii"), half.shape[1])
        meshes += "--mesh", mesh
        for i, values in enumerate(half, 1):
            study.images.append(gifti(study.folder / f"imgs/{side}h.sub-{i:02}.gii", (values,)))
    return meshes


def cifti(study, is_dense=True):
    axis = BrainModelAxis.from_surface(np.arange(60), 70, "cortex_left")
    axis += BrainModelAxis.from_mask(np.ones((5, 4, 3)), "thalamus_left", AFFINE)
    Y, kind = study.Y.reshape(12, 1, -1), "d"
    if not is_dense:
        parcels = [(f"p{i}", axis[10 * i : 10 * i + 10]) for i in range(12)]
        axis, Y, kind = ParcelsAxis.from_brain_models(parcels), Y[..., :12], "p"
    study.images = [study.folder / f"imgs/sub-{i + 1:02}.{kind}scalar.nii" for i in range(12)]
    for file, values in zip(study.images, Y, strict=True):
        Cifti2Image(values, (ScalarAxis(["a"]), axis)).to_filename(file)
    sphere(mesh := study.folder / "imgs/lh.surf.gii", 70)
    return "--mesh", mesh


FORMS = {
    "background": background,
    "scaled integers": scaled_integers,
    "binary": lambda x: rewrite(x, (x.Y > 12).astype(np.uint8)),
    "mixed types": mixed_types,
    "MGH": lambda x: rewrite(x, x.Y, ".mgz", TILTED, nib.MGHImage),
    "Analyze": lambda x: rewrite(x, x.Y, ".img", kind=nib.AnalyzeImage),
    "2-D": lambda x: rewrite(x, x.Y.reshape(12, 10, 12)),
    "4-D": lambda x: rewrite(x, x.Y.reshape(12, 3, 5, 4, 2)),
    "reoriented": reoriented,
    "stack": stack,
    "surface": surface,
    "hemispheres": lambda x: surface(x, "lr"),
    "CIFTI": cifti,
    "parcels": lambda x: cifti(x, is_dense=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_images_without_its_files_or_meshes(study, form):
    meshes = FORMS[form](study) or ()
    expected, store = study.fit(*meshes, lam=0.2), pack(study, *meshes)
    shutil.rmtree(study.folder / "imgs")
    moved = shutil.move(store, study.folder / "elsewhere")
    assert_same(fit_from(moved, study, lam=0.2), expected)


@pytest.mark.parametrize("form", ["background", "surface", "hemispheres", "CIFTI"])
def test_later_scans_of_every_kind(study, form):
    meshes = FORMS[form](study) or ()
    pack(study, *meshes, images=[x for x in study.images if "sub-0" in x.name])
    pack(study, images=[x for x in study.images if "sub-10" in x.name])
    assert_same(fit_from(pack(study), study), study.fit(*meshes))


@pytest.mark.parametrize(
    ("form", "side", "size"),
    [("scaled integers", 1, 2 * 120), ("binary", 1, 120), ("binary", 3, 2)],
)
def test_integers_and_their_block_means_stay_small(study, form, side, size):
    FORMS[form](study)
    store, options = pack(study, "--downsample", side), ("--downsample", side, "--n-boot", 3)
    assert (store / "parts/0/by_scan/c.0.0").stat().st_size <= 12 * size
    from_store = fit_from(store, study, *options, command="bootstrap")
    assert_same(from_store, study.fit(*options, command="bootstrap"))


@pytest.mark.parametrize(
    "options",
    [
        ["--where", "age > 25", "--method", "adaptive", "--lam", "auto"],
        ["--min-coverage", 0.5, "--formula", "age + image_sum()"],
        ["--variance-groups", "sex"],
    ],
)
def test_a_fits_options(study, options):
    background(study)
    assert_same(fit_from(pack(study), study, *options), study.fit(*options))


def test_options_that_change_the_values_must_be_those_of_the_packing(study):
    rewrite(study, np.stack([study.Y, study.Y * INSIDE], axis=-1))
    options = {"--downsample": [2], "--volume": [1], "--zero-is-missing": []}
    every = [x for name, value in options.items() for x in (name, *value)]
    store = pack(study, *every)
    assert_same(fit_from(store, study, *every), study.fit(*every))
    for lacking in options:
        others = [x for name in options if name != lacking for x in (name, *options[name])]
        assert f"was packed with {lacking}" in refusal_of(store, study, *others)
        assert f"was packed with {lacking}" in pack(study, *others, status=2)
    plain = pack(study, out="plain.zarr")
    assert "was packed without --downsample" in refusal_of(plain, study, "--downsample", 2)


def test_a_mask_at_packing_is_the_fits_mask(study):
    mask = save(study.folder / "mask.nii.gz", INSIDE.astype(np.uint8))
    store, formula = pack(study, "--mask", mask), ("--formula", "age + image_mean()")
    fitted = fit_from(store, study, *formula, lam=0.2)
    assert_same(fitted, study.fit(*formula, "--mask", mask, lam=0.2), ["mean.nii.gz", "fit.json"])
    gfmr("permute", "--out", fitted.folder, "--n-perm", 19, "--term", "age")
    assert "mask.nii.gz" in (fitted.folder / "report.html").read_text("utf-8")
    smaller = save(study.folder / "smaller.nii", 1.0 * (np.indices(SHAPE)[0] > 2))
    assert fit_from(store, study, "--mask", smaller).mask.sum() == 60
    larger = save(study.folder / "larger.nii", np.ones(SHAPE))
    assert "10 voxels outside the mask that the store" in refusal_of(store, study, "--mask", larger)
    assert "packed with another --mask" in pack(study, "--mask", larger, status=2)


def test_a_column_of_paths_packs_and_pairs_wherever_the_project_goes(study):
    study.name_images(list("qwertyuiopas"))
    table = study.table.drop(columns="participant_id")
    study.write_table(table.assign(file=[f"named/{x.name}" for x in study.images])[::-1])
    store = pack(study, "--covariates", study.csv, images=[])
    study.check(fit_from(store, study))
    copy = shutil.copytree(study.folder, study.folder.with_name(study.folder.name + "_copy"))
    study.csv = copy / "cov.csv"
    study.check(fit_from(copy / "study.zarr", study))
    assert "has no row for" in refusal_of(store, study, "--image-column", "file")
    shutil.rmtree(study.folder / "named")
    study.check(fit_from(store, study))


def test_a_scan_is_known_by_either_hemisphere(study):
    meshes = surface(study, "lr")
    store = pack(study, *meshes)
    assert "Packed 0 new" in gfmr("pack", "--images", *study.images[::-1], "--out", store)


def test_two_columns_of_hemispheres(study):
    meshes = surface(study, "lr")
    study.write_table(study.table.assign(lh=study.images[:12], rh=study.images[12:])[::-1])
    study.images = []
    store = pack(study, "--covariates", study.csv, *meshes)
    assert_same(fit_from(store, study), study.fit(*meshes), ["fit.json"])


def test_a_fit_from_files_goes_on_from_the_store(study):
    background(study)
    folders = [study.fit("--report", lam=0.2) for _ in range(2)]
    inputs = "--covariates", study.csv, "--lam", 0.2

    def resample(folder, *images):
        gfmr("bootstrap", "--out", folder, "--n-boot", 6, "--no-report", *images)
        gfmr("permute", "--out", folder, "--n-perm", 19, "--term", "age", "--no-report")
        gfmr("report", folder)

    resample(folders[0].folder)
    store = pack(study)
    shutil.rmtree(study.folder / "imgs")
    resample(folders[1].folder, "--images", store, *inputs)
    assert_same(*folders)
    assert "contrast-age_subjects.tsv" in folders[1].record["files"]
    assert "12 subjects; each a volume" in fit_from(store, study, "--dry-run").said


@pytest.mark.parametrize("packs_layers", [False, True])
def test_variance_maps_and_confound_images(study, packs_layers):
    rewrite(study, (study.Y - 11) * INSIDE)
    rng, layers = np.random.default_rng(0), {}
    for name in "variances", "grey":
        files = [study.folder / f"{name}/sub-{i + 1:02}.nii" for i in range(12)]
        layers[name] = [save(x, rng.uniform(0.5, 1, SHAPE).astype(np.float32)) for x in files]
    given = [study.folder / f"{name}/*.nii" for name in layers]
    expected = study.fit("--variances", given[0], "--image-confound", given[1])
    if packs_layers:
        given = [pack(study, images=files, out=f"{name}.zarr") for name, files in layers.items()]
    store = pack(study)
    shutil.rmtree(study.folder / "imgs")
    fitted = fit_from(store, study, "--variances", given[0], "--image-confound", given[1])
    assert_same(fitted, expected, ["fit.json"] * packs_layers)
    assert fitted.record["subjects"] == expected.record["subjects"]


def test_from_python_and_from_a_config_file(study):
    images = {
        x: nib.Nifti1Image(y, AFFINE)
        for x, y in zip(study.table.participant_id, study.Y, strict=True)
    }
    store = gfmr_cli.pack(images=images, out=study.folder / "held.zarr")
    result = gfmr_cli.fit(
        images=store, covariates=study.table[::-1], lam=0, out=study.folder / "o", report=False
    )
    study.check(Fitted(result.bootstrap(n_boot=3, report=False).path))
    with pytest.raises(gfmr_cli.InputError, match="these images have none"):
        gfmr_cli.pack(images=list(images.values()), out=study.folder / "unnamed.zarr")
    (study.folder / "pack.toml").write_text('images = "imgs/*.gz"\nout = "a.zarr"\ndownsample = 2')
    assert "Packed 12 scans" in gfmr("pack", "--config", study.folder / "pack.toml")
    assert fit_from(study.folder / "a.zarr", study, "--downsample", 2).mask.shape == (3, 2, 2)
