"""Telling which listed files a store has already, and putting its scans in the listing's order."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gfmr_cli.intake.store.manifest import Manifest, ScanEntry, fingerprint_of, stamp_of
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows.packing.listing import Listing


def packed_numbers(given: Listing, manifest: Manifest, folder: Path) -> dict[int, int]:
    """Map the place of each listed file that is packed to the number of its scan.

    A file is known by its path or its other hemisphere's, also if it came along with the store.
    """
    scans, names = manifest.scans, list(map(given.name, range(len(given.files))))
    known = {manifest.moved(scan.name, folder): j for j, scan in enumerate(scans)}
    known |= {name: j for j, scan in enumerate(scans) for name in (scan.partner, scan.name)}
    numbers = {i: known[name] for i, name in enumerate(names) if name in known}
    if len(set(numbers.values())) < len(numbers):  # A file and its copy are two scans.
        return {i: j for i, j in numbers.items() if scans[j].name == names[i]}
    return numbers


def as_listed(scan: ScanEntry, given: Listing, i: int) -> ScanEntry:
    """Return the entry with the path and the stamp of a listed file, unless that is gone."""
    name, partner = given.name(i), given.partner(i)
    if not (stamp := stamp_of(name, partner)):
        return scan
    fingerprint = scan.fingerprint if stamp == scan.stamp else fingerprint_of(name)
    return scan._replace(name=name, partner=partner, stamp=stamp, fingerprint=fingerprint)


def followed(scan: ScanEntry, manifest: Manifest, folder: Path) -> ScanEntry:
    """Return the entry with its files' new paths, if they were moved along with the store."""
    name, partner = (path and manifest.moved(path, folder) for path in (scan.name, scan.partner))
    has_moved = name != scan.name and not stamp_of(scan.name)
    if has_moved and stamp_of(name, partner) == scan.stamp:
        return scan._replace(name=name, partner=partner)
    return scan


def in_order(manifest: Manifest, listed: Sequence[str], monitor: Monitor) -> Manifest:
    """Order the scans as they are listed, if all are. Otherwise any new ones come last.

    Scans that were ordered before never change places, since a fit may have paired them by that.
    """
    numbers, n = {scan.name: j for j, scan in enumerate(manifest.scans)}, len(manifest.scans)
    order = [numbers[name] for name in listed if name in numbers]
    kept = replace(manifest, order=[*manifest.order, *range(len(manifest.order), n)])
    if len(order) < n:
        return kept
    earlier = list(manifest.order[: manifest.n_ordered])
    was_ordered = set(earlier)
    if [j for j in order if j in was_ordered] != earlier:
        monitor.notice(
            "The files are listed in a different order from when they were packed. The store keeps "
            "its earlier order. Since the two orders disagree, its scans can no longer be paired "
            "with a table's rows by order. Pairing by ID or path is not affected."
        )
        return replace(kept, has_other_order=True)
    if order[: len(earlier)] != earlier:
        monitor.notice(
            "The store's scans are now in the order in which the files are listed, so some newer "
            "scans come before older ones. If you pair a table's rows with the scans by order, put "
            "the rows in this order too. Pairing by ID or path is not affected."
        )
    return replace(manifest, order=order, n_ordered=n, has_other_order=False)
