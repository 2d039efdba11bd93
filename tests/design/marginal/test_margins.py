"""The outcome is a known function without noise, so its means and slopes have closed forms."""

import numpy as np
import pytest

from gfmr_cli.design.contrasts import parse_contrasts
from gfmr_cli.design.formula import parse_formula
from gfmr_cli.design.marginal.curves import fitted_curves
from gfmr_cli.design.matrix import build_design
from gfmr_cli.design.meaning.units import is_mean_or_difference
from gfmr_cli.design.transforms import SUBJECTS, Category
from gfmr_cli.errors import InputError
from gfmr_cli.runtime.progress import SILENT, NoticeRecorder

N, RNG = 60, np.random.default_rng(3)
AGE, IQ = RNG.uniform(20, 80, N), RNG.normal(100, 15, N)
MALE, SITE, PERSON = RNG.random(N) < 0.3, 1.0 + np.arange(N) % 3, np.arange(N) // 3
DATA = {
    "age": AGE,
    "age2": AGE**2,
    "IQ (full)": IQ,
    "mean(FA)": RNG.random(N),
    "sex": Category.of(np.where(MALE, "M", "F")),
    "site": SITE,
    "time": SITE - 1,
    "person": Category.of(PERSON),
    "arm": Category.of(np.where(PERSON % 2, "drug", "placebo")),
}


def design(formula, **how):
    parsed, names = parse_formula(formula, list(DATA)), list(map(str, range(N)))
    return build_design(parsed, None, True, DATA | {SUBJECTS: PERSON}, names, **how)


def value(built, contrast, y):
    (found,) = parse_contrasts([f"x={contrast}"], built)
    return found.weights @ np.linalg.lstsq(built.X, y, rcond=None)[0]


def truth(age=AGE, male=MALE, iq=IQ, site=SITE):
    return 3 + (1 + male) * (age / 20) ** 3 + 0.02 * iq + (site == 2)


@pytest.mark.parametrize(
    "curve",
    [
        "bs(age, df=5) * sex",
        "poly(age, 3) * C(sex, Sum)",
        "(center(age) + I(center(age)**2) + I(scale(age)**3)) * C(sex, ref='M')",
        "0 + sex + sex:bs(age)",
    ],
)
def test_means_and_slopes_are_those_of_the_true_function(curve):
    built = design(f"{curve} + scale(`IQ (full)`) + C(site)")
    expected = {
        "mean()": truth().mean(),
        "mean(age=70)": truth(age=70).mean(),
        "mean(age=70, sex='F', `IQ (full)`=110, site=2)": truth(70, 0, 110, 2),
        "mean(age=70) - mean(age=50)": (truth(age=70) - truth(age=50)).mean(),
        "(mean(sex=M, site=1.0) + mean(sex=f, site=1))/2": truth(male=0.5, site=1).mean(),
        "slope(age)": np.mean((1 + MALE) * 3 * AGE**2 / 8000),
        'slope(age, sex="F")': np.mean(3 * AGE**2 / 8000),
        "10 * slope(age, age=40, sex=M)": 10 * 2 * 3 * 40**2 / 8000,
        "slope(IQ (full))": 0.02,
    }
    for contrast, number in expected.items():
        assert value(built, contrast, truth()) == pytest.approx(number, rel=1e-5), contrast


def test_a_simple_slope_has_the_weights_that_one_would_type():
    built = design("age * sex + `mean(FA)`")
    texts = "a=slope(age, sex='M')", "b=age + ageSexM", "c=mean(FA)", "d=slope(age, sex=M) - age"
    a, b, c, d = parse_contrasts(texts, built)
    assert a.weights == b.weights and sorted(c.weights) == sorted(d.weights) == [0, 0, 0, 0, 1]
    assert a.meaning.startswith("the slope per unit of age where sex is M, averaged over")


def test_within_subject_margins_are_estimable_beside_the_subjects_means():
    built = design("arm * time + person", subject_columns=["person"])
    y = PERSON**2 + DATA["time"] * (1 + 2 * (PERSON % 2))
    assert value(built, "mean(arm=drug, time=2) - mean(arm=drug, time=0)", y) == pytest.approx(6)
    assert value(built, "slope(time)", y) == pytest.approx(2)
    with pytest.raises(InputError, match="absorbs"):
        value(built, "mean(arm=drug)", y)


