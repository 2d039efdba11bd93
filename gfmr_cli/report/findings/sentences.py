"""A finding for each term: its direction, place, size and p, with the strongest first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from gfmr_cli.design.marginal.curves import FittedCurve
from gfmr_cli.errors import count, listing
from gfmr_cli.report.clusters import ClusterFinder, Row
from gfmr_cli.report.findings.claims import claim_of
from gfmr_cli.report.findings.outcome import meaning_of, position_name, split_conditions
from gfmr_cli.report.findings.wording import (
    how_fitted,
    number,
    part_name,
    place,
    shuffles,
    smallest_p,
    smallest_p_equation,
)
from gfmr_cli.report.sections import Section
from gfmr_cli.results.record import FamilyTest, Record, TermTest


@dataclass(frozen=True, eq=False)
class Finding:
    section: Section
    claim: str  # the start of the sentence, which the page sets in bold
    evidence: str  # the rest of it
    details: Sequence[str] = ()  # further sentences

    @property
    def sentence(self) -> str:
        return self.claim + self.evidence

    @property
    def is_significant(self) -> bool:
        return bool(self.section.test and self.section.test.n_significant)

    @property
    def caution(self) -> str:
        """A sentence that several findings may share, and that is then given once."""
        text = "The test smooths the map, so a place with no effect may be significant too."
        return text if self.is_significant and self.section.test and self.section.test.lam else ""


def findings_of(sections: Sequence[Section], finder: ClusterFinder) -> list[Finding]:
    """Return the findings of the tested terms. If there are none, describe the maps of interest."""
    record = finder.stored.record
    curves = {record.terms[j]: x for x in record.fitted_curves or () for j in x.columns}
    if record.tests:
        tested = (x for x in sections if x.test)
        ranked = sorted(tested, key=lambda x: (x.term in curves, _strength(x)))
        return [_beside_curve(_finding(x, finder), curves.get(x.term), record) for x in ranked]
    of_interest = [x for x in sections if x.term.is_of_interest] or sections[:1]
    return [_description(x, finder) for x in of_interest if x.term not in curves]


def _beside_curve(finding: Finding, curve: FittedCurve | None, record: Record) -> Finding:
    """A spline's coefficients are tested one by one, unless its F test is asked for."""
    if curve is None:
        return finding
    text = (
        f"This is one coefficient of the curve of {curve.covariate}, and means little by itself. "
        f"To test the whole curve, give {f_test_option(curve, record)}."
    )
    return replace(finding, details=[text])


def f_test_option(curve: FittedCurve, record: Record) -> str:
    """Return the option of `gfmr permute` that tests all of a curve's coefficients together."""
    return f"--f-test {curve.label}Curve={','.join(record.terms[j].label for j in curve.columns)}"


def _strength(section: Section) -> tuple[float, float, int]:
    """Several terms may have the smallest p that the shuffles can give. Their peaks then decide."""
    assert section.test
    peak_p = (section.peak or {}).get("p_uncorrected", 1.0)
    return section.test.smallest_p, peak_p, -section.test.n_significant


def _finding(section: Section, finder: ClusterFinder) -> Finding:
    record, test, label = finder.stored.record, section.test, section.term.label
    assert test and record.permutation
    alpha, families = record.permutation.alpha, list(_families(section, test, record))
    p = f"FWE-corrected {smallest_p_equation(test, alpha)}"
    p += how_fitted(test) + ", one-sided" * bool(test.sign)
    if not test.n_significant:
        if (test.n_perm + 1) * alpha < 1:
            families.insert(0, f"With {shuffles(test.n_perm, test)}, no p can reach {alpha}.")
        none = f"No significant {f'{test.sign} ' * bool(test.sign)}effect of {label}"
        found = ", ".join([" was found", *split_conditions(meaning_of(record, label))[1]])
        return Finding(section, none, f"{found} (smallest {p}).", families)
    if section.strongest is None or not section.significant:
        where = f" at {record.space.count_nodes(test.n_significant)} (smallest {p})."
        return Finding(section, f"The effect of {label} is significant", where, families)
    cluster = section.significant.rows[section.strongest]
    sign = -1 if cluster.get("sign") == "negative" else 1
    point = section.peak or _centre(finder, section.significant.points[section.strongest])
    claim = claim_of(section.term, sign < 0, record)
    where = place(cluster, point, "peaks" if section.peak else "is centred", position_name(record))
    n_alike = sum(row.get("sign") == cluster.get("sign") for row in section.significant.rows)
    if not record.n_edges and n_alike > 1:
        where = f"in {record.space.count_nodes(n_alike)}, and most strongly {where}"
    if cluster.get("found_by") == "focal":
        where += ", over and above any broad effect"
    estimate: float = point.get("estimate") or point.get("tested_estimate", 0.0)
    at = "At the peak" if cluster["n_nodes"] > 1 else "There"
    if not section.peak:
        estimate, at = cluster.get("mean_effect", 0.0), "On average"
    size = f". {at}, {claim.size(estimate)}" if sign * estimate > 0 else ""
    evidence = f" {where}{size} ({_statistics(point, test, sign)}{p})."
    return Finding(section, claim.text, evidence, [*_others(section, cluster, record), *families])


