"""dataset_description.json, which marks a results folder as a BIDS derivative."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from gfmr_cli.options import as_paths
from gfmr_cli.results.names import DESCRIPTION
from gfmr_cli.results.record import Record

BIDS_VERSION = "1.10.0"
_PROGRAM = "gfmr"


def description_files(folder: Path, record: Record, own: list[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the description of a new fit, unless the folder has one that is not among its `own`.

    Entries that a user has added to gfmr's description, such as the authors, are kept.
    """
    file = folder / DESCRIPTION
    if DESCRIPTION not in own and (file.exists() or file.is_symlink()):
        return
    entries = {"Name": "Graph-fused multivariate regression", **_entries(file)}
    model = f"Coefficient maps of {record.formula}, by the method {record.method}."
    entries |= {
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _PROGRAM, "Version": record.version, "Description": model}],
    }
    entries.pop("SourceDatasets", None)
    if sources := [_source(x) for x in as_paths(record.options["covariates"]) if x.is_dir()]:
        entries["SourceDatasets"] = sources
    yield DESCRIPTION, (json.dumps(entries, indent=2) + "\n").encode()


def is_own_description(file: Path) -> bool:
    with suppress(LookupError, TypeError):
        return bool(_entries(file)["GeneratedBy"][0]["Name"] == _PROGRAM)
    return False


def _source(dataset: Path) -> dict[str, str]:
    doi = _entries(dataset / DESCRIPTION).get("DatasetDOI")
    return {"URL": dataset.as_uri()} | ({"DOI": doi} if isinstance(doi, str) and doi else {})


def _entries(file: Path) -> dict[str, Any]:
    """Read a description. One that is absent or damaged has no entries."""
    with suppress(OSError, ValueError, RecursionError):
        if file.is_file() and isinstance(entries := json.loads(file.read_bytes()), dict):
            return entries
    return {}
