"""A results folder's stored replicates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gfmr_cli.inference.checkpoint import Checkpoint, read_header, size_on_disk
from gfmr_cli.results.bounds import place, unshare
from gfmr_cli.results.names import checkpoint_name
from gfmr_cli.results.record import Digests
from gfmr_cli.runtime.limits import require_disk


@dataclass(frozen=True)
class Checkpoints:
    """One file for each run, such as 'bootstrap'. They are of the fit with these `inputs`."""

    folder: Path
    inputs: Digests

    def subject(self, run: str) -> Mapping[str, Any] | None:
        """What the run's replicates are of, if it has any."""
        file = self.folder / checkpoint_name(run)
        if not file.is_file():
            return None
        with file.open("rb") as stream:
            return read_header(stream)

    @contextmanager
    def open(
        self, run: str, n_replicates: int, width: int, subject: Mapping[str, Any]
    ) -> Iterator[Checkpoint]:
        file = place(self.folder, checkpoint_name(run))
        needed = size_on_disk(n_replicates, width) - (file.stat().st_size if file.exists() else 0)
        require_disk(self.folder, needed, f"Storing {n_replicates:,} replicates")
        unshare(file)
        file.touch()
        with file.open("r+b") as stream:
            yield Checkpoint(stream, width, {**subject, "inputs": asdict(self.inputs)})
