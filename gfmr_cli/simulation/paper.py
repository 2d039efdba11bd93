"""The simulations of Liu, Yan, Merikangas and Shou (2020, arXiv:2001.04968), "the paper" below."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.simulation.formats import ImageFormat, WideCurveFormat
from gfmr_cli.simulation.study import Simulation


def _three_groups(n: int, rng: Generator) -> dict[str, NDArray]:
    """Draw indicators X1 and X2 of two groups, each with probability 1/4. No group is empty."""
    while len(set(group := rng.choice(3, n, p=[0.5, 0.25, 0.25]))) < 3:
        pass
    return {"X1": (group == 1).astype(int), "X2": (group == 2).astype(int)}


def _curves(about: str, maps: list[NDArray], n: int, rng: Generator) -> Simulation:
    covariates = {**_three_groups(n, rng), "X3": rng.standard_normal(n).round(6)}
    X = np.column_stack([np.ones(n), *covariates.values()])
    truth = dict(zip(["intercept", *covariates], maps, strict=True))
    return Simulation(about, covariates, X, truth, 2.0, {"center": False}, WideCurveFormat())


def smooth_curves(n: int, rng: Generator) -> Simulation:
    angle = np.pi * np.arange(1, 201) / 100
    maps = [
        0.3 * np.sin(angle),
        0.5 * np.cos(angle),
        -0.3 * np.sin(2 * angle),
        0.5 * np.cos(4 * angle),
    ]
    return _curves("The paper's 1-D setting 1: smooth curves.", maps, n, rng)


def stepped_curves(n: int, rng: Generator) -> Simulation:
    t = np.arange(200) % 100 + 1
    steps = [(1, 1, 20), (0.5, 31, 70), (-1, 71, 80), (1, 61, 100)]
    maps = [np.where((first <= t) & (t <= last), value, 0.0) for value, first, last in steps]
    return _curves("The paper's 1-D setting 2: steps. Try it with --period 100.", maps, n, rng)


def _squares(*blocks: tuple[int, int, int, float]) -> NDArray:
    """Return a 40×40 map of squares, each given as (top, left, side, value)."""
    image = np.zeros((40, 40))
    for top, left, side, value in blocks:
        image[top : top + side, left : left + side] = value
    return image


def _images(about: str, covariates: dict[str, NDArray], maps: list[NDArray]) -> Simulation:
    X = np.column_stack(list(covariates.values())).astype(float)
    options: dict[str, object] = {"formula": " + ".join(["0", *covariates])}
    about += " The layout of the blocks is gfmr's own, not the paper's."
    truth = dict(zip(covariates, maps, strict=True))
    return Simulation(about, covariates, X, truth, 2**0.5, options, ImageFormat())


def large_blocks(n: int, rng: Generator) -> Simulation:
    covariates = {**_three_groups(n, rng), "X3": rng.integers(56, 76, n)}
    maps = [
        _squares((4, 4, 14, 1.0), (24, 24, 12, -1.0)),
        _squares((4, 22, 14, 1.5)),
        _squares((14, 8, 18, 0.02)),
    ]
    return _images("After the paper's 2-D setting 1: large blocks.", covariates, maps)


def small_blocks(n: int, rng: Generator) -> Simulation:
    sizes = [(6, 1, 2.0), (17, 2, 1.5), (28, 5, 1.0)]
    blocks = [(top, left, side, value) for top, side, value in sizes for left in (5, 17, 29)]
    maps = [_squares(*blocks), _squares((12, 12, 16, 1.0))]
    about = "After the paper's 2-D setting 2: blocks of 1, 4 and 25 pixels."
    return _images(about, _three_groups(n, rng), maps)
