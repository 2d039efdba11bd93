"""Making a store, finishing one, or adding scans to one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from numpy.typing import NDArray

from gfmr_cli import __version__
from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.loading.domain import read_mask
from gfmr_cli.intake.store import manifest as stored
from gfmr_cli.intake.store.geometry import StoreGeometry, as_option, write_geometry
from gfmr_cli.intake.store.manifest import (
    Manifest,
    ScanEntry,
    fingerprint_of,
    read_manifest,
    stamp_of,
)
from gfmr_cli.intake.store.options import PackOptions
from gfmr_cli.intake.store.reading import Store
from gfmr_cli.intake.store.writing import discard_parts
from gfmr_cli.options import DEFAULTS, as_paths
from gfmr_cli.results import lock
from gfmr_cli.runtime.limits import format_bytes
from gfmr_cli.runtime.progress import SILENT, Monitor, NoticeRecorder
from gfmr_cli.runtime.resources import available_threads
from gfmr_cli.spaces.base import Source, Space, shape_text
from gfmr_cli.spaces.kinds import refuse_other_kinds_options
from gfmr_cli.workflows.packing.listing import Listing
from gfmr_cli.workflows.packing.recognition import as_listed, followed, in_order, packed_numbers
from gfmr_cli.workflows.packing.scans import ScanPacker


def run_pack(options: PackOptions, monitor: Monitor) -> str:
    """Pack the images, and return a summary."""
    if options.mask_threshold is not None and not options.mask:
        raise InputError("--mask-threshold needs --mask.")
    with _claim(options.out, options.force, monitor) as earlier:
        manifest = (_add if earlier.parts else _make)(options, earlier, monitor)
        location = os.path.abspath(options.out)
        stored.write_manifest(
            options.out, replace(manifest, version=__version__, location=location)
        )
    n, size = len(manifest.scans), sum(x.stat().st_size for x in options.out.rglob("c.*"))
    return (
        f"Packed {count(n - len(earlier.scans), 'new scan' if earlier.parts else 'scan')}. "
        f"{options.out} holds {count(n, 'scan')}, in {format_bytes(size)}. Give it as --images to "
        "gfmr fit."
    )


@contextmanager
def _claim(folder: Path, force: bool, monitor: Monitor) -> Iterator[Manifest]:
    """Lock the folder, and yield its manifest. A folder made here and left empty is removed."""
    created = [x for x in (folder, *folder.parents) if not x.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _manifest_in(folder, force)  # Not even a lock is put into a folder of something else.
        descriptor = lock.acquire(folder / stored.LOCK, monitor)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Cannot write a store to {folder}: {cause}.") from None
    try:
        yield _manifest_in(folder, force)
    finally:
        lock.release(folder / stored.LOCK, descriptor)
        with suppress(OSError):
            for made in created:
                made.rmdir()


def _manifest_in(folder: Path, force: bool) -> Manifest:
    try:
        manifest = read_manifest(folder)
    except InputError:
        if not (force and stored.has_only_own_entries(folder)):
            raise
    return Manifest() if force else manifest


def _make(options: PackOptions, earlier: Manifest, monitor: Monitor) -> Manifest:
    folder, given, recorder = options.out, Listing.of(options, monitor), NoticeRecorder(monitor)
    source = given.open(given.files, recorder)
    space, is_stack = source.space, len(given.files) == 1
    refuse_other_kinds_options(space.kind, {**DEFAULTS, **vars(options)})
    if len(source.names) < 2:
        raise InputError(f"{given.files[0]} holds one scan. A new store needs at least two.")
    if is_stack and space.has_lines and len(space.shape) < 3:
        monitor.notice(
            f"{given.files[0]} is taken as a stack of {len(source.names):,} scans, each of shape "
            f"{shape_text(space.shape)}. If the file is really one scan, run gfmr pack again with "
            "--force and at least two files."
        )
    if space.graph_warning:
        monitor.notice(space.graph_warning.replace("\n", " "))
    mask = _mask(options, space, monitor)
    stored.write_manifest(folder, Manifest())  # From here on the store is unfinished.
    manifest = Manifest(
        kind=space.kind.name,
        shape=space.shape,
        options={name: getattr(options, name) for name in stored.READING_OPTIONS},
        geometry=write_geometry(folder, space, mask),
        has_given_meshes=bool(options.mesh),
        stack=given.name(0) if is_stack else "",
        titles=source.titles,
        notices=recorder.notices,
    )
    packer = _packer(options, manifest, given, source, mask, monitor)
    every = range(len(source.names))
    manifest = packer.pack(every, resumes=not options.force)
    return in_order(manifest, list(map(packer.name, every)), monitor)


def _add(options: PackOptions, manifest: Manifest, monitor: Monitor) -> Manifest:
    store = Store.open(options.out)
    folder, geometry = options.out, store.geometry
    geometry.require_options({name: getattr(options, name) for name in stored.READING_OPTIONS})
    if manifest.has_given_meshes and not options.mesh:
        options = replace(options, mesh=as_option(geometry.meshes))
    given = Listing.of(options, monitor)
    space = geometry.space(geometry.kind(given.kinds), errors := InputErrors())
    errors.raise_any()
    mask, asked = geometry.mask(space), _mask(options, space, monitor)
    if asked is not None and (mask is None or (asked != mask).any()):
        raise InputError(
            f"The store {folder} was packed with {'no' if mask is None else 'another'} --mask.\n"
            "Leave out --mask, or use another --out."
        )
    if manifest.stack:
        store.check_values()
        return _compare_stack(options, geometry, given, monitor)
    numbers, recorder = packed_numbers(given, manifest, folder), NoticeRecorder(monitor)
    was, every = manifest.scans, range(len(given.files))
    now = {j: as_listed(was[j], given, i) for i, j in numbers.items()}
    if modified := {i: was[j] for i, j in numbers.items() if now[j].stamp != was[j].stamp}:
        source = given.open_for(geometry, list(modified), SILENT)
        _require_unchanged(_packer(options, manifest, given, source, mask, monitor), modified)
    unlisted = {j: followed(x, manifest, folder) for j, x in enumerate(was) if j not in now}
    manifest = manifest.with_scans([scan for _, scan in sorted((now | unlisted).items())])
    if new := [i for i in every if i not in numbers]:
        source = given.open_for(geometry, new, recorder)
        packer = _packer(options, manifest, given, source, mask, monitor)
        manifest = packer.pack(new, resumes=True, unlisted=list(unlisted.values()))
    else:
        monitor.status("There is no new scan to add, so gfmr only checks the store for damage.")
        store.check_values()
    discard_parts(folder, len(manifest.parts))
    notices = list(dict.fromkeys([*manifest.notices, *recorder.notices]))
    return in_order(replace(manifest, notices=notices), list(map(given.name, every)), monitor)


def _compare_stack(
    options: PackOptions, geometry: StoreGeometry, given: Listing, monitor: Monitor
) -> Manifest:
    """A stack's scans have only their order to be paired by, so its store takes no others."""
    manifest = geometry.manifest
    source = given.open(given.files, SILENT) if len(given.files) == 1 else None
    if not source or len(source.names) != len(manifest.scans):
        raise InputError(
            f"The store {options.out} was packed from one stack of scans, {manifest.stack}. Those "
            "scans can be paired with a table only by their order, so no others can be added.\n"
            "Use another --out, or give --force to replace the store."
        )
    packer = _packer(options, manifest, given, source, None, monitor)
    _require_unchanged(packer, dict(enumerate(manifest.scans)))
    if given.name(0) != manifest.stack:
        return manifest
    stamp, fingerprint = stamp_of(manifest.stack, given.partner(0)), fingerprint_of(manifest.stack)
    now = (scan._replace(stamp=stamp, fingerprint=fingerprint) for scan in manifest.scans)
    return manifest.with_scans(list(now))


def _require_unchanged(packer: ScanPacker, packed: dict[int, ScanEntry]) -> None:
    now = zip(packed.values(), packer.read(list(packed), "Comparing"), strict=True)
    if changed := [new.entry.name for old, new in now if new.entry.checksum != old.checksum]:
        raise InputError(
            f"These scans have changed since they were packed into {packer.folder}: "
            f"{listing(changed, 3)}.\n"
            "gfmr never replaces a single packed scan, since earlier fits may depend on it. Use "
            "another --out, or give --force to pack all the scans again."
        )


def _packer(
    options: PackOptions,
    manifest: Manifest,
    given: Listing,
    source: Source,
    mask: NDArray | None,
    monitor: Monitor,
) -> ScanPacker:
    threads = options.threads or available_threads()
    return ScanPacker(options.out, manifest, given, source, mask, threads, monitor)


def _mask(options: PackOptions, space: Space, monitor: Monitor) -> NDArray | None:
    paths = as_paths(options.mask)
    return read_mask(space, paths, options.mask_threshold, monitor) if paths else None
