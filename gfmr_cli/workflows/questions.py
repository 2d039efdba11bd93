"""The tests that a run of permute is asked for, checked as far as the plan allows."""

from __future__ import annotations

from dataclasses import dataclass

from gfmr_cli.design.joint import Question, Questions
from gfmr_cli.errors import Findings, InputError, listing
from gfmr_cli.inference.hypothesis import Hypothesis, SameWithinBlocks
from gfmr_cli.inference.noise import Noise
from gfmr_cli.inference.permutation import Method
from gfmr_cli.inference.validity import Scheme, choose_scheme
from gfmr_cli.intake.blocks import blocks_column, read_blocks
from gfmr_cli.intake.plan import Plan
from gfmr_cli.options import Options
from gfmr_cli.results.record import Record
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows.settings import recipe


@dataclass(frozen=True, eq=False)
class Asked:
    question: Question
    hypothesis: Hypothesis


def method_of(options: Options) -> Method:
    return Method(options.statistic, recipe(options).fixed_lam, options.cluster_p, options.tfce_e)


def scheme_of(asked: Asked, plan: Plan, options: Options, noise: Noise | None = None) -> Scheme:
    is_enhanced = method_of(options).is_enhanced
    return choose_scheme(
        asked.hypothesis, plan.covariates.groups, options.scheme, is_enhanced, noise
    )


def asked_of(plan: Plan, options: Options, record: Record | None, monitor: Monitor) -> list[Asked]:
    """Without --term: every term of interest, and the joint tests that the folder holds."""
    findings, column = Findings(), blocks_column(plan, options.blocks)
    blocks = read_blocks(plan, column, monitor) if column else None
    named, usual = _questions(plan, options, record, findings)
    questions = {question.label: question for question in (*usual, *named)}.values()
    has_sign = any(question.is_of_one_term for question in questions)
    asked, skipped = [], list[SameWithinBlocks]()
    for question in questions:
        weights = plan.weights[[plan.labels.index(part) for part in question.parts]]
        keeps_side = question.is_of_one_term or (len(weights) > 1 and not has_sign)
        side = options.side if keeps_side else "both"
        with findings.collect():
            try:
                hypothesis = Hypothesis.of(question.label, plan.design.basis, weights, side, blocks)
            except SameWithinBlocks as error:
                if question in named:
                    raise
                skipped.append(error)
                continue
            asked.append(Asked(question, hypothesis))
            scheme_of(asked[-1], plan, options)
    for reason in () if asked else skipped:
        findings.add(str(reason))
    findings.raise_any()
    if not asked:
        raise InputError("There is no term to test. Name one with --term.")
    tested = [x.question for x in asked]
    if left := [x.label for x in questions if x not in tested]:
        monitor.notice(f"Not tested, since they differ only between blocks: {listing(left, 12)}.")
    if unsigned := [x.question.label for x in asked if x.hypothesis.side != options.side]:
        monitor.notice(f"An F test has no sign, so --side does not apply to {listing(unsigned)}.")
    return asked


def _questions(
    plan: Plan, options: Options, record: Record | None, findings: Findings
) -> tuple[list[Question], list[Question]]:
    """Those that the options name, and those that are tested by default."""
    tests = record.tests if record else {}
    earlier = [Question(x.name or label, label, x.parts) for label, x in tests.items() if x.parts]
    questions = Questions(plan.terms, plan.design.factors, plan.space.reserved_labels, earlier)
    named = []
    for find, texts in (questions.join, options.f_test), (questions.find, options.term):
        for text in texts:
            with findings.collect():
                named.append(find(text))
    usual = [x.label for x in plan.terms if x.is_of_interest] + [x.label for x in earlier]
    return named, [] if options.term else list(map(questions.find, usual))
