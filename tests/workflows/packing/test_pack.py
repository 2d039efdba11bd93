"""Making a store, resuming it and adding to it. No image may ever get another's row."""

import os
import shutil

import numpy as np
import pytest
from stores import assert_same, fit_from, pack, refusal_of
from studies import AFFINE, SHAPE, Study, contents, gfmr, save, spy

from gfmr_cli.intake.store import manifest, writing
from gfmr_cli.results import lock
from gfmr_cli.workflows.packing import scans


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(writing, "MOST_SCANS", 4)


def interrupted(study, monkeypatch, module, name, after, *options):
    """Stop a pack just before one of its calls. It cleans nothing up, so a kill leaves the same."""
    function, calls = getattr(module, name), iter(range(after + 1))

    def stop(*given):
        if next(calls) == after:
            raise KeyboardInterrupt
        return function(*given)

    with monkeypatch.context() as patch:
        patch.setattr(module, name, stop)
        pack(study, *options, status=1)


@pytest.mark.parametrize(
    ("module", "name", "after", "left"),
    [(writing, "write_array", 1, 12), (writing, "write_array", 6, 8), (manifest, "flush", 1, 0)],
)
def test_an_interrupted_pack_is_refused_and_goes_on(
    study, small_parts, monkeypatch, module, name, after, left
):
    interrupted(study, monkeypatch, module, name, after)
    assert "is unfinished" in refusal_of(study.folder / "study.zarr", study)
    read = spy(monkeypatch, scans, "load")
    assert_same(fit_from(pack(study), study), study.fit())
    assert len(read) == left


@pytest.mark.parametrize("change", ["file", "chunk", "option"])
def test_parts_that_no_longer_hold_are_not_taken_up(study, small_parts, monkeypatch, change):
    interrupted(study, monkeypatch, writing, "write_array", 9)
    options = ["--zero-is-missing"] * (change == "option")
    if change == "file":
        save(study.images[5], study.Y[5] + 1)
    if change == "chunk":
        (study.folder / "study.zarr/parts/1/by_node/c.0.0").write_bytes(bytes(4 * 4 * 120))
    read = spy(monkeypatch, scans, "load")
    assert_same(fit_from(pack(study, *options), study, *options), study.fit(*options))
    assert len(read) == (12 if options else 8)


def test_an_interrupted_addition_leaves_the_store_as_it_was(study, small_parts, monkeypatch):
    store = pack(study, images=study.images[:6])
    before = contents(store)
    interrupted(study, monkeypatch, writing, "write_array", 5)
    assert before.items() <= contents(store).items()
    fitted = study.check(fit_from(store, study), slice(6))
    assert "An addition to study.zarr was interrupted" in fitted.notices
    read = spy(monkeypatch, scans, "load")
    assert_same(fit_from(pack(study), study), study.fit())
    assert len(read) == 2


def test_later_scans_may_reach_further_and_an_earlier_fit_keeps_its_own(study):
    study.Y[::2, :2] = 0
    study.write_images("imgs/sub-{:02}.nii")
    store = pack(study, images=study.images[::2])
    earlier = fit_from(store, study, "--formula", "age")
    assert "Packed 6 new scans" in gfmr("pack", "--images", *study.images, "--out", store)
    assert_same(fit_from(store, study), study.fit())
    gfmr("bootstrap", "--out", earlier.folder, "--n-boot", 3, "--no-report")
    assert earlier.record["n_subjects"] == 6


def test_pairing_by_order_needs_one_list_of_all_the_files(study):
    study.name_images(list("abcdefghijkl"))
    study.write_table(study.table.drop(columns="participant_id"))
    pack(study, images=study.images[6:])
    store = pack(study, images=study.images[:6])
    for options in [], ["--match", "order"]:
        assert "after it was first packed" in refusal_of(store, study, *options)
    shutil.rmtree(study.folder / "named")
    said = gfmr("pack", "--images", *study.images, "--out", store)
    assert "now in the order in which the files are listed" in said and study.check(
        fit_from(store, study)
    )


def test_another_order_moves_no_scan_of_an_earlier_fit(study):
    study.write_table(study.table.drop(columns="participant_id"))
    fitted = fit_from(pack(study), study, "--match", "order")
    again = "bootstrap", "--out", fitted.folder, "--n-boot", 2, "--force", "--no-report"
    pack(study, images=study.images[::-1])
    assert "in two different orders" in gfmr(*again, status=2)
    pack(study)
    gfmr(*again)
    study.check(fitted)


@pytest.mark.parametrize("keeps_the_first", [True, False])
def test_a_store_that_is_copied_to_another_sites_files_does_not_take_their_rows(
    tmp_path_factory, keeps_the_first
):
    first, second = (Study(tmp_path_factory.mktemp(name)) for name in "AB")
    second.Y += 1
    for site in first, second:
        site.write_images("imgs/sub-{:02}.nii")
        paths = [f"imgs/{x.name}" for x in site.images]
        site.write_table(site.table.drop(columns="participant_id").assign(image=paths))
    copied = shutil.copytree(pack(first), second.folder / "study.zarr")
    if not keeps_the_first:
        shutil.rmtree(first.folder)
    assert "which is a different file" in refusal_of(copied, second)
    second.Y[:] = first.Y
    second.write_images("imgs/sub-{:02}.nii")
    assert "modified since" not in second.check(fit_from(copied, second)).said


