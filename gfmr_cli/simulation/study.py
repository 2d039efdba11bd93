"""What a scenario returns: a study's design and truth, from which its scans are drawn."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.simulation.formats import FileFormat
from gfmr_cli.simulation.noise import Noise, WhiteNoise


@dataclass(frozen=True, eq=False)
class Visits:
    """Whose scan each row is, in a study with repeated scans."""

    subjects: NDArray  # numbered from 0
    sessions: NDArray  # numbered from 1


@dataclass(frozen=True, eq=False)
class Simulation:
    """A study in which each scan is its row of X times the true maps, plus noise."""

    about: str  # a description, for the study's README
    covariates: dict[str, NDArray]
    X: NDArray  # n×k
    truth: dict[str, NDArray]  # a map for each column of X, by the label that a fit gives it
    noise_sd: float | NDArray
    options: dict[str, object]  # the options to fit it with
    format: FileFormat
    noise: Noise = WhiteNoise()
    visits: Visits | None = None

    truth_is = "the true coefficients"  # for the README
    truth_stat = "effect"  # for the names of the true maps

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.truth.values())).shape

    @property
    def coefficients(self) -> NDArray:
        return np.array([values.ravel() for values in self.truth.values()])

    def draw(self, rng: Generator, rows: slice = slice(None)) -> NDArray:
        """Draw the outcomes of these rows of X, as scans × nodes."""
        signal = self.X[rows] @ self.coefficients
        noise = self.noise.draw(rng, np.arange(len(self.X))[rows], self.shape)
        return signal + np.ravel(self.noise_sd) * noise.reshape(signal.shape)
