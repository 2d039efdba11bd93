"""Permutation tests, added to a results folder."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.inference.noise import Noise
from gfmr_cli.inference.permutation import PermutationTest, run_test
from gfmr_cli.inference.validity import Scheme
from gfmr_cli.intake.blocks import NO_BLOCKS, blocks_column
from gfmr_cli.intake.plan import Plan
from gfmr_cli.options import DEFAULTS, Options, OptionValues
from gfmr_cli.results.names import FOUND, FOUND_BY, LOGP_FDR, LOGP_FWE
from gfmr_cli.results.record import PermutationEntry, Record, TermTest
from gfmr_cli.runtime.allowance import available_threads
from gfmr_cli.runtime.limits import in_bytes, require_memory
from gfmr_cli.runtime.progress import SILENT, Monitor, Recorder
from gfmr_cli.workflows.planning import n_folds
from gfmr_cli.workflows.questions import Asked, asked_of, method_of, scheme_of
from gfmr_cli.workflows.resampling import Analysis, Resampling

ALPHA = 0.05  # for summaries; the maps hold every p

# What a stored test means by saying nothing.
_UNSAID = {"side": DEFAULTS["side"], "blocks": NO_BLOCKS, "tfce_e": DEFAULTS["tfce_e"]}


def _check(plan: Plan, options: Options, record: Record | None) -> str:
    asked, threads = asked_of(plan, options, record, SILENT), options.threads or available_threads()
    own = max(
        method_of(options).memory_needed(x.hypothesis, plan.most_nodes, threads) for x in asked
    )
    needed = plan.memory_held(n_folds(options)) + own + 16 * len(asked) * plan.most_nodes
    require_memory(needed, "Testing", "Give a --mask, --downsample, or fewer --threads.")
    tests = []
    for one in asked:
        kind = "" if one.question.is_of_one_term else "F, "
        tests.append(f"{one.question.label} ({kind}{scheme_of(one, plan, options).moves})")
    return (
        f"Tests by {options.statistic}, each of {options.n_perm:,} rearrangements: "
        f"{listing(tests, 50)}.\nMemory for testing: about {in_bytes(needed)} at most."
    )


def _add(job: Resampling, monitor: Monitor) -> Record:
    options, plan, runner, tests = job.options, job.plan, job.runner, dict(job.record.tests)
    once = Recorder(monitor)  # What holds for every term is printed once.
    asked = asked_of(plan, options, job.record, once)
    record, method = job.record.with_notices("permute", once.notices), method_of(options)
    noise = Noise.of(runner.study, asked[0].hypothesis, runner.workers.threads)
    schemes = {x: scheme_of(x, plan, options, noise) for x in asked}
    for one, scheme in schemes.items():
        _require_same(job, one, scheme, monitor)
    maps = _stored_maps(job, [x for x in tests if x not in {y.question.label for y in asked}])
    for one, scheme in schemes.items():
        label, subject = one.question.label, _subject(job, one, scheme)
        run, stage = f"permute-{label}", f"Testing {label}"
        with job.checkpoints.open(run, options.n_perm, method.width, subject) as file:
            test = run_test(runner, file, one.hypothesis, scheme, method, options.n_perm, stage)
        tests[label] = _entry(job, one, scheme, test)
        maps[label] = _maps(tests[label], test, one.hypothesis.is_joint)
        recorder = Recorder(once)
        _notice(label, tests[label], one.hypothesis.adds_blocks, recorder)
        record = record.with_notices(run, recorder.notices)
    tested = [label for label in dict.fromkeys([*plan.labels, *tests]) if label in maps]
    entry = PermutationEntry(ALPHA, {x: tests[x] for x in tested}, job.own_options("Permutation"))
    stats = dict.fromkeys(
        stat for x in (*job.record.tests.values(), *tests.values()) for stat in x.stats
    )
    outdated = [plan.space.map_name(label, stat) for label in tests for stat in stats]
    files = _files(job, {label: maps[label] for label in tested})
    return job.results.add(files, replace(record, permutation=entry), outdated)


def _last_run(record: Record) -> OptionValues:
    return record.permutation.options if record.permutation else {}


def _subject(job: Resampling, asked: Asked, scheme: Scheme) -> dict[str, Any]:
    """What the replicates are of. Entries at their defaults are left out, as in older folders."""
    options, hypothesis = job.options, asked.hypothesis
    subject: dict[str, Any] = {
        "seed": options.seed,
        "statistic": options.statistic,
        "cluster_p": options.cluster_p if options.statistic == "cluster-mass" else None,
        "scheme": scheme.moves,
        "side": hypothesis.side,
        "blocks": blocks_column(job.plan, options.blocks) or NO_BLOCKS,
    }
    if options.statistic in ("tfce", "combined"):
        subject["tfce_e"] = options.tfce_e
    if hypothesis.blocks is not None:
        subject["levels"] = zlib.crc32(hypothesis.blocks.astype("<i4").tobytes())
    if not asked.question.is_of_one_term:
        subject["parts"] = list(asked.question.parts)
    if scheme.weighted:
        subject["weighted"] = True
    return {key: x for key, x in subject.items() if key not in _UNSAID or x != _UNSAID[key]}


def _require_same(job: Resampling, asked: Asked, scheme: Scheme, monitor: Monitor) -> None:
    label, tests = asked.question.label, job.record.tests
    stored = job.checkpoints.subject(f"permute-{label}")
    if stored is None and label not in tests:
        return
    was = _in_full(stored or asdict(tests[label]))
    now = _in_full(_subject(job, asked, scheme))
    changes = []
    if was["blocks"] == now["blocks"] and was.get("levels") not in (None, now.get("levels")):
        changes.append(f"the values of {now['blocks']} have changed")
    if scheme.weighted and not was.get("weighted"):  # Those replicates gave wrong p values.
        was["scheme"] = scheme.moves
    settings = {name: value for name, value in now.items() if name in DEFAULTS}
    job.require_same(settings, was, changes)
    if scheme.weighted and not was.get("weighted") and not job.options.force:
        monitor.notice(
            f"The stored test of {label} did not allow enough for its uneven noise, and is redone."
        )


def _in_full(subject: Mapping[str, Any]) -> dict[str, Any]:
    said = {name: value for name, value in subject.items() if value is not None}
    if parts := said.get("parts"):
        said["f_test"] = ",".join(parts)
    return _UNSAID | said


def _entry(job: Resampling, asked: Asked, scheme: Scheme, test: PermutationTest) -> TermTest:
    subject, question, hypothesis = _subject(job, asked, scheme), asked.question, asked.hypothesis
    found = {x: int(np.sum(p <= ALPHA)) for x, p in test.members.items()}
    return TermTest(
        seed=subject["seed"],
        statistic=subject["statistic"],
        cluster_p=subject["cluster_p"],
        scheme=scheme.moves,
        n_perm=job.options.n_perm,
        lam=test.lam,
        uneven_noise=scheme.uneven,
        smallest_p=float(test.p_fwe.min()),
        n_significant=int(np.count_nonzero(test.p_fwe <= ALPHA)),
        side=hypothesis.side,
        weighted=scheme.weighted,
        rearranged="residuals" if scheme.of_residuals else "regressor",
        blocks=subject.get("blocks"),
        tfce_e=job.options.tfce_e if "tfce" in found else None,
        name=None if question.is_of_one_term else question.name,
        parts=None if question.is_of_one_term else question.parts,
        df=(len(hypothesis.directions), len(job.plan.subjects) - len(job.plan.design.terms)),
        n_found_by=found or None,
        n_fdr=int(np.count_nonzero(test.p_fdr <= ALPHA)),
        fdr_by_ranks=test.fdr_by_ranks,
    )


def _maps(entry: TermTest, test: PermutationTest, is_joint: bool) -> dict[str, NDArray]:
    maps = {
        LOGP_FWE: np.log10(1 / test.p_fwe),
        LOGP_FDR: np.log10(1 / np.maximum(test.p_fdr, np.finfo(float).tiny)),
        entry.letter: test.ordinary**2 if entry.parts and not is_joint else test.ordinary,
    }
    if test.members:
        codes = sum(FOUND_BY[member] * (p <= ALPHA) for member, p in test.members.items())
        maps[FOUND] = codes * (1 if entry.parts else np.sign(test.statistic))
    return {stat: x.astype(int if stat == FOUND else np.float32) for stat, x in maps.items()}


def _notice(label: str, test: TermTest, adds_blocks: bool, monitor: Monitor) -> None:
    noisier = f"The subjects who weigh most on {label} are noisier than the others."
    if test.weighted:
        monitor.notice(f"{noisier} Its test weighs each subject by their noise, to allow for that.")
    elif test.uneven_noise:
        monitor.status(f"{noisier} Its test flips signs, which allows for that.")
    if adds_blocks:
        monitor.notice(
            f"The tests adjust for {test.blocks}, but the fitted maps and the t maps do not. To "
            f"have them agree, fit with C({test.blocks}) among the --confounds."
        )
    if (test.n_perm + 1) * ALPHA < 1:
        monitor.notice(f"With --n-perm {test.n_perm}, no p can reach {ALPHA}.")


def _stored_maps(job: Resampling, labels: list[str]) -> dict[str, dict[str, NDArray]]:
    """Earlier tests' maps. They are written again, since curves keep all terms in one table."""
    space, folder = job.plan.space, job.results.path
    maps = defaultdict[str, dict[str, NDArray]](dict)
    for label in labels:
        for stat in job.record.tests[label].stats:
            with suppress(InputError):
                values = space.read_map(folder, label, stat)[job.reading.inside]
                maps[label][stat] = values.astype(int) if stat == FOUND else values
    # A test whose p map is lost is forgotten; its checkpoint restores it.
    return {label: by_stat for label, by_stat in maps.items() if LOGP_FWE in by_stat}


def _files(job: Resampling, maps: dict[str, dict[str, NDArray]]) -> Iterator[tuple[str, bytes]]:
    for stat in dict.fromkeys(stat for by_stat in maps.values() for stat in by_stat):
        by_label = {label: by_stat[stat] for label, by_stat in maps.items() if stat in by_stat}
        yield from job.plan.space.map_files(job.reading.inside, by_label, stat)


PERMUTE = Analysis(_check, _add, _last_run)
