"""What other programs read: dataset_description.json, and the statistics' headers."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from studies import gifti, save, sphere

import gfmr_cli

TESTS = "--n-perm", 9, "--term", "age", "--f-test", "both=age,sexM"


def description(folder):
    return json.loads((folder / "dataset_description.json").read_text())


def test_the_folder_is_a_derivative_of_its_bids_data_set(study):
    study.table.to_csv(study.folder / "participants.tsv", sep="\t", index=False)
    (study.folder / "dataset_description.json").write_text('{"DatasetDOI": "doi:10.1/x"}')
    study.csv = study.folder
    fitted = study.fit()
    found = description(fitted.folder)
    assert found["Name"] and found["BIDSVersion"] and found["DatasetType"] == "derivative"
    assert [(x["Name"], x["Version"]) for x in found["GeneratedBy"]] == [
        ("gfmr", gfmr_cli.__version__)
    ]
    assert found["SourceDatasets"] == [{"URL": study.folder.as_uri(), "DOI": "doi:10.1/x"}]
    assert "dataset_description.json" in fitted.record["files"]


@pytest.mark.parametrize("is_record_lost", [False, True])
def test_a_new_fit_keeps_what_a_user_added_to_the_description(study, is_record_lost):
    out = study.fit().folder
    edited = description(out) | {"Name": "Ageing", "License": "CC0"}
    (out / "dataset_description.json").write_text(json.dumps(edited))
    if is_record_lost:
        (out / "fit.json").unlink()
    study.fit("--force", "--method", "ols", out=out)
    found = description(out)
    assert (found["Name"], found["License"]) == ("Ageing", "CC0")
    assert "method ols" in found["GeneratedBy"][0]["Description"]


def test_another_programs_description_is_left_alone(study):
    (out := study.folder / "derivatives").mkdir()
    (out / "dataset_description.json").write_text(theirs := '{"GeneratedBy": [{"Name": "x"}]}')
    for options in [], ["--force"]:
        assert "dataset_description.json" not in study.fit(*options, out=out).record["files"]
        assert (out / "dataset_description.json").read_text() == theirs


def test_the_headers_of_t_f_and_z_give_the_stored_p_values(study):
    fitted = study.fit(*TESTS, command="permute")
    fitted = study.fit("--n-perm", 9, "--term", "sexM", command="permute", out=fitted.folder)
    for label, stat, intent, p_of in (
        ("age", "t", ("t test", (9,)), lambda t, df: 2 * stats.t.sf(abs(t), df)),
        ("both", "F", ("f test", (2, 9)), stats.f.sf),
        ("age", "z", ("z score", ()), lambda z: 2 * stats.norm.sf(abs(z))),
    ):
        image = fitted.image(label, stat)
        assert image.header.get_intent()[:2] == intent
        logp = -np.log10(p_of(image.get_fdata(), *image.header.get_intent()[1]))
        np.testing.assert_allclose(logp, fitted.map(label, "logp"), atol=1e-4)
    for stat in "effect", "logpfwe", "tested":
        assert fitted.image("age", stat).header["intent_code"] == 0


@pytest.mark.parametrize("suffix", [".func.gii", ".nii.gz"])
def test_surface_maps_state_their_intent(study, suffix):
    sphere(mesh := study.folder / "lh.surf.gii", 120)
    names = [study.folder / f"surf/{x}{suffix}" for x in study.table.participant_id]
    study.images = [
        gifti(name, [y.ravel()]) if "gii" in suffix else save(name, y.reshape(-1, 1, 1))
        for name, y in zip(names, study.Y, strict=True)
    ]
    out = study.fit("--mesh", mesh, *TESTS, command="permute").folder
    image = nib.load(out / f"contrast-both_stat-F_statmap{suffix}")
    if "gii" in suffix:
        (array,) = image.get_arrays_from_intent("NIFTI_INTENT_FTEST")
        assert (array.meta["intent_p1"], array.meta["intent_p2"]) == ("2", "9")
    else:
        assert image.header.get_intent()[:2] == ("f test", (2, 9))
