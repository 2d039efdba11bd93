"""Kinds of noise. Each is in units of the study's `noise_sd`."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter


class Noise(Protocol):
    def draw(self, rng: Generator, scans: NDArray, shape: tuple[int, ...]) -> NDArray:
        """Return one array of `shape` for each of these rows of the design. NaN is missing."""


class WhiteNoise:
    def draw(self, rng: Generator, scans: NDArray, shape: tuple[int, ...]) -> NDArray:
        return rng.standard_normal((len(scans), *shape))


@dataclass(frozen=True)
class SmoothNoise:
    """Noise of unit variance that is correlated between nearby nodes, and over the whole scan."""

    widths: tuple[float, ...]  # the SD of a Gaussian kernel along each axis, in nodes
    shared: float  # the fraction of the variance that is a shift of the whole scan
    white: float  # the fraction that is independent between nodes

    def draw(self, rng: Generator, scans: NDArray, shape: tuple[int, ...]) -> NDArray:
        impulse = np.zeros((1, *shape))
        impulse.flat[0] = 1
        size = (len(scans), *shape)
        smooth = self._blur(rng.standard_normal(size)) / np.linalg.norm(self._blur(impulse))
        shift = rng.standard_normal((len(scans), *[1] * len(shape)))
        return (
            (1 - self.shared - self.white) ** 0.5 * smooth
            + self.shared**0.5 * shift
            + self.white**0.5 * rng.standard_normal(size)
        )

    def _blur(self, values: NDArray) -> NDArray:
        # Wrapping round the ends gives every node the same variance.
        return gaussian_filter(values, (0, *self.widths), mode="wrap")


@dataclass(frozen=True, eq=False)
class UnequalVariances:
    """Other noise, multiplied by a factor for each scan."""

    noise: Noise
    factors: NDArray

    def draw(self, rng: Generator, scans: NDArray, shape: tuple[int, ...]) -> NDArray:
        factors = self.factors[scans].reshape(-1, *[1] * len(shape))
        return factors * self.noise.draw(rng, scans, shape)


@dataclass(frozen=True, eq=False)
class MissingAtRandom:
    """Other noise, with NaN where a scan has no value."""

    noise: Noise
    missing: NDArray  # for each scan, a Boolean map

    def draw(self, rng: Generator, scans: NDArray, shape: tuple[int, ...]) -> NDArray:
        return np.where(self.missing[scans], np.nan, self.noise.draw(rng, scans, shape))


@dataclass(frozen=True, eq=False)
class SubjectEffects:
    """White noise, plus each subject's random effects, which are independent between nodes."""

    subjects: NDArray  # for each scan, a number from 0
    Z: NDArray  # scans × effects: each effect's column times its SD
    seed: int

    def draw(self, rng: Generator, scans: NDArray, shape: tuple[int, ...]) -> NDArray:
        noise = WhiteNoise().draw(rng, scans, shape)
        for values, subject, z in zip(noise, self.subjects[scans], self.Z[scans], strict=True):
            own = np.random.default_rng([self.seed, subject])
            values += (z @ own.standard_normal((len(z), values.size))).reshape(shape)
        return noise
