"""The sentences, compared with the planted effects and with the folder's tables."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from planted import TRACTS, page_of, table
from studies import Study, gfmr

from gfmr_cli.report.findings.claims import claim_of
from gfmr_cli.report.findings.outcome import outcome_files
from gfmr_cli.report.findings.wording import number, p_value
from gfmr_cli.workflows.reporting import findings


def sentences(fitted):
    found = findings.tested_findings(fitted.folder, fitted.stored.record)
    return {x.section.term.label: " ".join([x.sentence, *x.details]) for x in found}


def test_a_finding_has_the_direction_place_size_and_p_of_its_peak(brain):
    said = sentences(brain)
    assert [*said] == ["age", "groupPatient", "dose"]  # The formula has the opposite order.
    for label, claim, region, size in [
        ("age", "grey matter falls with age", "Left half", "r"),
        ("groupPatient", "grey matter is higher for patient than for control", "Right <half>", "d"),
    ]:
        change = "decrease" if size == "r" else "difference"
        peak = table(brain, label, kind="peaks").loc[0]
        volume = table(brain, label, "_desc-significant").size_mm3[0]
        assert (
            said[label]
            .replace("−", "-")
            .startswith(
                f"{claim} in a cluster of {volume:,.0f} mm³ that peaks at x = {peak.x:g}, y = "
                f"{peak.y:g}, z = {peak.z:g} mm ({region}). At the peak, the {change} is "
                f"{abs(peak.estimate):.2g}"
            )
        )
        numbers = f"({size} = {peak[size]:.2f}, t = {peak.t:.1f}; FWE-corrected p = 0.005)."
        assert numbers.replace(" -", " −") in said[label]
        assert f"In all, {np.sum(brain.map(label, 'logpfwe') > 1.3)} of the 2,550" in said[label]


def test_no_effect_is_a_finding_too(brain):
    smallest = 10 ** -brain.map("dose", "logpfwe").max()
    expected = (
        f"No significant effect of dose was found (smallest FWE-corrected p = {smallest:.2g})"
    )
    assert sentences(brain)["dose"].startswith(expected)


def test_a_curves_finding_names_the_measure_the_tract_and_the_stretch(tracts):
    start = (
        f"md is lower for patient than for control in {TRACTS[1]}, at node 10 to 19. At the peak, "
        "the difference is 3"
    )
    assert sentences(tracts)["groupPatient"].startswith(start)


def test_the_command_prints_the_findings_before_the_solvers_details(brain):
    places = [brain.said.index(x.partition(". ")[0]) for x in sentences(brain).values()]
    assert places == sorted(places) and places[-1] < brain.said.index("numerical error")


@pytest.mark.parametrize(
    "options, label, claim",
    [
        (("--formula", "age + sex"), "sexM", "The outcome is higher for M than for F"),
        (("--formula", "C(sex, ref='M') + age"), "sexF", "The outcome is lower for F than for M"),
        (("--formula", "I(-age) + sex"), None, "The outcome falls with -age"),
        (("--formula", "age * sex"), "age", "Where sex is F, the outcome rises with age"),
        (("--formula", 1), "intercept", "The mean of the outcome is above 0"),
        (("--f-test", "both=age,sexM"), "both", "The outcome is associated with both"),
        (
            ("--formula", "age * sex", "--f-test", "f=intercept,age"),
            "f",
            "Where sex is F, the outcome is associated with f",
        ),
        (("--contrast", "twice=2*sexM"), "twice", "The outcome is higher for M than for F"),
        (("--contrast", "less=-age"), "less", "The effect of less is negative"),
        (("--contrast", "gap=sexM - age"), "gap", "The effect of gap is positive"),
    ],
)
def test_the_claim_follows_the_terms_meaning(tmp_path, options, label, claim):
    fitted = Study(tmp_path, 60).fit(*options, "--n-perm", 39, command="permute")
    assert sentences(fitted)[label or fitted.labels[1]].startswith(f"{claim} in a cluster")


@pytest.mark.parametrize(
    "formula, contrast, claim",
    [
        ("smoker", None, "The outcome is lower where smoker is yes than where it is no"),
        ("dx", "a=(dxB + dxC) / 2", "The outcome is lower for the mean of B and C than for A"),
        ("dx", "a=2 * dxB - dxC", "The outcome is lower for B than for the mean of A and C"),
        (
            "sex * dx",
            None,
            "The difference in the outcome, M minus F, is lower where dx is C than where dx is A",
        ),
        ("age", "a=mean(age=30)", "The fitted mean of the outcome is below 0 where age is 30"),
        (
            "age",
            "a=mean(age=40) - mean(age=30)",
            "The outcome is lower where age is 40 than where age is 30",
        ),
        (
            "age * sex",
            "a=slope(age, sex='F') - slope(age, sex='M')",
            "the slope of the outcome on age is lower where sex is F than where sex is M",
        ),
        ("age * sex", "a=slope(age, sex='F') + slope(age, sex='M')", "the effect of a is negative"),
    ],
)
def test_comparisons_are_put_into_words(study, formula, contrast, claim):
    study.write_table(study.table.assign(dx=np.repeat([*"ABC"], 4), smoker=["no", "yes"] * 6))
    record = study.fit(
        "--formula", formula, *["--contrast", contrast] * bool(contrast)
    ).stored.record
    assert claim_of(record.mapped_terms[-1], True, record).text.endswith(claim)


def test_a_splines_coefficients_come_last_and_point_to_its_f_test(tmp_path):
    study = Study(tmp_path, 60)
    fitted = study.fit("--formula", "bs(age, df=4) + sex", "--n-perm", 39, command="permute")
    (first, _), *others = sentences(fitted).items()
    assert first == "sexM" and all("one coefficient of the curve of age" in x for _, x in others)
    hint = re.search(r"give --f-test (\S+)\.", fitted.said)[1]
    gfmr("permute", "--out", fitted.folder, "--f-test", hint, "--n-perm", 39, "--no-report")
    assert sentences(fitted)["ageCurve"].startswith("The outcome is associated with ageCurve")


def test_an_interactions_claim_compares_slopes(study):
    record = study.fit("--formula", "age * sex", "--measure", "x", "--report").stored.record
    claim = claim_of(record.terms[-1], True, record)
    assert claim.text == "The slope of x on age is lower for M than for F"
    unknown = claim_of(record.terms[-1], True, replace(record, meanings=None))  # an old folder
    assert unknown.text == f"The effect of {record.terms[-1].label} is negative"


def test_both_signs_one_side_and_too_few_shuffles_are_told(tmp_path):
    study = Study(tmp_path, 60)
    study.Y[:, 5] -= 0.05 * study.X[:, 1, None, None]
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    options = "--term", "age", "--n-perm"
    said = sentences(study.fit(*options, 39, command="permute"))["age"]
    assert (
        "rises with age" in said and "opposite sign at 20 voxels (in a cluster of 540 mm³" in said
    )
    said = sentences(study.fit(*options, 39, "--side", "negative", command="permute"))["age"]
    assert "falls with age" in said and "one-sided" in said and "opposite" not in said
    said = sentences(study.fit(*options, 9, command="permute"))["age"]
    assert said.startswith("No significant") and "With 9 permutations, no p can reach 0.05." in said


def test_a_test_that_smooths_says_so_once(tmp_path):
    study = Study(tmp_path, 60)
    for lam in 0, 0.2:
        fitted = study.fit("--n-perm", 39, "--report", lam=lam, command="permute")
        for text in fitted.said, page_of(fitted):
            assert text.count("The test smooths the map") == bool(lam)


def test_an_untested_map_is_described_and_not_called_a_finding(study):
    fitted = study.fit("--report", lam=0.2)
    page = page_of(fitted)
    assert "No term has been tested yet" in page and "<b>The map of age is positive</b>" in page
    assert "Findings" not in fitted.said
    assert "Findings" in gfmr("permute", "--out", fitted.folder, "--n-perm", 19, "--no-report")


@pytest.mark.parametrize(
    "names, pattern",
    [
        (["sub-09_gm.nii", "sub-10_gm.nii", "sub-19_gm.nii"], "sub-*_gm.nii"),
        (["s101.nii", "s111.nii"], "s*.nii"),
        (["all.nii", "all.nii"], "all.nii"),
    ],
)
def test_unnamed_outcomes_are_known_by_their_files(brain, names, pattern):
    record = replace(brain.stored.record, options={"images": [Path("a", x) for x in names]})
    assert outcome_files(record, []) == pattern


def test_a_p_just_above_alpha_is_not_rounded_down_to_it():
    assert [p_value(p, 0.05) for p in (0.0504, 0.05, 0.0496, 0.1234)] == [
        *("0.0504", "0.05", "0.05", "0.12")
    ]
    assert [number(x) for x in (-1234567, 999.7, 1.2345e-5)] == ["−1,234,567", "1,000", "1.23e−5"]
    assert re.fullmatch(r"1(\.0)?", p_value(1, 0.05))
