"""A test's checkpoint key, and whether a stored test is the one that is asked for."""

import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from gfmr_cli.errors import InputError
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.whitening import SHUFFLING_KEY
from gfmr_cli.intake.blocks import NO_BLOCKS
from gfmr_cli.options import DEFAULTS
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.workflows.resampling.analysis import Resampling
from gfmr_cli.workflows.resampling.permutation_specs import (
    PermutationSpec,
    choose_schemes,
    permutation_specs,
    statistic_of,
)


def checkpoint_key(job: Resampling, spec: PermutationSpec, scheme: Scheme) -> dict[str, Any]:
    """Return all that decides a test's replicates, beside the fit's inputs."""
    statistic, blocks = statistic_of(job.options), spec.hypothesis.blocks
    settings = {
        "seed": job.options.seed,
        "statistic": statistic.name,
        "cluster_p": statistic.used("cluster_p"),
        "tfce_e": statistic.used("tfce_e"),
        "scheme": scheme.kind,
        "weighted": scheme.weighted,
        "side": spec.hypothesis.side,
        "blocks": spec.blocks or NO_BLOCKS,
        "levels": None if blocks is None else zlib.crc32(blocks.astype("<i4").tobytes()),
        "parts": None if spec.terms.is_single_term else spec.terms.parts,
    }
    # Checkpoints of 0.2.0 lack these entries, so they are left out where they do not apply.
    later = {"flips_blocks": scheme.flips_blocks, "stratified": scheme.strata is not None}
    settings |= {name: True for name, applies in later.items() if applies}
    return job.key(settings, shuffling=SHUFFLING_KEY, statistic=statistic.key())


def require_same_test(
    job: Resampling, spec: PermutationSpec, scheme: Scheme, monitor: Monitor
) -> None:
    """Refuse to replace a stored test of these terms by another, unless it was wrong."""
    label, tests = spec.terms.label, job.record.tests
    if not (stored := job.checkpoints.key(f"permute-{label}")) and label not in tests:
        return
    was = _as_options(stored or asdict(tests[label]))
    now, changes = _as_options(checkpoint_key(job, spec, scheme)), []
    if was["blocks"] == now["blocks"] and was.get("levels") not in (None, now.get("levels")):
        changes.append(f"the values of {now['blocks']} have changed")
    if fault := _fault(was, job, spec, scheme):  # It gave wrong p values.
        shuffling = "scheme", "weighted", "flips_blocks", "stratified"
        blocks = ("blocks", "levels") if _dropped_grp(was, job, spec) else ()
        was |= {name: now.get(name) for name in (*shuffling, *blocks)}
    try:
        job.require_same(now, was, changes)
    except InputError as error:
        hint = (
            ""
            if job.options.term
            else " To keep the stored test, use --term to name only the other terms."
        )
        if job.options.across_terms:
            hint = (
                " --across-terms needs the same settings for all the tests in the folder. To let "
                "them differ, give --no-across-terms."
            )
        raise InputError(f"For {label}, {error}{hint}") from None
    if fault and not job.options.force:
        monitor.notice(f"The stored test of {label} {fault}, and is redone.")


def notice_if_invalid(job: Resampling, label: str, monitor: Monitor) -> None:
    """Warn of an earlier release's test that this run leaves in the folder, if it is not valid."""
    if (test := job.record.tests[label]).tested:  # Its shuffling was chosen by today's rules.
        return
    blocks = test.blocks or (job.options.blocks and NO_BLOCKS)
    options = replace(job.options, term=(label,), f_test=(), f_test_file=None, blocks=blocks)
    job = replace(job, options=replace(options, scheme="auto", statistic=test.statistic))
    try:
        spec, *_ = permutation_specs(
            job.plan, job.runner.study.basis, job.options, job.record, SILENT
        )
    except InputError as error:
        monitor.notice(
            f"The folder keeps an earlier test of {label}, whose p values may be too small. This "
            f"version of gfmr would refuse that test: {str(error).splitlines()[0]}"
        )
        return
    if fault := _fault(_as_options(asdict(test)), job, spec, choose_schemes(job, [spec])[spec]):
        monitor.notice(
            f"The stored test of {label} {fault}, so its p values may be too small. To redo it, "
            f"run gfmr permute with --term {label} --scheme auto."
        )


def _fault(
    was: Mapping[str, Any], job: Resampling, spec: PermutationSpec, scheme: Scheme
) -> str | None:
    """Say why a stored test is not valid for these images, if it is not."""
    is_auto = job.options.scheme == "auto"
    if _dropped_grp(was, job, spec):
        return "ignored the blocks of the design's .grp file"
    if scheme.flips_blocks and not was.get("flips_blocks") and (is_auto or was["scheme"] == "flip"):
        return "treated a subject's repeated scans as exchangeable"
    if is_auto and scheme.has_visits and (was["scheme"], scheme.kind) == ("permute", "flip"):
        return "permuted a subject's repeated scans, which are not exchangeable"
    if is_auto and scheme.is_sparse and (was["scheme"], scheme.kind) == ("flip", "permute"):
        return "flipped signs, which is not valid for lesion masks"
    if scheme.strata is not None and not was.get("stratified"):
        return "permuted scans that differ in lesion load"
    if scheme.weighted and not was.get("weighted"):
        return "did not allow enough for unequal variances"
    return None


def _dropped_grp(was: Mapping[str, Any], job: Resampling, spec: PermutationSpec) -> bool:
    """Return whether a .grp file that is now used unasked was not used by the stored test."""
    return bool(spec.blocks and not job.options.blocks and was["blocks"] == NO_BLOCKS)


def _as_options(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Return a key or a `TermTest` with the names and defaults of the options."""
    given = {name: value for name, value in entries.items() if value is not None}
    if parts := given.get("parts"):
        given["f_test"] = ",".join(parts)
    if isinstance(given.get("tfce_e"), tuple):  # as JSON has it
        given["tfce_e"] = list(given["tfce_e"])
    return {"side": DEFAULTS["side"], "blocks": NO_BLOCKS} | given
