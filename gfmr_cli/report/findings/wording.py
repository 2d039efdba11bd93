"""Numbers and places, as the report writes them."""

import math
from collections.abc import Iterable

from gfmr_cli.errors import count
from gfmr_cli.inference.statistics.null_tail import ENOUGH_TO_COUNT, FARTHEST
from gfmr_cli.report.clusters import Row
from gfmr_cli.results.record import FamilyTest, TermTest

_SIDES = {"L": "left", "R": "right"}


def number(value: float, digits: int = 3) -> str:
    """Format to `digits` significant digits, but write large numbers without an exponent."""
    if math.isnan(value):
        return "none"
    text = f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"
    return text.replace("e-0", "e-").replace("-", "−")


def p_value(p: float, alpha: float) -> str:
    """Format a p to two digits, or to as many as show that it is above alpha."""
    texts = (f"{p:.{digits}g}" for digits in range(2, 7))
    return next((x for x in texts if p <= alpha or float(x) > alpha), f"{p:g}").replace("-", "−")


def _is_bound(test: TermTest | FamilyTest) -> bool:
    """Return whether the smallest p is only a bound, since a fitted tail could go no lower."""
    return test.smallest_p * FARTHEST * (test.n_perm + 1) < 1.001


def smallest_p(test: TermTest | FamilyTest, alpha: float) -> str:
    """Format a test's smallest p to follow "is": "0.01", or "at most 5e−05"."""
    return "at most " * _is_bound(test) + p_value(test.smallest_p, alpha)


def smallest_p_equation(test: TermTest, alpha: float) -> str:
    """Format a test's smallest p in symbols: "p = 0.01", or "p ≤ 5e−05"."""
    return f"p {'≤' if _is_bound(test) else '='} {p_value(test.smallest_p, alpha)}"


def shuffles(n_perm: int, test: TermTest) -> str:
    """Count shuffles by the name of the test's kind: "999 permutations", or "999 sign flips"."""
    return count(n_perm, "sign flip" if test.scheme == "flip" else "permutation")


def with_and(items: Iterable[str]) -> str:
    """Join items as a sentence does: "age, sex and site"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def how_fitted(test: TermTest | FamilyTest) -> str:
    """Return the words that follow the smallest p, if it is from the tail approximation."""
    is_small = test.smallest_p * (test.n_perm + 1) < ENOUGH_TO_COUNT + 0.5
    return " by the tail approximation" * bool(test.tail_approximation and is_small)


def part_name(cluster: Row) -> str:
    """Return the series, structure, parcel or region that a cluster lies in, or ""."""
    if "hemisphere" in cluster:
        return f"the {_SIDES.get(cluster['hemisphere'], cluster['hemisphere'])} hemisphere"
    return next(
        (cluster[x] for x in ("series", "structure", "parcel", "region") if x in cluster), ""
    )


def place(cluster: Row, point: Row, verb: str, position_name: str) -> str:
    """Say where a cluster is, and how large. `verb` joins it to its `point`, as "peaks" does."""
    part = part_name(cluster)
    if "start" in cluster:
        start, end = (number(cluster[x], 6) for x in ("start", "end"))
        name = position_name.replace("Position", "position" + "s" * (start != end))
        stretch = f"at {name} {start}" + f" to {end}" * (start != end)
        return f"in {part}, {stretch}" if part else stretch
    if "x" not in cluster:
        name = point.get("parcel") or point.get("region") or f"node {point['node']}"
        if cluster["n_nodes"] == 1:
            return f"in {name}"
        noun = next((x for x in ("parcel", "region") if x in cluster), "node")
        return f"in a cluster of {count(cluster['n_nodes'], noun)} that {verb} in {name}"
    unit = "mm2" if cluster.get("size_mm2", "") != "" else "mm3"
    size = f"{number(cluster[f'size_{unit}'])} {'mm²' if unit == 'mm2' else 'mm³'}"
    at = ", ".join(f"{axis} = {number(point[axis], 4)}" for axis in "xyz") + " mm"
    at += "".join(f", time {point[x]}" for x in ["time"] if x in point)
    at += f" ({point['region']})" if point.get("region") else ""
    return f"in a cluster of {size}{f' in {part}' * bool(part)} that {verb} at {at}"