def test_a_file_that_changed_is_named_after_the_project_has_moved(tmp_path):
    (tmp_path / "before").mkdir()
    pack(study := Study(tmp_path / "before"))
    save(study.images[3], study.Y[4])
    moved = study.folder.rename(tmp_path / "after")
    inputs = "--images", moved / "study.zarr", "--covariates", next(moved.glob("*.csv"))
    said = gfmr("fit", *inputs, "--lam", 0, "--no-report", "--out", moved / "out")
    assert f"modified since study.zarr was packed: {moved}/imgs/{study.images[3].name}." in said


def test_a_pack_with_nothing_to_add_checks_the_store(study):
    file = pack(study) / "parts/0/by_node/c.0.0"
    file.write_bytes(file.read_bytes()[::-1])
    assert "is damaged: parts/0/by_node/c.0.0" in pack(study, status=2)


def test_a_single_volume_gets_a_notice(study):
    said = gfmr("pack", "--images", study.images[0], "--out", study.folder / "one.zarr")
    assert "is taken as a stack of 4 scans, each of shape 6×5" in said


def test_a_project_that_moved_takes_new_scans_and_pairs_by_path(study):
    study.name_images(list("qwertyuiopas"))
    table = study.table.drop(columns="participant_id")
    study.write_table(table.assign(file=[f"named/{x.name}" for x in study.images])[::-1])
    pack(study, images=study.images[:8])
    study.folder = study.folder.rename(study.folder.with_name(study.folder.name + "_moved"))
    study.csv, new = study.folder / "cov.csv", [study.folder / f"named/{x}.nii" for x in "opas"]
    assert study.check(fit_from(pack(study, images=new), study)).record["n_subjects"] == 12


def test_a_file_that_changed_is_named_and_one_that_was_touched_is_not(study):
    store = pack(study)
    os.utime(study.images[2], (0, 0))
    assert "modified since study.zarr was packed" in fit_from(store, study).notices
    assert not fit_from(pack(study), study).notices
    before = contents(store)
    save(study.images[2], study.Y[3])
    assert f"changed since they were packed into {store}: {study.images[2]}" in pack(
        study, status=2
    )
    assert contents(store) == before
    study.check(fit_from(store, study))


def test_no_scan_is_packed_twice(study):
    assert "listed twice" in pack(study, images=study.images * 2, status=2)
    assert not (study.folder / "study.zarr").exists()
    store = pack(study)
    copies = sorted(shutil.copytree(study.folder / "imgs", study.folder / "copies").iterdir())
    assert f"seems to be in {store} already, as {study.images[0]}" in pack(
        study, images=copies, status=2
    )
    study.folder = shutil.copytree(study.folder, study.folder.with_name(study.folder.name + "_2"))
    said = gfmr("pack", "--images", study.folder / "imgs/*", "--out", study.folder / store.name)
    assert "Packed 0 new scans" in said


@pytest.mark.parametrize("n_new", [1, 4])
@pytest.mark.parametrize(
    ("shape", "affine"), [((6, 5, 5), AFFINE), (SHAPE, AFFINE + np.eye(4, k=3) * 9)]
)
def test_a_new_scan_on_another_grid_is_named(study, n_new, shape, affine):
    before = contents(store := pack(study, images=study.images[:2]))
    new = [save(study.folder / f"new{i}.nii", np.ones(shape), affine) for i in range(n_new)]
    said = pack(study, images=new, status=2)
    assert f"Error: {new[0]}" in said and f"is not in the space of the store {store}" in said
    assert contents(store) == before


def test_bad_files_are_all_named_and_cost_no_finished_part(study, small_parts, monkeypatch):
    whole = {file: file.read_bytes() for file in (study.images[9], study.images[11])}
    for file, content in whole.items():
        file.write_bytes(content[:-40])
    said = pack(study, status=2)
    for file, content in whole.items():
        assert f"{file} is truncated" in said
        file.write_bytes(content)
    read = spy(monkeypatch, scans, "load")
    study.check(fit_from(pack(study), study))
    assert len(read) == 4


def test_a_stacks_store_takes_no_other_scans(study):
    stack = save(study.folder / "all.nii", np.moveaxis(study.Y, 0, 3))
    assert pack(study, images=[stack]) == pack(study, images=[stack])
    assert "no others can be added" in pack(study, status=2)
    save(stack, np.moveaxis(study.Y[::-1], 0, 3))
    assert "have changed since" in pack(study, images=[stack], status=2)


@pytest.mark.parametrize("options", [[], ["--force"]])
def test_out_must_be_a_store_or_empty(study, options):
    before = contents(study.folder)
    assert "is not a store that gfmr pack made" in pack(study, *options, out="imgs", status=2)
    assert "it is a file" in pack(study, *options, out="cov.csv", status=2)
    assert contents(study.folder) == before


def test_a_second_pack_at_once_is_refused(study):
    file = pack(study, images=study.images[:6]) / manifest.LOCK
    descriptor = lock.acquire(file)
    assert "Another gfmr command is writing to" in pack(study, status=2)
    lock.release(file, descriptor)


def test_what_cannot_be_packed_is_named(study):
    assert "table of curves or regions" in pack(study, images=[study.csv], status=2)
    assert "table of curves or regions" in pack(study, "--curves", study.csv, images=[], status=2)
    assert "Give --images, or --covariates" in pack(study, images=[], status=2)
    assert "is a store" in pack(study, images=[pack(study)], out="other.zarr", status=2)
