"""The coefficient maps and their tails: those of a new fit, and of contrasts added to one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.meaning.units import is_mean_or_difference
from gfmr_cli.design.terms import Term
from gfmr_cli.errors import listing
from gfmr_cli.intake.loading.study import LoadedStudy
from gfmr_cli.intake.plan import Plan
from gfmr_cli.model.study import Study
from gfmr_cli.model.tails import tail_sizes
from gfmr_cli.options import Options
from gfmr_cli.results.folder import ResultsFolder
from gfmr_cli.results.names import COHENS_D, PARTIAL_R, tail_name
from gfmr_cli.results.record import Record, tail_key
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.workflows.model_maps import variance_maps
from gfmr_cli.workflows.node_scales import comparable, scale_files
from gfmr_cli.workflows.settings import fit_spec

# Neighbours lie on one plateau if they differ by less than this fraction of the certified error.
RIPPLE = 0.2


@dataclass(frozen=True, eq=False)
class TermMaps:
    labels: Sequence[str]
    effects: NDArray  # terms × nodes
    percents: Sequence[float]  # of the tails
    ranks: NDArray  # terms × nodes
    sizes: NDArray  # terms × tails: their numbers of nodes

    @classmethod
    def of(
        cls,
        labels: Sequence[str],
        coefficients: NDArray,
        error_bound: float,
        plan: Plan,
        study: Study,
        options: Options,
        monitor: Monitor,
    ) -> "TermMaps":
        """`coefficients` are the maps of the design's columns."""
        numbers = {label: j for j, label in enumerate(plan.labels)}
        weights = plan.weights[[numbers[label] for label in labels]]
        effects = (weights @ coefficients).astype(np.float32)
        # The solver's error reaches a term through the penalised part of the basis.
        directions = (weights @ study.basis.to_terms)[:, study.basis.n_unpenalised :]
        error = min(error_bound, 0.05) * study.sigma
        if options.order == 2 or not fit_spec(options).estimator.has_plateaus:
            error /= 100  # Such maps have slopes, so small differences are real.
        ripples = RIPPLE * error * np.linalg.norm(directions, axis=1)
        by_term = zip(comparable(effects, plan, study, monitor), ripples, strict=True)
        tails = (tail_sizes(x, options.tails, study.graph.edges, ripple) for x, ripple in by_term)
        ranks, sizes = zip(*tails, strict=True)
        return cls(labels, effects, options.tails, np.array(ranks), np.array(sizes))

    @property
    def percents_kept(self) -> dict[str, dict[str, float]]:
        """What the record holds of the tails."""
        keys, kept = list(map(tail_key, self.percents)), 100 * self.sizes / self.effects.shape[1]
        by_term = (dict(zip(keys, row, strict=True)) for row in kept.tolist())
        return dict(zip(self.labels, by_term, strict=True))

    def maps(self) -> Iterator[tuple[dict[str, NDArray], str, str]]:
        """Yield the maps of one kind by label, with their stat and their tail."""
        effects, depth = self.effects, np.zeros(self.effects.shape, np.int16)
        yield self._by_label(effects), "effect", ""
        for percent, kept in zip(self.percents, self.sizes.T, strict=True):
            in_tail = self.ranks < kept[:, None]
            depth += in_tail
            yield self._by_label(np.where(in_tail, effects, 0)), "effect", tail_name(percent)
        yield self._by_label(depth * np.sign(effects).astype(np.int16)), "tails", ""

    def _by_label(self, values: NDArray) -> dict[str, NDArray]:
        return dict(zip(self.labels, values, strict=True))


def effect_sizes_of(plan: Plan, term: Term) -> tuple[str, ...]:
    """Return the `stat-` names of the effect sizes that suit a term."""
    return PARTIAL_R, *[COHENS_D] * is_mean_or_difference(plan.design, term)


def add_contrasts(
    results: ResultsFolder,
    record: Record,
    plan: Plan,
    loaded: LoadedStudy,
    options: Options,
    monitor: Monitor,
) -> Record:
    """Store the plan's contrasts that the record lacks, as sums of the terms' stored maps."""
    known, space, inside = {x.label: x for x in record.contrasts}, plan.space, loaded.inside
    if not (labels := [x.label for x in plan.contrasts if x.label not in known]):
        return record
    stored = np.array(
        [space.read_map(results.path, x.label, "effect")[inside] for x in record.terms]
    )
    fit = stored.astype(float), record.error_bound
    added = TermMaps.of(labels, *fit, plan, loaded.study, options, SILENT)

    def files() -> Iterator[tuple[str, bytes]]:
        for maps, stat, tail in added.maps():
            yield from space.added_map_files(results.path, inside, maps, stat, tail)
        for stat, maps in variance_maps(loaded.study.nodewise, plan).items():
            new = {label: maps[label] for label in labels if label in maps}
            yield from space.added_map_files(results.path, inside, new, stat)
        yield from scale_files(plan, loaded, record.lam)

    record = replace(
        record,
        contrasts=tuple(known.get(x.label, x) for x in plan.contrasts),
        options={**record.options, "contrast": options.contrast},
        tails={**record.tails, **added.percents_kept},
        meanings=plan.meanings,
        transforms=plan.design.transforms or None,
    )
    record = results.add(files(), record)
    monitor.status(f"Added {listing(labels)} to the stored fit, without fitting it again.")
    return record
