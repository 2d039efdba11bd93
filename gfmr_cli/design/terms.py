"""What a coefficient map belongs to: a column of the design, or a combination of columns."""

from dataclasses import dataclass
from math import isclose


@dataclass(frozen=True)
class Term:
    name: str  # as in the formula
    label: str  # as in file names
    role: str  # "penalised", "intercept" (unpenalised), "confound", "contrast" or "F test"

    @property
    def is_of_interest(self) -> bool:
        return self.role in ("penalised", "contrast")

    @property
    def is_joint(self) -> bool:
        return self.role == "F test"


@dataclass(frozen=True)
class Contrast(Term):
    weights: tuple[float, ...]  # on the design's terms
    meaning: str | None = None  # if it is made of mean(…) and slope(…)
    of_means: bool | None = None  # whether it is made of mean(…) alone

    def is_same(self, other: "Contrast") -> bool:
        """Whether it has the other's name and weights, apart from rounding."""
        names = [(x.name, x.label, len(x.weights)) for x in (self, other)]
        pairs = zip(self.weights, other.weights, strict=False)
        return names[0] == names[1] and all(isclose(x, y, rel_tol=1e-6) for x, y in pairs)
