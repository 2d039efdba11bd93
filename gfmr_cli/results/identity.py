"""Telling whether two records are of one fit."""

from operator import attrgetter

from gfmr_cli.results.record import Record

# What decides the fitted maps, and what came out with them. No later command changes these.
_of_fit = attrgetter(
    *("version", "inputs", "space", "terms", "method", "settings.order"),
    *("lam", "cross_validation", "adaptive"),
    *("solver", "iterations", "error_bound", "sigma"),
)


def is_same_fit(earlier: Record, later: Record) -> bool:
    """Whether the later record has the earlier one's fitted maps, whatever was added since."""
    has_tails = all(later.tails.get(label) == kept for label, kept in earlier.tails.items())
    has_contrasts = set(earlier.contrasts) <= set(later.contrasts)
    return _of_fit(earlier) == _of_fit(later) and has_tails and has_contrasts
