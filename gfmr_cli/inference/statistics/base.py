"""The interface of a test statistic, whose maximum over the nodes corrects for all of them.

That is the max-statistic method of controlling the family-wise error (Nichols and Holmes, 2002,
Human Brain Mapping 15:1). A statistic declares what it needs as class attributes. To add one,
subclass `Statistic` and list it in `register.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.inference.runner import Runner, batch_size
from gfmr_cli.inference.statistics.null_tail import with_fitted_tail
from gfmr_cli.model.replicator import Replicator
from gfmr_cli.options import Exponents

TIE = 1e-4  # Shuffles that only swap equal rows must tie, whatever the rounding.

# Runs a replicator on every shuffle that is not stored yet, and returns shuffles × width values.
RunShuffles = Callable[[Replicator], NDArray]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a statistic found. The fields are those of `PermutationTest`, but for one."""

    p_fwe: NDArray
    statistic: NDArray
    null: NDArray
    lam: float = 0.0
    members: Mapping[str, NDArray] = field(default_factory=dict)
    compared: NDArray | None = None  # what is compared with `null`, if not the statistic's size
    p_counted: NDArray | None = None


@dataclass(frozen=True, eq=False)
class Statistic(ABC):
    """A statistic with its settings."""

    fixed_lam: float | None  # the fit's λ, unless the data chose it
    cluster_p: float
    tfce_e: Exponents
    parts: NDArray | None = None  # M: which of several exponents each node has
    tail_approximation: bool = False

    name: ClassVar[str]  # its value of --statistic
    revision: ClassVar[int] = 1  # Raise it when a change would alter a stored replicate.
    constants: ClassVar[Mapping[str, float]] = {}  # that its replicates depend on
    uses: ClassVar[tuple[str, ...]] = ()  # the options among its settings that it depends on
    supports_freedman_lane: ClassVar[bool] = False  # Every statistic supports Smith's method.
    needs_float64: ClassVar[bool] = False  # of the images, where they were given so

    @abstractmethod
    def test(self, runner: Runner, smith: Smith, run_shuffles: RunShuffles) -> Evidence:
        """Compare the observed statistic with its maxima in the shuffles of `smith.scheme`."""

    @abstractmethod
    def describe(self, t: str) -> str:
        """Complete "controlling the family-wise error by" for a map of `t`, such as "t" or "F"."""

    def on_tail_scale(self, values: NDArray) -> NDArray:
        """Transform its values, so that their null maxima have a nearly exponential tail."""
        return values

    def with_tail(self, found: Evidence) -> Evidence:
        """Return the evidence with its smallest p values from a fitted tail, if that is wanted."""
        if not self.tail_approximation:
            return found
        compared = np.abs(found.statistic) if found.compared is None else found.compared
        p = with_fitted_tail(found.p_fwe, compared, found.null, self.on_tail_scale)
        return found if p is None else replace(found, p_fwe=p, p_counted=found.p_fwe)

    def describe_map(self, t: str) -> str:
        """Say what `Evidence.statistic` holds, for a map of `t`."""
        return f"the {t}"

    @property
    def width(self) -> int:
        """The number of values that it stores for each shuffle."""
        return 1

    def bytes_per_node(self, n_scans: int) -> float:
        """Return the memory that it holds throughout a test."""
        return 0.0

    def within(self, nodes: NDArray) -> Self:
        """Return the statistic for the nodes in a mask, which may all have one of its exponents."""
        if self.parts is None or np.ptp(1 * self.parts[nodes]):
            return replace(self, parts=None if self.parts is None else self.parts[nodes])
        exponents = np.broadcast_to(self.tfce_e, 2)
        return replace(self, tfce_e=float(exponents[int(self.parts[nodes][0])]), parts=None)

    def key(self) -> dict[str, Any]:
        """Return what a checkpoint records of the algorithm, as JSON data."""
        return {"revision": self.revision, **self.constants}

    def used(self, option: str) -> Any:
        """Return an option's value, or None if the statistic does not depend on it."""
        return getattr(self, option) if option in self.uses else None

    def memory_needed(self, hypothesis: Hypothesis, n_nodes: int, threads: int) -> float:
        """Return the bytes at a test's peak, beside the images and the fit's sums."""
        n, (q, k) = len(hypothesis.X), hypothesis.directions.shape
        rows = 2 * k if self.supports_freedman_lane else q
        batch = max(batch_size(n_nodes, x) * x for x in (rows, q))
        per_node = 200 + self.bytes_per_node(n) + threads * (150 + 14 * batch)
        return n_nodes * per_node + 24 * n * k + 2e7 * threads


def fwe_p_values(observed: NDArray, maxima: NDArray) -> NDArray:
    """Return the fraction of the maxima that reach each value, counting the observed study too."""
    return (1 + len(maxima) - np.searchsorted(np.sort(maxima), observed)) / (1 + len(maxima))
