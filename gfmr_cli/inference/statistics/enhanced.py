"""The statistics that use threshold-free cluster enhancement: tfce, focal, and both combined.

tfce enhances the ordinary t map (see `tfce.py`). focal enhances a t map from which the
leading components of the noise are discounted (see `noise_components.py`). focal, and the way in
which the two are combined, are gfmr's own.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.inference.permutation.smith import Shuffles, Smith
from gfmr_cli.inference.permutation.transforms import node_products, t_or_z
from gfmr_cli.inference.runner import Runner
from gfmr_cli.inference.statistics.base import TIE, Evidence, RunShuffles, Statistic, fwe_p_values
from gfmr_cli.inference.statistics.noise_components import MOST_COMPONENTS, RIDGE, NoiseComponents
from gfmr_cli.inference.statistics.tfce import TfceTransform
from gfmr_cli.model.nodewise.fit import LocalRegression
from gfmr_cli.model.replicator import Generators, Replicator
from gfmr_cli.model.study import Study

ALPHA = 0.05  # the level at which the members' fractions of α hold exactly

# Without its leading components noise has small clusters, so extent may count for more. Heights
# below the floor are where noise joins up, and leaving them out saves nine tenths of the work.
FOCAL_E, FOCAL_FLOOR = 2 / 3, 1.5
STRONG, SUPPORTED = 3.0, 2.0  # the ordinary and focal heights of an effect that can leak elsewhere
_CONSTANTS = {"e": FOCAL_E, "floor": FOCAL_FLOOR, "ridge": RIDGE, "rank": MOST_COMPONENTS}
_TFCE = "threshold-free cluster enhancement (TFCE; Smith and Nichols, 2009)"
# The fractions of tfce's α for the surfaces and the subcortex, when each has its own exponent. The
# two hemispheres and the subcortex then count alike.
PART_FRACTIONS = 2 / 3, 1 / 3

ToEnhance = tuple[NDArray, float, float]  # a map of heights, its exponent E and its floor


class Tfce(Statistic):
    name, constants = "tfce", _CONSTANTS
    uses: ClassVar[tuple[str, ...]] = ("tfce_e",)
    members: ClassVar[Mapping[str, float]] = {"tfce": 1.0}  # each with its fraction of α

    @property
    def _fractions(self) -> list[tuple[str, float]]:
        """The member and the fraction of α of each map that has null maxima of its own."""
        parts = {"tfce": PART_FRACTIONS} if isinstance(self.tfce_e, tuple) else {}
        return [(x, self.members[x] * part) for x in self.members for part in parts.get(x, [1.0])]

    @property
    def width(self) -> int:
        return len(self._fractions)

    def test(self, runner: Runner, smith: Smith, run_shuffles: RunShuffles) -> Evidence:
        exponents: list[tuple[float, NDArray | None]] = []
        if "tfce" in self.members and isinstance(self.tfce_e, tuple):
            exponents = [(E, np.asarray(self.parts) == part) for part, E in enumerate(self.tfce_e)]
        elif "tfce" in self.members:
            exponents = [(cast(float, self.tfce_e), None)]
        enhanced = EnhancedMaxima.of(runner, smith, exponents, "focal" in self.members)
        maxima = run_shuffles(enhanced)
        maps, largest = enhanced.observed(runner.study)
        if self.width > 1:
            return self._joint_evidence(maps, largest, maxima)
        p = fwe_p_values((1 - TIE) * np.abs(maps[0]), maxima[:, 0])
        return Evidence(p, maps[0].astype(float), maxima[:, 0], members={self.name: p})

    def _joint_evidence(self, maps: NDArray, largest: NDArray, maxima: NDArray) -> Evidence:
        """`maps` has a row, `largest` a value and `maxima` a column for each of `_fractions`."""
        owners, fractions = zip(*self._fractions, strict=True)

        def scaled(values: NDArray) -> NDArray:
            every = np.vstack([largest, maxima]).T.astype(float)
            return np.array(list(map(on_one_scale, values, every, fractions)))

        null, evidence = scaled(maxima.T).max(axis=0), scaled((1 - TIE) * np.abs(maps))
        signed = np.take_along_axis(np.sign(maps) * evidence, evidence.argmax(axis=0)[None], 0)[0]
        p = fwe_p_values(evidence, null)
        by_member = {x: p[np.array(owners) == x].min(axis=0) for x in self.members}
        return Evidence(p.min(axis=0), signed, null, members=by_member)

    def on_tail_scale(self, values: NDArray) -> NDArray:
        """Several members are `on_one_scale`, which is bent below 1. This undoes the bend."""
        return np.cbrt(values) if self.width == 1 else np.where(values > 1, values, 2 - 1 / values)

    def describe(self, t: str) -> str:
        return f"the largest {_TFCE} of {self._map(self.name, t)}"

    def describe_map(self, t: str) -> str:
        scale = ", on a scale where about 1 is significant" * (self.width > 1)
        return f"the {' or '.join(self.members)} enhancement of the {t}{scale}"

    def _map(self, member: str, t: str) -> str:
        if member == "focal":
            return (
                f"a version of the {t} map that discounts the main patterns of variation between "
                f"subjects (E = {FOCAL_E:.2g}, H = 2, using only heights above {FOCAL_FLOOR:g})"
            )
        if not isinstance(self.tfce_e, tuple):
            return f"the {t} map (E = {self.tfce_e:g}, H = 2)"
        return (
            f"the {t} map (H = 2; E = {self.tfce_e[0]:g} on the surfaces and {self.tfce_e[1]:g} in "
            "the subcortex, with each part scaled by its own null maxima, and α divided between "
            "them in the ratio 2 to 1)"
        )

    def bytes_per_node(self, n_scans: int) -> float:
        return 8 * min(n_scans, MOST_COMPONENTS) * ("focal" in self.members)


class FocalTfce(Tfce):
    name, uses, members = "focal", (), {"focal": 1.0}


class Combined(Tfce):
    """Both members at once, on one scale.

    A focal effect that is found at all is mostly far beyond the threshold, while a diffuse one is
    often just beyond it. So tfce gets the larger part of α.
    """

    name, members = "combined", {"tfce": 0.9, "focal": 0.1}

    def describe(self, t: str) -> str:
        first, second = (
            f"{self._map(x, t)}, which received {part:.0%} of α" for x, part in self.members.items()
        )
        return (
            f"the maxima of the {_TFCE} of two maps, tested jointly. The first map was {first}. "
            f"The second was {second}"
        )


@dataclass(frozen=True, eq=False)
class EnhancedMaxima(Replicator):
    """Gives each shuffle's largest enhanced value, for each member."""

    smith: Smith
    enhancer: TfceTransform
    exponents: list[tuple[float, NDArray | None]]  # tfce's, each with a mask of its nodes or None
    components: NoiseComponents | None  # for the focal member
    discounted: LocalRegression | None  # the local nodes, with those components discounted

    @classmethod
    def of(
        cls,
        runner: Runner,
        smith: Smith,
        exponents: list[tuple[float, NDArray | None]],
        focal: bool,
    ) -> EnhancedMaxima:
        study, components, discounted = runner.study, None, None
        if focal:
            components = NoiseComponents.of(study, smith.reduced, runner.workers.threads)
            discounted = smith.local and smith.local.transformed(components.discounted)
        return cls(smith, TfceTransform.of(study.graph), exponents, components, discounted)

    @property
    def rows(self) -> int:
        return self.smith.rows

    def __call__(self, study: Study, rngs: Generators, wanted: range) -> Iterator[NDArray]:
        shuffles = self.smith.fit(study, rngs)
        plain, focal = shuffles.correlations, self._discount(shuffles)
        for b in wanted:
            yield np.array(
                [self.enhancer.largest(*x) for x in self._to_enhance(plain[b], focal[b])]
            )

    def observed(self, study: Study) -> tuple[NDArray, NDArray]:
        """Return each member's signed map, and its largest value as a shuffle's is taken."""
        X, products, plain, _ = unshuffled = self.smith.fit(study, [None])
        focal = self._discount(unshuffled)
        maps = np.array([self.enhancer(*x) for x in self._to_enhance(plain[0], focal[0])])
        largest = np.abs(maps).max(axis=1)
        if self.components:
            heights = self._without_leakage(self.components, X, products, focal)
            if self.smith.has_scores:  # The sign must be that of the node's own model too.
                heights *= self._agreeing(plain[0], focal[0]) != 0
            maps[-1] = self.enhancer(*self._as_focal(heights))
        return maps, largest

    def _discount(self, shuffles: Shuffles) -> NDArray:
        """Return the correlations with the noise's leading components discounted."""
        if not self.components:
            return shuffles.correlations
        if not (local := self.discounted):
            return self.components.discount(shuffles.X, shuffles.products)
        known = local.at_common_df(local.correlations(*shuffles.drawn), self.smith.hypothesis.df)
        return self.components.discount(shuffles.X, shuffles.products, (local.nodes, known))

    def _to_enhance(self, plain: NDArray, focal: NDArray) -> Iterator[ToEnhance]:
        if self.exponents:
            heights = self.smith.hypothesis.tested_part(self._heights(plain))
            for E, nodes in self.exponents:
                yield heights if nodes is None else heights * nodes, E, 0.0
        if self.components:
            yield self._as_focal(self._agreeing(plain, focal))

    def _as_focal(self, heights: NDArray) -> ToEnhance:
        return self.smith.hypothesis.tested_part(heights), FOCAL_E, FOCAL_FLOOR

    def _heights(self, correlations: NDArray) -> NDArray:
        return t_or_z(correlations, self.smith.hypothesis.df)

    def _agreeing(self, plain: NDArray, focal: NDArray) -> NDArray:
        """Return the focal heights, but 0 where the ordinary estimate has the other sign."""
        heights = self._heights(focal) * (node_products(plain, focal) > 0)
        return heights if len(plain) == 1 else np.maximum(heights, 0)

    def _without_leakage(
        self, components: NoiseComponents, X: NDArray, plain: NDArray, focal: NDArray
    ) -> NDArray:
        """Return the observed focal heights, without what a strong effect elsewhere gives them.

        A strong effect enters the components, and other nodes then seem to fall short of them. So
        those nodes keep only the height that they also have with the effect taken out. This lowers
        the observed map and no other, so it cannot raise the error rate.
        """
        heights = self._agreeing(plain[0], focal[0])
        strong = (np.abs(self._heights(plain[0])) > STRONG) & (np.abs(heights) > SUPPORTED)
        if not strong.any():
            return heights
        cleaned = components.without_effect(X[0], plain[0], strong).discount(X, plain)
        again = self._agreeing(plain[0], cleaned[0])
        return np.where(strong | (np.abs(heights) < np.abs(again)), heights, again)


def on_one_scale(values: NDArray, maxima: NDArray, fraction: float) -> NDArray:
    """Rescale a member's values, so that 1 is where it uses up its fraction of α.

    `maxima` are the member's in every shuffle and in the observed study, which keeps the test
    exact. Their upper quantiles set the scale: members' tails differ too much for moments to.
    """
    # Interpolating would let a strong effect raise its own threshold, among few shuffles.
    levels = [0.5, 0.9, 1 - fraction * ALPHA]
    middle, high, critical = np.quantile(np.cbrt(maxima), levels, method="lower")
    beyond = (np.cbrt(values, dtype=float) - critical) / (high - middle or critical or 1)
    return np.where(beyond > 0, 1 + beyond, 1 / (1 + np.abs(beyond))) * (values > 0)
