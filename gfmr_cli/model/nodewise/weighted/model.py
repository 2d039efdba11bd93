"""Weighted least squares with each node's own weights and confounds, as a node model.

The pass over the scans fits least squares, which finds the mask and the missing values. The scans
are then taken again by blocks of nodes, with their variances and their confound images.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.model.lazy_arrays import Nodes
from gfmr_cli.model.linalg import reciprocal
from gfmr_cli.model.nodewise.base import EFFECT, NodeModel, TwoPassModel, read_sample
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.second_pass import Blocks, Layers, SecondPass
from gfmr_cli.model.nodewise.sums import BlockSummer
from gfmr_cli.model.nodewise.weighted.fit import WeightedFit
from gfmr_cli.model.nodewise.weighted.least_squares import ScanValues, SharedColumns, WeightedBlock
from gfmr_cli.model.nodewise.weighted.own_designs import BlockSolver, Solutions, nodes_at_once
from gfmr_cli.model.nodewise.weighted.weighting import Weighting


class WeightedModel(TwoPassModel):
    name = "weighted least squares"

    def __init__(self, first: NodeModel, weighting: Weighting, n_confounds: int) -> None:
        super().__init__(first)
        self.weighting, self.n_confounds = weighting, n_confounds

    def key(self) -> dict[str, Any]:
        own = {"weighting": self.weighting.key(), "image_confounds": self.n_confounds}
        return super().key() | own

    def second_pass(self, first: NodeFit, work: SecondPass) -> WeightedFit:
        basis, offset = replace(first.basis, levels=None), first.sums.offset
        columns, (n, k), M = SharedColumns(basis.U, basis.n_unpenalised), basis.U.shape, len(offset)

        blocks = work.blocks

        def sample() -> ScanValues:
            nodes, layers = read_sample(first, blocks)
            return ScanValues.of(layers, offset[nodes])

        weighting = work.runner.run(lambda: self.weighting.pooled(columns, sample))
        summer = BlockSummer(basis, work.folds, work.keeps_pools)
        by_fold = [np.flatnonzero(work.folds == x) for x in range(work.folds.max() + 1)]
        fitter = _NodeFitter(
            basis, columns, weighting, by_fold, summer, work.weights @ basis.to_terms, offset
        )
        solutions, parameters = Solutions.empty(basis, first, summer, self.n_confounds), None
        errors, done = np.empty((2, len(work.weights), M)), 0

        size = nodes_at_once(n, k, len(by_fold))

        def kept_blocks(nodes: NDArray, size: int) -> Blocks:
            for places, layers in blocks(nodes, size):
                for name, kept in work.kept.items():
                    kept[:, places] = layers[name] - (offset[places] if name == EFFECT else 0)
                yield places, layers

        fitted = replace(work, blocks=kept_blocks).map(_fit_nodes, fitter, size)
        for places, part, own, own_errors in fitted:
            parameters = np.empty((len(own), M)) if parameters is None else parameters
            solutions.put(places, part)
            parameters[:, places], errors[..., places] = own, own_errors
            work.monitor.update("Fitting each node", done := done + len(places), M)
        if work.kept:
            first.impute(work.kept[EFFECT])
        work.keep_lazily(partial(_centred, first))
        assert parameters is not None
        own_designs = basis, solutions.sums, first, solutions, work.kept
        return WeightedFit(*own_designs, weighting, parameters, errors)


def _centred(first: NodeFit, layers: Layers, nodes: Nodes) -> Layers:
    effects = (layers[EFFECT] - first.sums.offset[nodes]).astype(np.float32)
    return {**layers, EFFECT: first.imputed(effects, nodes)}


@dataclass(frozen=True, eq=False)
class _NodeFitter:
    basis: Basis
    columns: SharedColumns
    weighting: Weighting
    by_fold: list[NDArray]  # each fold's scans
    summer: BlockSummer
    directions: NDArray  # that get standard errors
    offset: NDArray  # M


def _fit_nodes(
    fitter: _NodeFitter, task: tuple[NDArray, Layers]
) -> tuple[NDArray, Solutions, NDArray, NDArray]:
    """Return the places again, and the nodes' solutions, parameters, and variances with df."""
    (places, layers), columns, weighting = task, fitter.columns, fitter.weighting
    values = ScanValues.of(layers, offset := fitter.offset[places])
    parameters = weighting.estimate(columns, values)
    weights = weighting.weights(values, parameters)
    folds: list[Any] = fitter.by_fold if len(fitter.by_fold) > 1 else [slice(None)]
    solver = BlockSolver(
        fitter.basis, np.array([columns.grams(values, weights[x], x) for x in folds])
    )
    block = WeightedBlock(columns, values, weights, solver.grams)
    df, errors = block.df, np.empty((2, len(fitter.directions), len(places)))
    variances = block.grams.variances(fitter.directions)
    is_known = np.isfinite(variances) & (df > 0)
    errors[0] = (
        np.where(is_known, variances, 0) * np.maximum(block.grams.packed[-1], 0) * reciprocal(df)
    )
    for own, direction in zip(errors[1], fitter.directions, strict=True):
        own[:] = weighting.df(parameters, df, partial(block.information, direction))
    errors[:, ~is_known] = np.nan
    whitened = block.residuals(block.effect)
    whitened *= block.roots
    return places, solver.solutions(fitter.summer, whitened, offset), parameters, errors
