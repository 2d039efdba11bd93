"""Accuracy, coverage, error rates and power: python -m benchmarks.accuracy [PART...]"""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.inference import coverage, errors, power
from benchmarks.paper import oracle, table1, table2
from benchmarks.prediction import prediction

PARTS = {part.__name__: part for part in (table1, table2, oracle, coverage, errors, power)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--share", type=float, default=1, help="of the studies, for a quick look")
    parser.add_argument("--data", type=Path, help="public data sets, to compare predictions on")
    given = parser.parse_args()
    if given.data:
        prediction(given.data)
    for name in given.parts or ([] if given.data else PARTS):
        PARTS[name](given.share)
