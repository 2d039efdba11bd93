import gc
import itertools
import os
from functools import cache
from pathlib import Path

# As in the console script, and before numpy is loaded. Idle BLAS threads spin, and would take a
# core from the other worker.
os.environ.update({f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "MKL", "OMP")})

import numpy as np
import pytest
from hypothesis import settings
from studies import Study

from gfmr_cli.inference import permutation_tests
from gfmr_cli.runtime import resources

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=80)
settings.load_profile("seeded")
gc.set_threshold(50_000)


def pytest_collection_finish():
    """The libraries and the tests stay to the end, so the garbage collector need not visit them."""
    gc.freeze()


@pytest.fixture(autouse=True)
def cgroups_read_once(monkeypatch):
    """The machine's limits do not change during a test, which may ask for them 1,000 times."""
    cgroups = resources._cgroups
    monkeypatch.setattr(resources, "_cgroups", cache(lambda controller: list(cgroups(controller))))
    monkeypatch.setattr(resources, "_read_limits", cache(resources._read_limits))


@pytest.fixture
def fwe_only(monkeypatch):
    """For a test that simulates many studies, and reads neither `p_fdr` nor `fdr_by_ranks`.

    Those two take 192 shuffles of their own, and have no part in the other results. They are
    computed for one study in ten, and are given as NaN and None in all.
    """
    compute, calls = permutation_tests.false_discovery, itertools.count()

    def seldom(runner, smith, t):
        if next(calls) % 10 == 0:
            compute(runner, smith, t)
        return np.full(len(t), np.nan), None

    monkeypatch.setattr(permutation_tests, "false_discovery", seldom)


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture
def real():
    """The folder of public data sets that docs/contributing/development.md describes."""
    if not os.environ.get("GFMR_REAL_DATA"):
        pytest.skip("GFMR_REAL_DATA is not set")
    return Path(os.environ["GFMR_REAL_DATA"]).resolve()
