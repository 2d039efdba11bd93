"""Everything that is known about a study before the long read."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.matrix import Design
from gfmr_cli.design.random.effects import RandomEffects
from gfmr_cli.design.terms import Contrast, Term
from gfmr_cli.intake.columns.roles import Roles
from gfmr_cli.intake.covariates import Covariates
from gfmr_cli.intake.loading.domain import Domain
from gfmr_cli.intake.loading.outcomes import Outcomes
from gfmr_cli.intake.pairing.roster import Exclusion, Scan
from gfmr_cli.model.dataset import MOST_IN_MEMORY
from gfmr_cli.spaces.base import Source, Space
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.reading import Table

BYTES_PER_SCAN = 5000  # for its name, its row and the checks on it


@dataclass(frozen=True, eq=False)
class Plan:
    outcomes: Outcomes
    domain: Domain
    table: Table | None
    roles: Roles
    excluded: tuple[Exclusion, ...]
    covariates: Covariates
    design: Design
    contrasts: tuple[Contrast, ...]
    na_values: NaValues
    n_from_file: int = 0  # The first contrasts are those of --contrast-file.
    random: RandomEffects | None = None

    @property
    def source(self) -> Source:
        assert self.outcomes.source
        return self.outcomes.source

    @property
    def space(self) -> Space:
        return self.domain.space

    @property
    def scans(self) -> tuple[Scan, ...]:
        return self.covariates.scans

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms that get a map: the design's, and then the contrasts."""
        return *self.design.terms, *self.contrasts

    @property
    def labels(self) -> list[str]:
        return [term.label for term in self.terms]

    @cached_property
    def weights(self) -> NDArray:
        """Each term's weights on the design's columns, one term a row."""
        return np.vstack([np.eye(len(self.design.terms)), *(x.weights for x in self.contrasts)])

    @property
    def most_nodes(self) -> int:
        """The number of nodes that may be fitted: those of the mask, or else all."""
        mask = self.domain.mask
        return math.prod(self.space.shape) if mask is None else int(mask.sum())

    def memory_held(self, n_folds: int) -> float:
        """Return the bytes that stay in use while the images are resampled, at most."""
        images = min(4 * len(self.scans) * self.most_nodes, MOST_IN_MEMORY)
        by_node = 8 * (n_folds + 3) * len(self.design.terms) + 100 * self.space.edges_per_node
        return 3e8 + self._design_bytes + images + self.most_nodes * by_node

    def memory_needed(self, n_folds: int) -> float:
        """Return the bytes at the peak of a fit on two threads, at most."""
        space, size, M = self.space, math.prod(self.space.shape), self.most_nodes
        k, p = len(self.design.terms), self.design.basis.n_penalised
        reading = 8 * (2 * n_folds * (k + 1) * M + 8 * size * space.values_per_node)
        solving = M * (8 * (n_folds + 4) * k + 170 * p + space.edges_per_node * (12 * p + 120))
        mixed = 3e8 + 48 * M * len(self.terms) if self.random else 0
        others = 3e8 + BYTES_PER_SCAN * len(self.scans) + self._design_bytes + mixed
        return others + max(reading, solving)

    @property
    def _design_bytes(self) -> int:
        """The design, its basis and their copies, which count when a confound has many levels."""
        n, k = self.design.X.shape
        return 8 * k * (6 * n + 4 * k)
