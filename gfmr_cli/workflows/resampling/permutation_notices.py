"""What a user is told about how a term was tested."""

from collections.abc import Mapping

from gfmr_cli.design.names import quote
from gfmr_cli.errors import count, listing
from gfmr_cli.inference.permutation.blocks import n_subjects_in_design
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.intake.plan import Plan
from gfmr_cli.results.names import TESTED
from gfmr_cli.results.record import TermTest
from gfmr_cli.runtime.limits import MAX_LEVELS
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows.resampling.analysis import Resampling
from gfmr_cli.workflows.resampling.permutation_specs import PermutationSpec


def notice_scheme(plan: Plan, spec: PermutationSpec, scheme: Scheme, monitor: Monitor) -> None:
    """Say where the images changed the way of shuffling, and where it may not be valid."""
    label = spec.terms.label
    unequal = f"Residual variance is larger in the scans with most leverage on {label}, so its test"
    if scheme.weighted:
        monitor.notice(f"{unequal} uses weighted least squares.")
    elif scheme.unequal_variances and plan.random and not scheme.is_sparse:
        monitor.notice(
            f"{unequal} may give p values that are somewhat too small. The mixed model assumes one "
            "residual variance for all scans, and sign flips allow for unequal variances only when "
            "there are many subjects. If some groups of scans are noisier than others, name their "
            "column with --variance-groups."
        )
    elif scheme.unequal_variances and plan.layers and not scheme.is_sparse:
        monitor.notice(
            f"{unequal} may give p values that are too small. If some groups of scans are noisier "
            "than others, name their column with --variance-groups."
        )
    elif scheme.unequal_variances and not scheme.is_sparse:
        monitor.status(f"{unequal} uses sign flips, which allow for unequal variances.")
    if scheme.is_sparse and scheme.kind == "flip" and not spec.hypothesis.involves_mean:
        monitor.notice(
            f"The test of {label} flips signs, which needs symmetric errors. These images are "
            "mostly at their lowest value, as lesion masks are, so their errors are skewed and the "
            "p values may be too small. If each subject has only one scan, --scheme permute is "
            "valid."
        )
    if scheme.flips_blocks:
        monitor.notice(
            f"The scans within each block of {spec.blocks} look like one subject's repeated scans, "
            "so the test flips the signs of whole blocks. If the scans are of separate subjects, "
            "--scheme permute is valid too."
        )
    elif scheme.cannot_flip_blocks:
        monitor.notice(
            f"The scans within each block of {spec.blocks} look like one subject's repeated scans, "
            f"but whole blocks cannot be flipped for {label}: {scheme.cannot_flip_blocks}. Unless "
            f"the scans are of separate subjects, the p values of {label} may be far too small."
        )
    elif scheme.has_visits and scheme.kind == "permute":
        monitor.notice(
            f"--scheme permute exchanges repeated scans within each block of {spec.blocks}. If "
            "subjects differ in their slopes, or if there is serial correlation, these p values "
            "are far too small. --scheme flip allows for both."
        )
    if spec.hypothesis.adds_blocks:
        is_column = plan.table and spec.blocks in plan.table.names
        term = f"C({quote(spec.blocks or '')})" if is_column else "a column of those blocks"
        advice = f" To adjust the maps too, fit with {term} among the --confounds."
        is_allowed = len(spec.hypothesis.Z.means or ()) <= MAX_LEVELS
        monitor.notice(
            f"The tests adjust for {spec.blocks}, but the fitted maps do not.{advice * is_allowed}"
        )


def notice_subjects_in_design(job: Resampling, spec: PermutationSpec, monitor: Monitor) -> None:
    """Warn of a design that has a mean for each subject, where nothing else names the subjects."""
    study = job.runner.study
    if job.options.groups or spec.blocks or study.n_groups < len(study.groups):
        return
    if n := n_subjects_in_design(study.unweighted, spec.hypothesis, job.plan.design.X):
        advice = "If so, name the column of subjects with --groups. Otherwise, give --groups none."
        if job.plan.design.is_given:
            advice = "If so, save each row's subject number as the .grp file beside the design."
        monitor.notice(
            f"The design has a mean for each of {n:,} sets of scans. The effect of "
            f"{spec.terms.label} varies between these sets, as it would between subjects. If they "
            "are subjects, the p values may be far too small, because the test treats all scans as "
            f"independent. {advice}"
        )


def explain_tests(tests: Mapping[str, TermTest], monitor: Monitor) -> None:
    """Say once which tests were stratified, and which did not start from the ordinary t or F."""
    if stratified := [label for label, test in tests.items() if test.stratified]:
        monitor.status(
            "The images are sparse, as lesion masks are, and the confounds predict each scan's "
            f"lesion load. So for {listing(stratified)}, scans are permuted only among those of "
            "similar predicted load."
        )
    for t, letter in {x.tested_t: x.letter for x in tests.values() if x.tested_t}.items():
        labels = listing(label for label, test in tests.items() if test.tested_t == t)
        monitor.status(
            f"The test of {labels} starts from the {t}. So its p values need not agree with the "
            f"ordinary {letter} in the stat-{letter} map. They follow the final test statistic, "
            f"which is in the stat-{TESTED} map."
        )


def notice_untested(label: str, n_nodes: int, monitor: Monitor) -> None:
    if n_nodes:
        monitor.notice(
            f"The test of {label} leaves out {count(n_nodes, 'node')}. So many values are missing "
            "there that one subject or group holds most of the information, and sign flips would "
            "not be valid."
        )


def notice_one_exponent(tfce_e: object, monitor: Monitor) -> None:
    """Warn of the surfaces' usual exponent of TFCE on a subcortex, whose clusters are larger."""
    if isinstance(tfce_e, float) and tfce_e > 0.75:
        monitor.notice(
            f"--tfce-e {tfce_e:g} also applies to the subcortex, whose large clusters then "
            "dominate the null distribution and reduce the power on the surfaces. Give --tfce-e "
            f"{tfce_e:g},0.5 to use separate exponents for the surfaces and the subcortex."
        )