def test_the_parts_of_a_covariate_are_set_by_their_own_names():
    built, means = design("within(age) * sex + between(age)"), AGE.reshape(-1, 3).mean(1)[PERSON]
    y = (2 + MALE) * (AGE - means) - means
    assert value(built, "slope(within(age), sex=M)", y) == pytest.approx(3)
    assert value(built, "mean(within(age)=0, between(age)=50)", y) == pytest.approx(-50)


def test_a_demeaned_design_has_the_same_margins():
    y = 1 + 2 * AGE + MALE
    built = design("age + sex", demean=True)
    assert value(built, "mean(age=30)", y) == pytest.approx(61 + MALE.mean())


@pytest.mark.parametrize(
    "formula, contrast, said",
    [
        ("age + sex", "mean(sex='X')", "'sex' has no level 'X'"),
        ("age + C(site)", "mean(site=9)", "no level '9'"),
        ("age + sex", "mean(agee=3)", "no covariate 'agee'. Did you mean 'age'"),
        ("age + sex", "mean(age=old)", "'age' is a number"),
        ("age + sex", "mean(age)", "give 'age' a value"),
        ("age + sex", "slope(age=3)", "name one covariate without a value"),
        ("age + sex", "mean(age=3", "never closed"),
        ("age + sex", "mean(age=30, age=40)", "two values"),
        ("age + sex", "slope(sex)", "'sex' is a category"),
        ("age + sex", "mean(age=30) * mean(age=40)", "not a weighted sum"),
        ("age + sex", "mean(age=30) - mean(age=30)", "not zero"),
        ("age + sex", "mean(age=__import__('os').getpid())", "is a number"),
        ("bs(age)", "mean(age=99)", "defined only from"),
        ("log(age)", "mean(age=-1)", "not finite"),
        ("cut(age, [50])", "slope(age)", "is a category"),
        ("age + I(age > 50)", "slope(age, age=50)", "jumps"),
        ("age + age2", "mean(age=50)", "'age2' is a product computed from age"),
        ("within(age) + between(age)", "slope(age)", "inside within(age) and between(age)"),
    ],
)
def test_a_wrong_margin_is_refused_by_name(formula, contrast, said):
    with pytest.raises(InputError) as error:
        parse_contrasts([f"x={contrast}"], design(formula))
    assert said in str(error.value) and "In --contrast" in str(error.value)


def test_a_value_beyond_the_data_gets_a_notice():
    parse_contrasts(["x=mean(age=50)"], design("age"), (), monitor := NoticeRecorder(SILENT))
    assert not monitor.notices
    parse_contrasts(["x=mean(age=120)"], design("age"), (), monitor)
    assert "sets age to 120" in monitor.notices[0]


def test_cohens_d_is_for_means_and_differences_only():
    built = design("age * sex + I(site > 1)")
    texts = "a=mean(age=60) - mean(age=40)", "b=slope(age)", "c=intercept + sexM", "e=10 * age"
    texts += "f=2 * sexM", "g=sexM / 2", "h=2 * mean(age=60) - mean(age=40) - mean(age=50)"
    texts += "i=mean(age=60) - (mean(age=40) + mean(age=50)) / 2", "j=-sexM"
    terms = *built.terms, *parse_contrasts(texts, built)
    with_d = {x.label for x in terms if is_mean_or_difference(built, x)}
    assert with_d == {"intercept", "sexM", "site1", "a", "c", "i", "j"}


def test_a_fitted_curve_follows_the_truth_at_each_level():
    built = design("bs(age, df=5) * sex + center(`IQ (full)`) + C(site)")
    (curve,), coefficients = fitted_curves(built), np.linalg.lstsq(built.X, truth(), None)[0]
    assert (curve.covariate, curve.by) == ("age", "sex")
    for male, branch in enumerate(curve.branches):
        expected = [truth(age, male).mean() for age in curve.values]
        np.testing.assert_allclose(curve.weights(branch) @ coefficients, expected, 1e-6)
    knots = built.transforms["bs(age, df=5)"]["knots"]
    np.testing.assert_allclose(np.unique(knots), np.quantile(AGE, [0, 1 / 3, 2 / 3, 1]))
    assert built.transforms["center(IQ (full))"] == {"mean": (IQ.mean(),)}
    assert not fitted_curves(design("log(age) * sex")) and fitted_curves(design("age + I(age**2)"))
