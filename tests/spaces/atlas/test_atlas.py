"""Regions' names, in the forms that atlases are published in."""

import struct

import nibabel as nib
import numpy as np
import pytest
from studies import AFFINE, SHAPE, gfmr, save

from gfmr_cli.spaces.atlas.annot import read_annot
from gfmr_cli.spaces.atlas.regions import read_atlas

FSL = """<?xml version="1.0" encoding="ISO-8859-1"?>
<atlas version="1.0"><header><type>{}</type></header><data>
<label index="{}" x="1" y="1" z="1">West</label><label index="{}">East</label>
</data></atlas>"""
SPM = """<?xml version="1.0" encoding="ISO-8859-1"?>
<atlas version="2.0"><header><type>Label</type></header><data>
<label><index>2001</index><name>West</name></label>
<label><index>2002</index><short_name>E</short_name><name>East</name></label>
</data></atlas>"""


def halves(west, east):
    return np.broadcast_to(np.repeat([west, east], 3)[:, None, None], SHAPE).astype(np.int16)


@pytest.mark.parametrize(
    "labels, west, east",
    [
        (FSL.format("Label", 1, 2), 1, 2),
        *(
            (FSL.format(kind, 0, 1), 1, 2)
            for kind in ("Probabilistic", "Probabalistic", "Statistic")
        ),
        (SPM, 2001, 2002),
        ("1 West 1\r\n2 Unused_L\r\n3 Unused_R \r\n4 East 4\r\n5 Far 5\r\n\r\n", 1, 4),
        ("1 West 2001\n2 East 2002\n", 1, 2),
        ("1 West 2001\n2 East 2002\n", 2001, 2002),
        ("FAG\tWest\t2001\nFAD\tEast\t2002\n", 2001, 2002),
        (",label,name\n0,1,West\n1,2,East\n2,3,Far\n", 1, 2),
        ('"","roi","name"\n"1",2,"West"\n"2",1,"East"\n', 2, 1),
        ("Label,Structure\n4,West\n7,East\n", 4, 7),
        ('# ITK-SNAP\n 1  255 0 0  1 1 1  "West"\n 2  0 255 0  1 1 1  "East"\n', 1, 2),
        ("1 1.0 0.0 0.5 West\n2 0.0 1.0 0.5 East\n", 1, 2),
        ("West\n3 255 0 0 255\nEast\n5 0 255 0 255\n", 3, 5),
    ],
)
def test_names(study, labels, west, east):
    (study.folder / "names").write_text(labels)
    image = save(study.folder / "atlas.nii", halves(west, east))
    atlas = read_atlas(image, study.folder / "names", study.fit().stored.space)
    assert [atlas.name(x) for x in atlas.numbers[[0, -1], 0, 0]] == ["West", "East"]


def test_unnamed_regions_get_a_notice_until_the_labels_are_corrected(study):
    fitted, names = study.fit("--formula", "age"), study.folder / "names"
    atlas = save(study.folder / "atlas.nii", halves(1, 2))
    for text, noticed in ("0 West\n1 East", True), ("1 West\n2 East", False):
        names.write_text(text)
        fitted.said = gfmr("report", fitted.folder, "--atlas", atlas, "--atlas-labels", names)
        page = (fitted.folder / "report.html").read_text(encoding="utf-8")
        unnamed = "no name for these region numbers: 2"
        assert (unnamed in fitted.notices) == (unnamed in page) == noticed


@pytest.mark.parametrize(
    "images_in, atlas_in",
    [("mm", "meter"), ("micron", "mm"), ("unknown", "micron"), ("meter", "unknown")],
)
def test_an_atlas_in_other_units_and_with_another_space_code(study, images_in, atlas_in):
    def write(file, values, unit, scale, code):
        image = nib.Nifti1Image(values, None)
        image.header.set_xyzt_units(unit)
        image.set_sform(np.diag([scale] * 3 + [1]) @ AFFINE, code)
        nib.save(image, file)

    per_mm = {"meter": 1e-3, "micron": 1e3}
    own = per_mm.get(images_in, 1)
    for file, values in zip(study.images, study.Y, strict=True):
        write(file, values, images_in, own, "aligned")
    regions, file = np.arange(1, 121, dtype=np.int16).reshape(SHAPE), study.folder / "atlas.nii"
    write(file, regions, atlas_in, own if atlas_in == "unknown" else per_mm.get(atlas_in, 1), "mni")
    np.testing.assert_array_equal(read_atlas(file, None, study.fit().stored.space).numbers, regions)


@pytest.mark.parametrize("numbers", [(0, 5, 9), None])
def test_an_annot_whose_colour_table_skips_numbers(tmp_path, numbers):
    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(words):
        return integers(len(words) + 1) + words.encode() + b"\0"

    colours = {"unknown": (25, 5, 25), "insula": (255, 192, 32), "cuneus": (220, 20, 100)}
    packed = {name: r + 256 * g + 65536 * b for name, (r, g, b) in colours.items()}
    truth = ["cuneus", "insula", None, "unknown", "stray"]
    content = integers(5) + b"".join(
        integers(vertex, (packed | {None: 0, "stray": 77})[truth[vertex]])
        for vertex in (4, 0, 1, 2, 3)
    )
    content += (
        integers(1, -2, 10) + text("lut") + integers(3) if numbers else integers(1, 3) + text("lut")
    )
    for i, (name, colour) in enumerate(colours.items()):
        content += (integers(numbers[i]) if numbers else b"") + text(name) + integers(*colour, 0)
    (tmp_path / "a.annot").write_bytes(content)
    regions, names = read_annot(tmp_path / "a.annot")
    assert [names.get(region) for region in regions] == [*truth[:4], None]
