"""Everything that is known about a study before the long read."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.wording import describe_terms
from gfmr_cli.design.random.effects import RandomEffects
from gfmr_cli.design.terms import Contrast, Term
from gfmr_cli.intake.columns.roles import Roles
from gfmr_cli.intake.covariates import Covariates
from gfmr_cli.intake.layers.partners import LayerFiles
from gfmr_cli.intake.layers.reading import OpenLayer, effects_of, with_layers
from gfmr_cli.intake.loading.domain import Domain
from gfmr_cli.intake.loading.outcomes import Outcomes
from gfmr_cli.intake.pairing.roster import Exclusion, Scan
from gfmr_cli.model.lazy_arrays import MOST_IN_MEMORY
from gfmr_cli.model.nodewise.base import EFFECT, VARIANCE
from gfmr_cli.model.nodewise.weighted.own_designs import bytes_needed
from gfmr_cli.model.specification import Extensions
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
    variance_groups: NDArray | None = None  # n: numbered from 0
    layers: tuple[OpenLayer, ...] = ()  # any variances, and then any confound images

    @property
    def extensions(self) -> Extensions:
        n_variances = sum(x.request.layer == VARIANCE for x in self.layer_files)
        given = bool(n_variances), len(self.layers) - n_variances
        return Extensions(self.random, self.variance_groups, *given)

    @property
    def layer_files(self) -> list[LayerFiles]:
        return [layer.files for layer in self.layers]

    @property
    def sources(self) -> dict[str, Source]:
        """Each layer by itself, as it is read, with the effects first."""
        assert self.outcomes.source
        return {EFFECT: self.outcomes.source} | {
            x.files.request.layer: x.source for x in self.layers
        }

    @cached_property
    def layered_source(self) -> Source:
        """The scans, each with its layers if there are any."""
        source = self.outcomes.source
        assert source
        return with_layers(source, self.layers, self.domain.mask) if self.layers else source

    @cached_property
    def source(self) -> Source:
        """The scans' effects."""
        return effects_of(self.layered_source) if self.layers else self.layered_source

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
    def at_zero_confounds(self) -> list[Term]:
        """The terms, such as the intercept, that are the value where the confound images are 0."""
        ones = self.design.basis.weights_of_ones() if self.extensions.n_image_confounds else None
        if ones is None:
            return []
        of_ones, scale = self.weights @ ones, np.abs(self.weights) @ np.abs(ones)
        spread = np.abs(self.weights) @ (1 / np.abs(self.design.X).max(axis=0))
        return list(compress(self.terms, np.abs(of_ones) > 1e-8 * (scale + spread)))

    @property
    def meanings(self) -> dict[str, str]:
        """What each term and contrast compares, by label."""
        meanings = describe_terms(self.design, self.contrasts)
        for label in (term.label for term in self.at_zero_confounds):
            meanings[label] += ", where the confound images are 0"
        return meanings

    @property
    def has_standard_errors(self) -> NDArray:
        """A mask of the terms that get maps of their variance and df from a second pass.

        Without a random term, those would be wrong for related scans. With variance groups each is
        slow, and sites bring many terms. A large map then has them only for the terms of interest.
        """
        every = np.ones(len(self.terms), bool)
        if self.random or not self.extensions.has_own_designs:
            return every & bool(self.random)
        if self.variance_groups is not None and not self.space.has_own_scales:
            every = np.array([term.is_of_interest for term in self.terms])
        return every & (self.covariates.groups.max() + 1 == len(self.scans))

    @property
    def most_nodes(self) -> int:
        """The number of nodes that may be fitted: those of the mask, or else all."""
        mask = self.domain.mask
        return math.prod(self.space.shape) if mask is None else int(mask.sum())

    def memory_held(self, n_folds: int) -> float:
        """Return the bytes that stay in use while the images are resampled, at most."""
        images = min(4 * len(self.scans) * self.most_nodes, MOST_IN_MEMORY) * (1 + len(self.layers))
        by_node = 8 * (n_folds + 3) * len(self.design.terms) + 100 * self.space.edges_per_node
        return 3e8 + self._design_bytes + images + self.most_nodes * by_node

    def memory_needed(self, n_folds: int) -> float:
        """Return the bytes at the peak of a fit on two threads, at most."""
        space, size, M = self.space, math.prod(self.space.shape), self.most_nodes
        k, p = len(self.design.terms), self.design.basis.n_penalised
        reading = 8 * (2 * n_folds * (k + 1) * M + 8 * size * space.values_per_node)
        solving = M * (8 * (n_folds + 4) * k + 170 * p + space.edges_per_node * (12 * p + 120))
        mixed = 3e8 + 48 * M * len(self.terms) if self.random else 0
        if self.extensions.has_own_designs:
            mixed += 1e8 * (1 + len(self.layers)) + bytes_needed(M, k, p, n_folds)
        others = 3e8 + BYTES_PER_SCAN * len(self.scans) + self._design_bytes + mixed
        return others + max(reading, solving)

    @property
    def _design_bytes(self) -> int:
        """The design, its basis and their copies, which count when a confound has many levels."""
        n, k = self.design.X.shape
        return 8 * k * (6 * n + 4 * k)
