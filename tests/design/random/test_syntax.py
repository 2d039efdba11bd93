import pytest

from gfmr_cli import InputError
from gfmr_cli.design.formula import parse_formula

COLUMNS = ["arm", "time", "id", "family", "visit.time", "a|b", "site (scanner)"]


def read(text):
    formula = parse_formula(text, COLUMNS)
    fixed = ["1"] * formula.intercept + [":".join(x.name for x in y) for y in formula.terms]
    random = [
        (x.effects.intercept, [y[0].name for y in x.effects.terms], x.grouping, x.is_correlated)
        for x in formula.random
    ]
    return fixed, random


@pytest.mark.parametrize(
    "text, fixed, random",
    [
        ("(1|id)", ["1"], [(True, [], ("id",), True)]),
        ("(time | id) + arm - 1", ["arm"], [(True, ["time"], ("id",), True)]),
        ("arm + (0 + time || C(id))", ["1", "arm"], [(False, ["time"], ("id",), False)]),
        ("(1 | family/id)", ["1"], [(True, [], x, True) for x in [("family",), ("family", "id")]]),
        ("(1 | family:id)", ["1"], [(True, [], ("family", "id"), True)]),
        (
            "a|b + (I(visit.time / 7) | site (scanner))",
            ["1", "a|b"],
            [(True, ["I(visit.time / 7)"], ("site (scanner)",), True)],
        ),
        ("(arm + time) + I(arm == '(|)')", ["1", "arm", "time", "I(arm == '(|)')"], []),
    ],
)
def test_lme4s_notation(text, fixed, random):
    assert read(text) == (fixed, random)


@pytest.mark.parametrize(
    "text, message",
    [
        ("arm + 1 | id", "brackets of its own"),
        ("arm * (1 | id)", "must be added with +"),
        ("arm - (1 | id)", "must be added with +"),
        ("(1 | id + family)", "is not a grouping factor"),
        ("(1 | )", "is not a grouping factor"),
        ("( | id)", "needs an effect"),
        ("(0 | id)", "needs an effect"),
        ("(1 | famly)", "There is no column 'famly'"),
        ("(__import__('os') | id)", "is not allowed"),
        ("(1 | id", "cannot be read"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
