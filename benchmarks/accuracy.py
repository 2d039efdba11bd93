"""Accuracy, coverage, error rates and power: python -m benchmarks.accuracy [PART...]"""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.bands import bands
from benchmarks.detection import detection
from benchmarks.envelope import envelope
from benchmarks.estimation import estimation, real_coverage
from benchmarks.families import family_nulls, region_power
from benchmarks.faults import faults
from benchmarks.inference import coverage, errors, power
from benchmarks.missing_values import missing_maps, missing_nulls
from benchmarks.mixed_maps import mixed_maps, mixed_power
from benchmarks.mixed_nulls import mixed_coverage, mixed_nulls
from benchmarks.null_tails import null_tails
from benchmarks.nulls import nulls
from benchmarks.paper import oracle, table1, table2
from benchmarks.prediction import prediction
from benchmarks.weighted import combat, weighted_coverage, weighted_maps, weighted_nulls

SIMULATED = {x.__name__: x for x in (table1, table2, envelope, oracle, coverage, errors, power)}
REAL = {
    x.__name__: x
    for x in (estimation, real_coverage, detection, nulls, missing_nulls, missing_maps)
}
REAL |= {x.__name__: x for x in (mixed_nulls, mixed_coverage, mixed_maps, mixed_power)}
REAL |= {x.__name__: x for x in (family_nulls, region_power, bands, null_tails)}
REAL |= {x.__name__: x for x in (weighted_nulls, weighted_coverage, weighted_maps, combat)}
REAL["prediction"] = lambda data, fraction: prediction(data)
REAL["faults"] = faults

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(SIMULATED | REAL))
    parser.add_argument(
        "--fraction", type=float, default=1, help="the fraction of the studies to run"
    )
    parser.add_argument("--data", type=Path, help=f"public data sets, for {', '.join(REAL)}")
    given = parser.parse_args()
    if not given.data and REAL.keys() & given.parts:
        parser.error(f"{', '.join(REAL)} need --data")
    for name in given.parts or (REAL if given.data else SIMULATED):
        if name in REAL:
            REAL[name](given.data, given.fraction)
        else:
            SIMULATED[name](given.fraction)
