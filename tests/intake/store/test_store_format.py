"""The format of a store: what plain zarr finds in it, and what damage is refused."""

import json
import shutil

import numpy as np
import pytest
import zarr
from stores import fit_from, pack, refusal_of
from studies import ROOT, SHAPE, gfmr, save

from gfmr_cli.intake.store import writing
from gfmr_cli.intake.store.reading import Store

CHUNKS = ["by_scan/c.0.0", "by_node/c.0.0", "kept/c.0.0.0", "by_node_crc/c.0"]


def test_plain_zarr_reads_both_layouts(study):
    study.Y[:, 0] = 0
    study.write_images("imgs/sub-{:02}.nii")
    root = zarr.open(pack(study), mode="r")
    part, (entry,) = root["parts/0"], root.attrs["gfmr"]["parts"]
    kept = part["kept"][...]
    assert entry["scans"]["name"] == list(map(str, study.images)) and kept.sum() == 100
    np.testing.assert_array_equal(part["by_node"][...].T, study.Y[:, kept])
    np.testing.assert_array_equal(part["by_scan"][3], study.Y[3].T[kept.T])


def test_any_nodes_are_read_by_their_checksums(study, monkeypatch):
    monkeypatch.setattr(writing, "BYTES_PER_CRC", 150)
    Y = np.random.default_rng(0).normal(size=(12, 9, 11, 13))
    Y *= np.random.default_rng(1).random(Y.shape[1:]) < 0.7
    study.Y = Y
    study.write_images("imgs/sub-{:02}.nii")
    (part,), flat = Store.open(pack(study)).parts, Y.reshape(12, -1)
    for nodes in np.arange(1287), np.arange(500, 530), np.arange(3, 1287, 41), np.array([1286]):
        is_kept, values = part.at_nodes(nodes)
        np.testing.assert_array_equal(is_kept, flat[0, nodes] != 0)
        np.testing.assert_array_equal(values.T, flat[:, nodes[is_kept]])


@pytest.mark.parametrize("name", [*(f"parts/0/{x}" for x in CHUNKS), "geometry/blank.nii.gz"])
def test_a_missing_or_truncated_file_is_damage(study, name):
    file = (store := pack(study)) / name
    file.write_bytes(file.read_bytes()[:-1])
    assert f"{store} is damaged: {name}" in refusal_of(store, study)
    file.unlink()
    assert f"{store} is damaged: {name} is missing" in refusal_of(store, study)
    assert "is damaged" in pack(study, status=2)
    study.check(fit_from(pack(study, "--force"), study))


@pytest.mark.parametrize("name", CHUNKS)
def test_an_altered_chunk_is_damage(study, name):
    study.Y[:, 0] = 0
    study.write_images("imgs/sub-{:02}.nii")
    file = (store := pack(study)) / "parts/0" / name
    content = bytearray(file.read_bytes())
    content[-3] ^= 1
    file.write_bytes(content)
    said = fit_from(store, study, "--n-boot", 2, command="bootstrap", status=2).said
    assert f"is damaged: parts/0/{name} is truncated or altered" in said


def test_a_manifest_that_is_altered_unreadable_or_newer(study):
    file = (store := pack(study)) / "zarr.json"
    text = file.read_text()
    for changed, cause in {
        text.replace("sub-01", "sub-21"): "is damaged: its zarr.json has been altered",
        text[:200]: "is damaged: its zarr.json cannot be read",
        text.replace('"format": 1', '"format": 2'): "has format 2, from a newer gfmr",
        json.dumps({"zarr_format": 3, "attributes": {}}): "is not a store that gfmr pack made",
    }.items():
        file.write_text(changed)
        assert f"{store} {cause}" in refusal_of(store, study)
        assert cause in pack(study, status=2)
    file.unlink()
    assert "is damaged: it lacks its zarr.json" in refusal_of(store, study)
    shutil.rmtree(store)
    assert f"There is no store {store}" in refusal_of(store, study)


def test_a_store_among_files_is_refused(study):
    study.images.append(pack(study))
    assert "among other paths" in study.refusal()


def test_the_stored_format_1_gives_its_fit_and_takes_a_new_scan(study):
    """It has two parts: scaled integers, and later float32 scans that reach further."""
    stored = ROOT / "tests/stored/store1"
    store = shutil.copytree(stored / "study.zarr", study.folder / "study.zarr")
    study.Y = np.load(stored / "values.npy")
    study.images, is_new = [store], ["--where", "participant_id != 'sub-12'"]
    fitted = study.fit(*is_new, "--n-boot", 2, command="bootstrap")
    study.check(fitted, slice(11))
    assert fitted.record["inputs"]["images"] == (stored / "digest.txt").read_text().strip()
    gfmr("pack", "--images", save(study.folder / "sub-12.nii", study.Y[11]), "--out", store)
    assert study.check(study.fit()).mask.shape == SHAPE
