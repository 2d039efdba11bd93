"""A hypothesis's unpenalised effect at some nodes, with what each unit contributes to its error.

A unit is a scan, or a group of scans. Units are independent, so their contributions give variances
that hold under unequal variances and any correlation within groups: those of the sandwich, with the
small-sample correction of Bell and McCaffrey (2002, Survey Methodology 28:169) taken along each
unit's own regressor. Effect sizes, bands and robust p values all start from here, and so need to
know nothing of the node model.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gfmr_cli.inference.permutation.reduced_model import ReducedModel
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.nuisance import membership

MOST_LEVERAGE = 0.99  # A unit beyond it has no residual to speak of.
NO_INFORMATION = 1e-12


@dataclass(frozen=True, eq=False)
class Units:
    """The G independent units, and their leverages in the design without missing values."""

    members: sparse.csr_array | None  # G×n; or None if each scan is a unit, in their own order
    other_leverages: NDArray  # G×1: that the terms which are adjusted for add to each
    concentrations: NDArray  # G×1: 1 if a unit's information lies along one tested direction
    joint_factor: float  # by which the df of a sandwich of several directions differ from one's

    @classmethod
    def of(cls, numbers: NDArray, model: ReducedModel) -> Units:
        """`numbers` gives each scan's unit."""
        (n, q), Z = model.X.shape, model.Z
        members = membership(numbers)
        of_others, of_own = np.zeros((2, members.shape[0]))
        for x in model.X.T:
            along = sparse.csr_array((x, (numbers, np.arange(n))))
            of_own += np.sum((along @ model.X) ** 2, axis=1)
            of_others += np.sum((along @ Z.columns) ** 2, axis=1)
            of_others += (along @ Z.means.rows.T).power(2).sum(axis=1) if Z.means else 0
        totals = members @ np.sum(model.X**2, axis=1)
        inverse = reciprocal(totals * (totals > NO_INFORMATION))
        joint_factor = (q + 1) / q * (totals @ totals) / (totals @ totals + of_own.sum())
        others, own = of_others * inverse, np.where(inverse, of_own * inverse**2, 1)
        joining = None if np.array_equal(numbers, np.arange(n)) else members.astype(np.float32)
        return cls(joining, others[:, None], own[:, None], float(joint_factor))

    def sums(self, values: NDArray) -> NDArray:
        """Add up the n rows of an array within each unit."""
        if self.members is None:
            return values
        return (self.members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class NodeEffects:
    """The effect along q directions at m nodes. Arrays that all nodes share have 1 in place of m.

    Where a node's scans do not determine the effect, its `unit` is NaN and its `t` is 0.
    """

    units: Units
    estimate: NDArray  # m: of the first direction, as the hypothesis's weights scale it
    unit: NDArray  # m: the model's standard error of that estimate
    t: NDArray  # q×m: the effects, standardised by the model so that they are uncorrelated
    df: NDArray  # m: of their t or F in that model
    sd: NDArray  # m: of a scan about the fixed effects' fit
    regressors: NDArray  # n×q×m: The errors of `t` are their products with the `errors`.
    errors: NDArray  # n×m: the standardised residuals, or V⁻¹r/σ in a mixed model
    scan_information: NDArray  # n×m: each scan's part of the information, adding up to 1
    residuals: NDArray  # n×m, on any scale, and 0 where a value is missing
    is_observed: NDArray  # n×m

    @cached_property
    def information(self) -> NDArray:
        """G×m: each unit's fraction of the information on the effect."""
        fractions = self.units.sums(self.scan_information)
        return fractions * (fractions > NO_INFORMATION)

    @cached_property
    def leverages(self) -> NDArray:
        """G×m: the fraction of its score's variance that fitting takes from each unit."""
        others = self.units.other_leverages / self.is_observed.mean(axis=0)
        own = len(self.t) * self.information * self.units.concentrations
        return np.minimum(others + own, MOST_LEVERAGE)

    @cached_property
    def scores(self) -> NDArray:
        """G×q×m: each unit's contribution to the error of `t`."""
        sums = self.units.sums(self.regressors * self.errors[:, None])
        return sums * (1 / np.sqrt(1 - self.leverages))[:, None].astype(sums.dtype)

    @cached_property
    def robust_variance(self) -> NDArray:
        """m: the sandwich variance of the first direction's t."""
        return np.einsum("gm,gm->m", self.scores[:, 0], self.scores[:, 0]).astype(float)

    @property
    def robust_df(self) -> NDArray:
        """m: the sandwich's degrees of freedom, which are Student's for one group or two equal."""
        left = np.sum(self.information * (1 - self.leverages), axis=0)
        df = self.units.joint_factor * left * reciprocal(np.sum(self.information**2, axis=0))
        return np.broadcast_to(df, self.df.shape)

    @cached_property
    def n_units(self) -> NDArray:
        """m: the units that bear on the effect."""
        return np.broadcast_to(np.count_nonzero(self.information, axis=0), self.df.shape)

    @cached_property
    def pooled_variance(self) -> NDArray:
        """m: the variance of that t if all units are equally noisy, which is then about 1.

        Unlike the sandwich, it does not rest on the few units with most leverage.
        """
        return self.standardised_squares.sum(axis=0, dtype=float) / np.maximum(self.n_units, 1)

    @cached_property
    def standardised_squares(self) -> NDArray:
        """G×m: each unit's squared score over its information; for a scan, its squared residual."""
        return self.scores[:, 0] ** 2 * reciprocal(self.information).astype(self.scores.dtype)
