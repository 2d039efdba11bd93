"""What the adaptive method chose for each term, in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gfmr_cli.model.estimators.adaptive.choices import Blend
    from gfmr_cli.results.record import Record

BLENDS_HEADING = (
    "Each map is a weighted mean of a focal estimate (patches with sharp edges, on a smooth "
    "background) and a broad estimate (smooth or widespread). Cross-validation chose the weights:"
)


def blend_lines(record: Record) -> list[str]:
    """Return a line for each term, which the terminal prints under `BLENDS_HEADING`."""
    return [f"{label}: {_in_words(blend)}" for label, blend in (record.adaptive or {}).items()]


def _in_words(blend: Blend | None) -> str:
    if blend is None:
        return "least squares, since this term cannot be cross-validated"
    return f"{blend.focal_share:.0%} focal and {1 - blend.focal_share:.0%} broad"


def blend_sentence(label: str, blend: Blend | None) -> str:
    """Return the methods paragraph's sentence on one term, which also gives the penalties."""
    if blend is None:
        return f"The map of {label} could not be cross-validated, and is that of least squares."
    penalties = blend.penalties
    second = (
        f"; λ = {penalties.sharpened_lam:g} in the second fit" if penalties.sharpened_lam else ""
    )
    return (
        f"For {label}, the weights were {_in_words(blend)} (λ = {penalties.lam:g}, "
        f"κ = {penalties.kappa:g}{second}; background weight {blend.background_share:.0%})."
    )
