"""Headers that name another contrast."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from studies import AFFINE, SHAPE, sphere

from gfmr_cli.qc.labels import contrast_in, find_odd_labels

N, ODD = 20, [0, 11]
PATHS = [f"first_level/sub-{i + 1:02}/con_0003.nii" for i in range(N)]
NAMES = [a + b for a in ("an", "bo", "cy", "di") for b in ("na", "ris", "rus", "ta", "ko")]


def odd_among(usual, other, paths=PATHS):
    labels = [(other if i in ODD else usual).format(i=i + 1, name=NAMES[i]) for i in range(N)]
    return find_odd_labels(paths, labels)[0]


@pytest.mark.parametrize(
    "usual, other",
    [
        ("Contrast 3: faces > houses", "Contrast 3: houses > faces"),
        ("Contrast 3: faces > houses", "Contrast 3: faces < houses"),
        ("Contrast 3: faces", "Contrast 3: faces > houses"),
        ("Contrast 3: faces > houses", "Contrast 3: faces"),
        ("SPM contrast - 3: 2back", "SPM contrast - 3: 0back"),
        ("Contrast 3: load 2", "Contrast 3: load 3"),
        ("Contrast 3: decision 1", "Contrast 3: decision 2"),
        ("Contrast 3: faces", "SPM{{T_[212.0]}} - contrast 3: faces"),
        ("SPM{{T_[2{i}.0]}} - contrast 3: go", "SPM{{T_[2{i}.0]}} - contrast 3: stop"),
        ("spm_spm:beta (0003) - Sn(1) go*bf(1)", "spm_spm:beta (0003) - Sn(1) go*bf(2) error"),
        ("faces#0_Coef", "faces#0_Tstat"),
        ("cope1", "cope3"),
        ("1003{i:02}_tfMRI_WM_level2_2BK_hp200_s2", "1003{i:02}_tfMRI_WM_level2_0BK_hp200_s2"),
        ("s{i}_MyelinMap", "s{i}_thickness"),
        ("{name} thickness", "{name} curvature"),
        ("/data/{name}/surf/lh.thickness", "/data/{name}/surf/lh.sulc"),
    ],
)
def test_another_contrast(usual, other):
    assert odd_among(usual, other) == ODD


@pytest.mark.parametrize(
    "usual, other",
    [
        ("Contrast 3: faces > houses", "SPM contrast - 4: Faces>Houses"),
        ("Contrast 3: faces - All Sessions", "Contrast 3: faces"),
        ("Contrast 3: faces", "Contrast 3: faces - conv(8,8,8)"),
        ("Contrast 3: faces", ""),
        ("thickness", "#1"),
        ("SPM{{T_[212.0]}} - contrast 3: go", "SPM{{T_[198.0]}} - contrast 3: go"),
        ("go t, df=212", "go t, df=198"),
        ("go (SPM12 v7771)", "go (SPM8 v6313)"),
        ("cope1 6.0.5:9e026117", "cope1 5.0.11"),
        ("go 2019-03-01T10:15:00", "go 2020-11-23T09:00:12"),
        ("go Thu May 22 17:09:06 2008", "go Fri Jun 6 08:00:00 2008"),
        ("go 3 March 2019", "go 12 September 2020"),
        ("sub-{i:02}_ses-pre_go", "sub-{i:02}_ses-post_go"),
        ("{i} 2 back", "{i} 2 back"),
        ("s{i}_hp200_s2", "s{i}_hp200_s2"),
        ("{name}", "{name}"),
        ("NYU_{i:03} thickness", "UCLA_{i:03} thickness"),
        ("patient {i}", "control {i}"),
        ("/data/{name}/lh.thickness", "/scratch/again/{name}/lh.thickness"),
        ("Contrast 9: " + "long " * 13 + "name", "Contrast 10: " + "long " * 13 + "nam"),
    ],
)
def test_the_same_contrast(usual, other):
    assert odd_among(usual, other) == []


def test_the_conditions_of_a_study_are_all_usual():
    labels = ["Contrast 1: go", "Contrast 2: stop"] * 10
    assert find_odd_labels(PATHS, labels)[0] == []
    assert find_odd_labels(PATHS, [*labels[:-1], "Contrast 2: errors"])[0] == [19]


def test_file_names_that_agree_with_the_labels_excuse_nothing():
    paths = [f"sub-{i}_{'stop' if i in ODD else 'go'}.nii" for i in range(N)]
    assert odd_among("go", "stop", paths) == ODD


@pytest.mark.parametrize("text", ["FSL5.0", "spm - 3D normalized", "Warped", "TE=30;Time=1015.2"])
def test_a_description_of_a_program_is_no_label(text):
    assert contrast_in(text) == ""


def test_a_bare_name_in_the_description_is_a_label():
    assert odd_among(contrast_in("faces"), contrast_in("happy houses")) == ODD
    assert odd_among(contrast_in("faces"), contrast_in("FreeSurfer")) == []


def spm(path, values, label):
    image = nib.Nifti1Image(values, AFFINE)
    image.header["descrip"] = f"Contrast 3: {label}"
    nib.save(image, f"{path}.nii")
    return f"{path}.nii"


def afni_nifti(path, values, label):
    image = nib.Nifti1Image(np.stack([values + 1, values], -1)[:, :, :, None], AFFINE)
    text = f'<AFNI_atr\n atr_name="BRICK_LABS" >\n "F{path.name}~{label}"\n</AFNI_atr>'.ljust(99)
    image.header.extensions.append(nib.nifti1.Nifti1Extension(4, text.encode()))
    nib.save(image, f"{path}.nii.gz")
    return f"{path}.nii.gz[1]"


def afni_pair(path, values, label):
    attributes = {
        "DATASET_RANK": [3, 2],
        "DATASET_DIMENSIONS": SHAPE,
        "BRICK_TYPES": [3, 3],
        "DELTA": [3.0] * 3,
        "IJK_TO_DICOM_REAL": AFFINE[:3].ravel().tolist(),
        "BYTEORDER_STRING": "LSB_FIRST",
        "BRICK_LABS": f"Full_Fstat~{label}",
    }
    blocks = []
    for name, x in attributes.items():
        kind = {str: "string", int: "integer", float: "float"}[type(x[0])]
        text = f"'{x}~" if kind == "string" else " ".join(map(str, x))
        blocks.append(f"type = {kind}-attribute\nname = {name}\ncount = {len(x)}\n{text}")
    path.with_name(f"{path.name}+tlrc.HEAD").write_text("\n" + "\n\n".join(blocks) + "\n")
    np.stack([values + 1, values], -1).ravel("F").astype("<f4").tofile(f"{path}+tlrc.BRIK")
    return f"{path}+tlrc.HEAD[1]"


def cifti(path, values, label):
    axes = ScalarAxis([label]), BrainModelAxis.from_mask(np.ones(SHAPE), "thalamus_left", AFFINE)
    nib.Cifti2Image(values.reshape(1, -1), axes).to_filename(f"{path}.dscalar.nii")
    return f"{path}.dscalar.nii"


def gifti(path, values, label):
    array = nib.gifti.GiftiDataArray(values.ravel(), meta={"Date": path.name, "Name": label})
    nib.save(nib.GiftiImage(darrays=[array]), f"{path}.gii")
    return f"{path}.gii"


@pytest.mark.parametrize("write", [spm, afni_nifti, afni_pair, cifti, gifti])
def test_the_notice_names_the_files_and_both_labels(study, write):
    sphere(mesh := study.folder / "mesh.surf.gii", 120)
    labels = ["house>rest" if i in (0, 4) else "face>house" for i in range(12)]
    paths = (study.folder / name for name in study.table.participant_id)
    study.images = list(map(write, paths, study.Y, labels))
    (notice,) = study.fit(*["--mesh", mesh] * (write is gifti)).record["notices"]
    assert (
        notice.index("house>rest' in sub-01")
        < notice.index("other scans have")
        < notice.index("face>house'")
    )
    assert notice.count("sub-") == 2 and "sub-05" in notice
