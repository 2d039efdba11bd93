"""The estimate and its precision where every node has a design of its own.

Sweeping the unpenalised columns out of a node's Gram matrix leaves that of the penalised columns
and the effect, which is called its complement. It is all that the penalised estimators need.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Reduction
from gfmr_cli.model.nodewise.fit import Estimate
from gfmr_cli.model.nodewise.schur import LEAST_INFORMATION, SchurComplement
from gfmr_cli.model.nodewise.weighted.sweep import Grams, packed_places, quadratic_forms
from gfmr_cli.solvers.precision import NodePrecision


@dataclass(frozen=True, eq=False)
class Complement:
    """The last axis of both arrays is the nodes."""

    packed: NDArray  # the matrices of the p penalised columns and the effect
    coupling: NDArray  # q×(p + 1): their coefficients on the unpenalised shared columns

    @classmethod
    def of(cls, grams: Grams, q: int, k: int) -> Complement:
        """Sweep the first q of the k shared columns, and then any confounds, which follow all k."""
        left = [*range(q, k), grams.size - 1]
        grams.sweep([*range(q), *range(k, grams.size - 1)])
        return cls(grams.corner(left), grams.coefficients(range(q), left))

    @classmethod
    def empty(cls, q: int, k: int, n_nodes: int) -> Complement:
        size = k - q + 1
        return cls(np.empty((size * (size + 1) // 2, n_nodes)), np.empty((q, size, n_nodes)))

    def put(self, places: NDArray | slice, part: Complement) -> None:
        self.packed[:, places], self.coupling[..., places] = part.packed, part.coupling


@dataclass(frozen=True, eq=False)
class OwnEstimate(Estimate):
    coupling: NDArray | None  # as the complement has it. Without it, `C` has only penalised terms.

    @classmethod
    def of(
        cls,
        reduction: Reduction,
        packed: NDArray,
        coupling: NDArray | None,
        directions: NDArray | None,
    ) -> OwnEstimate:
        """Estimate from a complement. The `directions` must weigh only the penalised columns."""
        to_C = reduction.to_Q[reduction.basis.n_unpenalised :]
        (p, r), M = to_C.shape, packed.shape[1]
        change, (a, b) = np.zeros((r + 1, p + 1)), np.tril_indices(r + 1)
        change[:r, :p], change[r, p] = to_C.T, 1
        grams = Grams(quadratic_forms(change[a], change[b]) @ packed)
        H, products = grams.packed[grams.places[:r, :r]], grams.packed[grams.places[:r, r]]
        along = np.empty((0, r)) if directions is None else directions[:, -p:] @ to_C
        grams.sweep(range(r))
        Z, variances = grams.coefficients(range(r), [r])[:, 0], grams.variances(along).T
        inverse = grams.inverse(r)[packed_places(r)]
        is_weak = ~grams.is_swept[:r].all(axis=0) | (np.trace(inverse) > 1 / LEAST_INFORMATION)
        if is_weak.any():
            weak = SchurComplement.of(np.moveaxis(H[..., is_weak], 2, 0), 0)
            H[..., is_weak], inverse[..., is_weak] = (
                np.moveaxis(weak.power(x), 0, 2) for x in (1, -1)
            )
            Z[:, is_weak] = np.einsum("ijm,jm->im", inverse[..., is_weak], products[:, is_weak])
            variances[is_weak] = weak.variances(along)
        precision = NodePrecision.of(H, inverse)
        return cls(reduction, np.empty((0, M)), Z, precision, variances, coupling)

    def C(self, B: NDArray) -> NDArray:
        q = self.reduction.basis.n_unpenalised
        penalised, others = self.reduction.to_Q[q:] @ B, np.zeros((q, B.shape[1]))
        if self.coupling is not None:
            others = self.coupling[:, -1] - np.einsum(
                "qpm,pm->qm", self.coupling[:, :-1], penalised
            )
        return np.vstack([others, penalised])
