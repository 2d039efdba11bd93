"""Packing small studies, and comparing what a store gives with what its files give."""

from studies import contents, gfmr


def pack(study, *options, images=None, out="study.zarr", status=0):
    """Returns the store, or what was printed if it is to be refused."""
    images = study.images if images is None else images
    listed = ["--images", *images] if images else []
    said = gfmr("pack", *listed, "--out", study.folder / out, *options, status=status)
    return said if status else study.folder / out


def fit_from(store, study, *options, **how):
    files, study.images = study.images, [store]
    try:
        return study.fit(*options, **how)
    finally:
        study.images = files


def refusal_of(store, study, *options):
    return fit_from(store, study, *options, status=2).said


def assert_same(one, other, but=()):
    """Two results folders must have the same bytes, apart from the options in their records."""
    files = [contents(x.folder) for x in (one, other)]
    assert files[0].keys() == files[1].keys()
    differing = {x.name for x in files[0] if files[0][x] != files[1][x]}
    assert differing <= {"fit.json", "report.html", *but}
    records = [x.record for x in (one, other)]
    for record in records:
        for holder in record, record.get("bootstrap") or {}, record.get("permutation") or {}:
            holder.pop("options", None)
    assert "fit.json" in but or records[0] == records[1]
    assert records[0]["inputs"] == records[1]["inputs"]
