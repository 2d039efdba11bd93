"""The part of each group's scans from which focal may learn the noise, in a mixed model.

Fitting the other terms removes some combinations of the groups' rows. One of them may follow the
signs of the tested regressor, as the arms' difference follows arm × time. If its noise is
correlated with the effect's, focal cancels that noise in every shuffle but not in the observed
study, and errs too often. So each group keeps only its rows along the tested regressor, and those
that no term touches. The rule is gfmr's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.model.nodewise.nuisance import Nuisance

LEAST_OVERLAP = 0.1  # A combination of other terms that is shorter in the kept rows is ignored.


@dataclass(frozen=True, eq=False)
class GroupwiseNuisance(Nuisance):
    dropped: sparse.csr_array | None = None  # orthonormal rows, each within one group

    @property
    def rank(self) -> int:
        return super().rank + (0 if self.dropped is None else self.dropped.shape[0])

    def residuals(self, values: NDArray) -> NDArray:
        assert self.dropped is not None
        rows = self.dropped.astype(values.dtype, copy=False)
        return super().residuals(values - rows.T @ (rows @ values))


def on_kept_rows(hypothesis: Hypothesis, groups: NDArray) -> Hypothesis:
    """Return the hypothesis with the other rows among what is adjusted for."""
    X, Z, order = hypothesis.X, hypothesis.Z.explicit(), np.argsort(groups, kind="stable")
    along, blocks = np.empty(Z.shape), []
    for scans in np.split(order, np.cumsum(np.bincount(groups))[:-1]):
        tested = _spanning(X[scans])
        along[scans] = tested @ (tested.T @ Z[scans])
        blocks.append(_spanning(Z[scans] - along[scans]).T)
    dropped = sparse.csr_array(sparse.block_diag(blocks, "csc")[:, np.argsort(order)])
    room = len(X) - dropped.shape[0] - X.shape[1] - 1  # One degree of freedom must be left.
    columns = _spanning(along, LEAST_OVERLAP)[:, : max(room, 0)]
    return replace(hypothesis, Z=GroupwiseNuisance(columns, None, dropped))


def _spanning(columns: NDArray, least: float = 1e-7) -> NDArray:
    """Return an orthonormal basis of the directions in which the columns are longer than this."""
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > least]
