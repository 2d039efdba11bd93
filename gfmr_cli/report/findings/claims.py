"""The direction of an effect, in words: "fa is lower for ALS than for CTRL".

A record holds each term's meaning as the text of `design.meaning.wording`. Its simplest forms get
a sentence of their own here, and every other is called positive or negative.
"""

import re
from dataclasses import dataclass

from gfmr_cli.design.terms import Term
from gfmr_cli.report.findings.outcome import meaning_of, outcome_name, split_conditions
from gfmr_cli.report.findings.wording import number
from gfmr_cli.results.record import Record

_WORDS = r"((?:(?! minus | plus | in the | × | times ).)+?)"  # within one side of a comparison
_LEVEL = rf"(?!the (?!mean of )|a difference ){_WORDS}"
_LEVELS = f"{_LEVEL},? minus {_LEVEL}"
_COEFFICIENT, _MEAN = "the coefficient is {signed}", "the mean is {signed}"
_DIFFERENCE, _PER_UNIT = "the difference is {size}", "the {change} is {size} per unit"
# The pattern of a meaning, the claim, and how its size is given.
_FORMS = (
    ("the mean", "the mean of {outcome} is {above} 0", _MEAN),
    ("the fitted mean", "the fitted mean of {outcome} is {above} 0", _MEAN),
    (
        f"the fitted mean where {_WORDS}",
        "the fitted mean of {outcome} is {above} 0 where {0}",
        _MEAN,
    ),
    (
        f"the fitted mean where {_WORDS}, minus the fitted mean where {_WORDS}",
        "{outcome} is {higher} where {0} than where {1}",
        _DIFFERENCE,
    ),
    (
        rf"the slope per unit of {_WORDS} where {_WORDS}, "
        rf"minus the slope per unit of \1 where {_WORDS}",
        "the slope of {outcome} on {0} is {higher} where {1} than where {2}",
        _DIFFERENCE,
    ),
    (
        f"a difference of differences: {_LEVELS} where {_WORDS}, minus the same where {_WORDS}",
        "the difference in {outcome}, {0} minus {1}, is {higher} where {2} than where {3}",
        _DIFFERENCE,
    ),
    (
        f"(?i:(true|false|yes|no) minus (true|false|yes|no)) for {_WORDS}",
        "{outcome} is {higher} where {2} is {0} than where it is {1}",
        _DIFFERENCE,
    ),
    (
        "the slope per unit of change in (.+) within a subject",
        "{outcome} {rises} with {0} within subjects",
        _PER_UNIT,
    ),
    (
        "the slope per unit of difference between subjects' means of (.+)",
        "{outcome} {rises} with {0} between subjects",
        _PER_UNIT,
    ),
    (f"the slope per unit of {_WORDS}", "{outcome} {rises} with {0}", _PER_UNIT),
    (
        r"the slope per SD of (.+) \(.+\)",
        "{outcome} {rises} with {0}",
        "the {change} is {size} per SD",
    ),
    (
        f"{_LEVELS} in the slope per unit of ((?:(?! within a |difference between ).)+)",
        "the slope of {outcome} on {2} is {higher} for {0} than for {1}",
        _DIFFERENCE,
    ),
    (_LEVELS, "{outcome} is {higher} for {0} than for {1}", _DIFFERENCE),
)


@dataclass(frozen=True)
class Claim:
    text: str
    size_form: str = _COEFFICIENT

    def size(self, estimate: float) -> str:
        """Return the clause that gives the effect's size, such as "the difference is 0.07"."""
        size, signed = number(abs(estimate), 2), number(estimate, 2)
        change = "decrease" if estimate < 0 else "increase"
        return self.size_form.format(size=size, signed=signed, change=change)


def claim_of(term: Term, is_negative: bool, record: Record) -> Claim:
    """Return what a significant effect of this sign says, as the start of a sentence."""
    name = outcome_name(record)
    words = {
        "outcome": name or "the outcome",
        "rises": "falls" if is_negative else "rises",
        "higher": "lower" if is_negative else "higher",
        "above": "below" if is_negative else "above",
    }
    multiple = re.fullmatch(r"[\d.e+]+ times \((.+)\)", meaning := meaning_of(record, term.label))
    meaning, conditions = split_conditions(multiple[1] if multiple else meaning)
    text = f"the effect of {term.label} is {'negative' if is_negative else 'positive'}"
    size = _COEFFICIENT
    if term.is_joint:
        text = f"{words['outcome']} is associated with {term.label}"
    for pattern, form, size_form in _FORMS:
        # A contrast of unlike terms, such as "age minus iq", reads as a difference of levels.
        if (found := re.fullmatch(pattern, meaning)) and not _names_terms(found, record):
            text = form.format(*found.groups(), **words)
            size = "the contrast is {signed}" if multiple else size_form
            break
    text = ", ".join([*conditions, text])
    return Claim(text if name and text.startswith(name) else text[0].upper() + text[1:], size)


def _names_terms(found: re.Match[str], record: Record) -> bool:
    sides = found[0].split(" minus ")
    return len(sides) > 1 and any(term.label in sides for term in record.terms)
