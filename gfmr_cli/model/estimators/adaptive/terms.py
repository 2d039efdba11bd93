"""Fitting all terms, on threads or on workers.

A term's focal and broad estimates are separate tasks, so that a few terms keep all threads busy.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.model.estimators.adaptive.blending import Blender, FocalPart
from gfmr_cli.model.estimators.adaptive.broad import Chosen
from gfmr_cli.model.estimators.adaptive.choices import Blend
from gfmr_cli.model.estimators.adaptive.splits import CVSplits
from gfmr_cli.model.study import Study
from gfmr_cli.runtime.limits import slices
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.solvers.descent.solver import NAME
from gfmr_cli.solvers.problem import Solution, SolverSettings

TERMS_PER_SLOT = 2  # whose estimates are held at once, until they are blended

Fitted = tuple[Blend | None, Solution]
Part = FocalPart | Chosen | None  # None if the term cannot be cross-validated


@dataclass(frozen=True, eq=False)
class TermFitter:
    """What the tasks share. It goes to a worker as one object, so that each array goes once."""

    study: Study
    directions: NDArray  # a row for each term
    blender_for: Callable[[NDArray], Blender]
    settings: SolverSettings

    def fit(self, workers: Workers, monitor: Monitor) -> Iterator[Fitted]:
        """Yield each term's blend and map. One that has no blend keeps its least-squares map."""
        n_terms = len(self.directions)
        for some in slices(n_terms, TERMS_PER_SLOT * workers.slots):
            terms, parts = range(n_terms)[some], list[Part]()
            tasks = [(j, is_focal) for is_focal in (True, False) for j in terms]
            for part in workers.map(TermFitter._part, self, tasks):
                parts.append(part)
                monitor.update(
                    "Fitting each term", terms.start + min(len(parts), len(terms) - 1), n_terms
                )
            pairs = zip(terms, parts, parts[len(terms) :], strict=False)
            yield from workers.map(TermFitter._blended, self, pairs)
            monitor.update("Fitting each term", terms.stop, n_terms)

    def _part(self, task: tuple[int, bool]) -> Part:
        direction, is_focal = self.directions[task[0]], task[1]
        splits = CVSplits.of(self.study, direction)
        if not (self.study.has_noise and np.count_nonzero(splits.weights) > 1):
            return None
        blender = self.blender_for(direction)
        if is_focal:
            return blender.choose_focal(splits, self.settings)
        return blender.broad.choose(splits)

    def _blended(self, task: tuple[int, Part, Part]) -> Fitted:
        (j, focal, broad), study = task, self.study
        direction = self.directions[j]
        if not isinstance(focal, FocalPart):
            unpenalised = direction[None] @ study.sums.total / study.sigma
            return None, Solution(unpenalised, 0.0, True, 0, NAME)
        splits = CVSplits.of(study, direction)
        return self.blender_for(direction).blend(splits, focal, cast(Chosen, broad))
