"""A study: a node model's fit at every node of a graph. Estimators and tests start from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.errors import InputError, count
from gfmr_cli.graph import Differences, Graph
from gfmr_cli.model.dataset import ArrayDataset
from gfmr_cli.model.nodewise.base import NodeModel
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.sums import Sums

FEWEST_GROUPS = 5  # Fewer folds, or fewer units to resample, cannot give a standard error.


@dataclass(frozen=True, eq=False)
class Study:
    """The basis, the sums and the images here are all whitened by the node model."""

    nodewise: NodeFit
    graph: Graph
    order: int  # of the differences that are penalised
    groups: NDArray  # n: each scan's group, numbered from 0
    nodes: NDArray  # M: each node's number in the dataset that the study was built from
    node_model: NodeModel
    design: Basis  # before any whitening
    kept_images: ArrayDataset | None = None

    @property
    def basis(self) -> Basis:
        return self.nodewise.basis

    @property
    def sums(self) -> Sums:
        return self.nodewise.sums

    @property
    def images(self) -> ArrayDataset:
        """Y − offset. It is kept only for resampling, and for estimators that `needs_images`."""
        assert self.kept_images
        return self.kept_images

    @property
    def unweighted(self) -> "Study":
        """The study without any node's own weights and confounds, for looking at its scans."""
        return replace(self, nodewise=self.nodewise.unweighted)

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def differences(self) -> Differences:
        return self.graph.differences(self.order)

    @cached_property
    def sigma(self) -> float:
        """The unit of the certificate: the residual SD, or 1% of the data's RMS if noise-free."""
        return self.nodewise.residual_sd if self.has_noise else self._rms / 100 or 1.0

    @property
    def has_noise(self) -> bool:
        """Whether the residuals are larger than rounding."""
        return self.nodewise.residual_sd > 1e-6 * self._rms

    @property
    def _rms(self) -> float:
        return float(np.sqrt(self.sums.squares.mean() / len(self.groups)))

    @property
    def typical_lam(self) -> float:
        """About the λ at which neighbours that differ by white noise alone begin to fuse."""
        scale = self.sigma * np.sqrt(self.basis.n_penalised / len(self.groups))
        return float(scale * self.fusing_lam)

    @property
    def fusing_lam(self) -> float:
        """`typical_lam` for a single map whose noise has variance 1."""
        degree = 2 * self.differences.weights.sum() / self.graph.n_nodes
        pull = 6 if self.order == 1 else 24  # Straight runs need a stronger pull than level ones.
        return float(pull / (degree or 1))

    @property
    def total_with_offset(self) -> NDArray:
        """UᵀY, k×M."""
        of_ones = (self.basis.U * self.basis.ones[:, None]).sum(axis=0)
        return self.sums.total + np.outer(of_ones, self.sums.offset)

    def on_all_nodes(self, maps: NDArray, size: int, elsewhere: float) -> NDArray:
        """Spread maps over the dataset's `size` nodes, with `elsewhere` at those left out."""
        whole = np.full((*maps.shape[:-1], size), elsewhere, maps.dtype)
        whole[..., self.nodes] = maps
        return whole

    def coefficients(self, C: NDArray) -> NDArray:
        """Turn a fit in the basis into one map for each term, in the covariates' own units."""
        maps = self.basis.to_terms @ C
        if self.basis.constant is not None:
            maps += np.outer(self.basis.constant, self.sums.offset)
        return maps


def require_groups(groups: NDArray, reason: str) -> None:
    """Refuse a study with too few groups. `reason` says what needs them."""
    if (n_groups := int(groups.max()) + 1) < FEWEST_GROUPS:
        raise InputError(
            f"{reason}, and needs at least {FEWEST_GROUPS}; there are only "
            f"{count(n_groups, 'group')}.\n"
            "Groups (--groups, or a random term) are for related scans, such as those of one "
            "person or family. Put a site in --formula or --confounds instead."
        )


def require_variance_groups(groups: NDArray, name: str) -> None:
    """Refuse variance groups that have fewer than two scans on average."""
    if 2 * (n_groups := int(groups.max()) + 1) > len(groups):
        raise InputError(
            f"{name} has {count(n_groups, 'level')} in {len(groups):,} scans, too many to give "
            "each a variance.\n"
            "Choose a column with fewer levels, such as the site or the scanner. For a subject's "
            "repeated scans, use a random term instead."
        )


def require_labels(labels: ArrayLike, name: str) -> None:
    """Refuse missing labels in the argument `name`, which would pass for one group or for many."""
    cells = np.ravel(np.asarray(labels, object))
    missing = np.array([x is None or x is np.ma.masked or _is_missing(x) for x in cells], bool)
    if np.ma.isMaskedArray(labels):
        missing |= np.ma.getmaskarray(labels).ravel()
    if len(rows := np.flatnonzero(missing)):
        n_others = len(rows) - 1
        others = f", as {'is' if n_others == 1 else 'are'} {n_others:,} more" if n_others else ""
        raise InputError(
            f"{name}[{rows[0]}] is missing{others}.\nGive every scan a label in {name}, or leave "
            "those scans out."
        )


def numbered_labels(labels: ArrayLike, name: str, n_scans: int) -> NDArray:
    """Check the argument `name`, which has a label for each scan, and number its labels."""
    require_labels(labels, name)
    if len(cells := np.ravel(np.asarray(labels, object))) != n_scans:
        raise InputError(f"X has {n_scans} rows, but {name} has {len(cells)}.")
    return number_groups(cells)


def _is_missing(label: object) -> bool:
    """Go by the text, which is all that is left of NaN or pandas' NA in an array of strings."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return text.strip() in ("nan", "NaN", "<NA>", "NaT", "")


def number_groups(labels: ArrayLike) -> NDArray:
    """Number the distinct labels from 0, in order of first appearance."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(x, len(numbers)) for x in np.asarray(labels).tolist()])
