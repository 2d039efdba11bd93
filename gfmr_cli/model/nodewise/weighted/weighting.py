"""The interface of a rule that estimates each node's weights, and the rule that has none."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.nodewise.weighted.least_squares import ScanValues, SharedColumns


class Weighting:
    """Equal weights. A subclass estimates d parameters at each node, which give its weights."""

    name: ClassVar[str] = "equal"

    def key(self) -> dict[str, Any]:
        """Return its name and its constants, as JSON data."""
        return {"name": self.name}

    def pooled(self, columns: SharedColumns, sample: Callable[[], ScanValues]) -> Weighting:
        """Return the rule with whatever all nodes have in common, learnt from a sample of them."""
        return self

    def estimate(self, columns: SharedColumns, values: ScanValues) -> NDArray:
        """Return the d×m parameters, in the model of these columns and any confounds."""
        return np.empty((0, values.effects.shape[1]))

    def variances(self, parameters: NDArray) -> NDArray:
        """Return those of the parameters that are variances, to be shown as maps."""
        return parameters

    def weights(self, values: ScanValues, parameters: NDArray) -> NDArray:
        """Return the n×m weights, as `ScanValues.normalised` scales them."""
        return np.ones(values.effects.shape) if values.observed is None else 1.0 * values.observed

    def df(
        self, parameters: NDArray, residual_df: NDArray, information: Callable[[], NDArray]
    ) -> NDArray:
        """Return the df of an estimate's variance. `information` gives the scans' parts of it."""
        return residual_df