def _centre(finder: ClusterFinder, node: int) -> Row:
    return finder.coordinates_of(node) | {"region": finder.region_of(node)} | finder.part_of(node)


def _statistics(peak: Row, test: TermTest, sign: int) -> str:
    """Return the peak's effect size and statistic, unless the test had another model."""
    if "tested_estimate" in peak or sign * peak.get(test.letter, 0) <= 0:
        return ""
    sizes = [f"{name} = {peak[name]:.2f}" for name in ("d", "r") if name in peak][:1]
    return f"{', '.join([*sizes, f'{test.letter} = {peak[test.letter]:.1f}'])}; ".replace("-", "−")


def _others(section: Section, strongest: Row, record: Record) -> Iterator[str]:
    """Say how much is significant in all, and whether some of it has the opposite sign."""
    assert section.test and section.significant
    rows, n_nodes = section.significant.rows, section.test.n_significant
    total = f"{n_nodes:,} of the {record.space.count_nodes(record.n_nodes)}"
    are_lone = len(rows) == n_nodes
    clusters = f", in {count(len(rows), 'cluster')}" * (len(rows) > 1 and not are_lone)
    yield f"In all, {total} {'is' if n_nodes == 1 else 'are'} significant{clusters}."
    others = [row for row in rows if row.get("sign") == strongest.get("sign") and record.n_edges]
    if parts := [x for x in dict.fromkeys(map(part_name, others)) if x != part_name(strongest)]:
        yield f"The effect is also found in {listing(parts, 3)}."
    if opposite := [row for row in rows if row.get("sign") != strongest.get("sign")]:
        some = record.space.count_nodes(sum(row["n_nodes"] for row in opposite))
        yield f"The effect has the opposite sign at {some} ({_whereabouts(opposite, record)})."


def _whereabouts(clusters: Sequence[Row], record: Record) -> str:
    """Name the clusters' series or regions. In an image, give the place of the first cluster."""
    first, names = clusters[0], [x for x in dict.fromkeys(map(part_name, clusters)) if x]
    if names and "x" not in first:
        return listing(names, 2)
    where = place(first, first, "is centred", position_name(record))
    return f"most strongly {where}" if len(clusters) > 1 else where


def _families(section: Section, test: TermTest, record: Record) -> Iterator[str]:
    """Give a test's results under each other correction."""
    assert record.permutation
    alpha, nodes = record.permutation.alpha, record.space.count_nodes

    def result(family: FamilyTest, significant: str) -> str:
        is_counted = bool(how_fitted(test)) and not family.tail_approximation
        text = f"the smallest p is {smallest_p(family, alpha)}{how_fitted(family)}"
        text += " without the tail approximation" * is_counted
        text += f", with {significant} at p ≤ {alpha}" * bool(family.n_significant)
        is_earlier = family.n_perm != test.n_perm
        text += f" (from an earlier run of {shuffles(family.n_perm, test)})" * is_earlier
        return f"{text}."

    if terms := test.across_terms:
        over, found = count(terms.size, "term"), nodes(terms.n_significant)
        yield f"After also correcting for testing {over}, {result(terms, found)}"
    for name, roi in (test.rois or {}).items():
        yield f"Within the ROI {name}, {result(roi, nodes(roi.n_significant))}"
    if regions := test.regions:
        names = listing((row["region"] for row in section.regions[: regions.n_significant]), 3)
        found = count(regions.n_significant, "region") + f" ({names})" * bool(names)
        yield f"Among the means of {count(regions.size, 'region')}, {result(regions, found)}"


def _description(section: Section, finder: ClusterFinder) -> Finding:
    """Say where an untested map is largest."""
    subject = f"The map of {section.term.label}"
    if section.flat_value is not None:
        return Finding(section, f"{subject} is flat", f", at {number(section.flat_value, 2)}.")
    if not section.clusters.rows:
        extremes = f"from {number(section.low, 2)} to {number(section.high, 2)}"
        return Finding(section, subject, f" runs {extremes}, and no small part of it stands out.")
    cluster, point = section.clusters.rows[0], _centre(finder, section.clusters.points[0])
    where = place(cluster, point, "is centred", position_name(finder.stored.record))
    size = f"{number(cluster['mean_effect'], 2)}{' on average' * (cluster['n_nodes'] > 1)}"
    return Finding(
        section, f"{subject} is {cluster['sign']}", f" {where}. Its value there is {size}."
    )
