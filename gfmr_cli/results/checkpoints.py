"""A results folder's stored replicates."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from gfmr_cli.inference.checkpoint import Checkpoint, read_key, size_on_disk
from gfmr_cli.results.bounds import unshare, writable_path
from gfmr_cli.results.names import checkpoint_name
from gfmr_cli.results.record import Digests
from gfmr_cli.runtime.limits import require_disk


@dataclass(frozen=True)
class Checkpoints:
    """One file for each run, such as 'bootstrap', of the fit that has these `inputs`."""

    folder: Path
    inputs: Digests

    def key(self, run: str) -> dict[str, Any]:
        """Return the key of a run's stored replicates. It is empty if there are none."""
        if not (file := self.folder / checkpoint_name(run)).is_file():
            return {}
        with file.open("rb") as stream:
            return read_key(stream) or {}

    @contextmanager
    def open(
        self, run: str, n_replicates: int, width: int, key: Mapping[str, Any], in_a_record: int = 1
    ) -> Iterator[Checkpoint]:
        """Open a run's checkpoint, which starts afresh if it has another key.

        Each of its records has `width` values, and stands for `in_a_record` replicates.
        """
        file = writable_path(self.folder, checkpoint_name(run))
        needed = size_on_disk(n_replicates // in_a_record, width)
        needed -= file.stat().st_size if file.exists() else 0
        require_disk(self.folder, needed, f"Storing {n_replicates:,} replicates")
        unshare(file)
        file.touch()
        inputs = {x: getattr(self.inputs, x) for x in ("images", "covariates", "mask", "graph")}
        with file.open("r+b") as stream:
            yield Checkpoint(stream, width, {**key, "inputs": inputs})

    def rewrite(
        self,
        run: str,
        width: int,
        key: Mapping[str, Any],
        convert: Callable[[NDArray], NDArray | None],
    ) -> None:
        """Give a run another key, and convert its replicates up to the first that gives None."""
        stored, draft = self.key(run), f"{run}_draft"
        with (
            self.open(run, 0, stored["width"], stored) as old,
            self.open(draft, old.count, width, key) as new,
        ):
            while (
                new.count < old.count and (values := convert(old.replicate(new.count))) is not None
            ):
                new.append(values)
        (self.folder / checkpoint_name(draft)).replace(self.folder / checkpoint_name(run))
