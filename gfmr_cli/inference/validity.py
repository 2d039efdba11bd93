"""Which way of rearranging residuals is valid for an effect."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.errors import InputError
from gfmr_cli.model.study import Study

FEWEST_TO_FLIP = 6  # Fewer signs than this cannot give a two-sided p below 0.05.
HARMLESS = 1.05  # A variance understated by this factor hardly moves the error rate.
BEYOND_CHANCE = 2.5  # standard deviations


def choose_scheme(
    basis: Basis,
    groups: NDArray,
    weights: NDArray,
    wanted: str,
    name: str,
    noise: NDArray | None = None,
) -> str:
    """'permute' or 'flip', or a refusal. `noise`, from `subject_noise`, may decide for flipping."""
    x = basis.U @ basis.direction(weights)
    is_mean = abs(x.sum()) > 1e-6 * np.sqrt(len(x))
    is_grouped = groups.max() + 1 < len(groups)
    if wanted == "permute" and (is_mean or is_grouped):
        cause = (
            "rows of one group are not independent, so they cannot be exchanged"
            if is_grouped
            else "it is partly a mean, which permuting subjects leaves as it is"
        )
        raise InputError(f"'{name}' cannot be tested by permuting: {cause}.\nUse --scheme flip.")
    obstacle = _against_flipping(np.bincount(groups, x**2), "groups" if is_grouped else "subjects")
    if wanted != "flip" and not is_mean and not is_grouped:
        is_uneven = wanted == "auto" and noise is not None and is_noisier(basis, weights, noise)
        return "flip" if is_uneven and not obstacle else "permute"
    if obstacle:
        raise InputError(
            f"'{name}' cannot be tested by flipping signs: {obstacle}.\n"
            "Choose other terms with --term, or merge rare categories."
        )
    return "flip"


def _against_flipping(shares: NDArray, units: str) -> str | None:
    if (carriers := np.count_nonzero(shares > 1e-12)) < FEWEST_TO_FLIP:
        return f"only {carriers} {units} bear on it, and the test needs {FEWEST_TO_FLIP}"
    if shares.max() > 0.5:
        return f"one of the {units} holds {shares.max():.0%} of the information on it"
    return None


def subject_noise(study: Study) -> NDArray:
    """Each subject's residual variance over all nodes, beside the mean subject's."""
    assert study.images is not None
    U, total = study.basis.U, study.sums.total
    squares = np.zeros(len(U))
    for nodes in study.node_chunks():
        residuals = (study.images[:, nodes] - U @ total[:, nodes]) ** 2
        at_node = residuals.sum(axis=0)
        squares += residuals @ np.divide(1, at_node, np.zeros(len(at_node)), where=at_node > 0)
    free = 1 - (U**2).sum(axis=1)  # It is 0 for a subject who is a category alone.
    expected = free * squares.sum() / free.sum()
    return np.divide(squares, expected, np.ones(len(U)), where=(free > 1e-6) & (expected > 0))


def is_noisier(basis: Basis, weights: NDArray, noise: NDArray) -> bool:
    """Whether the subjects who weigh most on the effect, such as a small group, are the noisier.

    Permuting would hide that, and understate the effect's variance.
    """
    excess = (basis.U @ basis.direction(weights)) ** 2 - 1 / len(noise)
    by_chance = BEYOND_CHANCE * noise.std() * np.linalg.norm(excess)
    return bool(excess @ noise > max((HARMLESS - 1) * noise.mean(), by_chance))
