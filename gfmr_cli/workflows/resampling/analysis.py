"""What the commands that add to a fit share: the fit that they add to, with its images at hand."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.inference.checkpoint import as_stored
from gfmr_cli.inference.runner import Runner, require_inference
from gfmr_cli.intake.loading.study import LoadedStudy
from gfmr_cli.intake.plan import Plan
from gfmr_cli.options import SPECS, Options, OptionValues
from gfmr_cli.results.checkpoints import Checkpoints
from gfmr_cli.results.folder import ResultsFolder
from gfmr_cli.results.record import Record
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows import resuming
from gfmr_cli.workflows.fit import Completed, checked_plan, fit_and_write, open_run
from gfmr_cli.workflows.planning import read_planned
from gfmr_cli.workflows.settings import fit_spec, to_record
from gfmr_cli.workflows.term_maps import add_contrasts

_INTERRUPTED = "The resamples that were finished are kept. To resume, repeat the command."


@dataclass(frozen=True, eq=False)
class Resampling:
    """A fit that is on disk, with its images at hand."""

    options: Options
    results: ResultsFolder
    plan: Plan
    loaded: LoadedStudy
    record: Record
    runner: Runner

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.results.path, self.record.inputs)

    def key(self, settings: Mapping[str, Any], **algorithm: Any) -> dict[str, Any]:
        """Return a checkpoint's key, from its settings and the keys of its algorithm's parts."""
        node_model = fit_spec(self.options).extended(self.plan.extensions).node_model.key()
        return as_stored({**settings, "algorithm": {"node_model": node_model, **algorithm}})

    def require_same(
        self, key: Mapping[str, Any], earlier: Mapping[str, Any], more: Sequence[str] = ()
    ) -> None:
        """Refuse to discard what was made with other options or algorithms, or `more` changes.

        `earlier` is the stored key; or, if no checkpoint is left, the options in the record.
        """
        changes = [*resuming.differences(earlier, {x: key[x] for x in key if x in SPECS}), *more]
        if "format" in earlier and any(earlier.get(x) != key[x] for x in key):
            changes = changes or ["this version of gfmr would compute them differently"]
        if changes and not self.options.force:
            raise InputError(
                f"{self.options.out} already holds a run with other settings: "
                f"{listing(changes)}.\n"
                "Add --force to replace that run, or choose another --out."
            )

    def own_options(self, section: str) -> OptionValues:
        names = [name for name, spec in SPECS.items() if spec.section == section]
        return to_record(self.options, [*names, "seed"])


@dataclass(frozen=True)
class Analysis:
    """An analysis that is added to a fit: the bootstrap, permutation tests, or contrasts."""

    check: Callable[[Plan, Options, Record | None], str]  # what will be done, or a refusal
    add: Callable[[Resampling, Monitor], Record]  # does it, and stores it
    last_run: Callable[[Record], OptionValues]  # its own options, if it has run before
    resamples: bool = True  # It needs the images, and an estimator that supports inference.
    # Refuses what does not suit the fitted nodes, before a new fit can replace anything.
    check_mask: Callable[[Plan, Options, NDArray], object] = lambda plan, options, inside: None

    def run(self, options: Options, monitor: Monitor) -> Completed:
        """Read the images, fit them unless the folder holds that very fit, and add to it."""
        self._check_estimator(options)
        with open_run(options, monitor) as run:
            record = earlier = resuming.earlier_record(run.results, options.force)
            if record and not options.scheduler and (address := record.options.get("scheduler")):
                monitor.notice(
                    f"The stored fit names the scheduler {address}. Nothing is sent there unless "
                    "you add --scheduler."
                )
            recorded = resuming.recorded_roles(record, options)
            plan, extras = checked_plan(options, run.results, run.recorder, recorded)
            record = resuming.if_same_model(record, plan, options)
            self.check(plan, options, record)
            keep_images = self.resamples or fit_spec(options).estimator.needs_images
            loaded = read_planned(plan, options, run.workers, run.recorder, keep_images)
            record = resuming.if_same_inputs(record, plan, loaded, options)
            self.check_mask(plan, options, loaded.inside)
            if record:
                record = resuming.with_current_paths(record, plan, options)
                record = record.with_notices("inputs", run.recorder.notices)
                record = add_contrasts(run.results, record, plan, loaded, options, monitor)
            else:
                record = fit_and_write(run, plan, loaded)
            runner = Runner(loaded.study, options.seed, run.workers, monitor)
            job = Resampling(options, run.results, plan, loaded, record, runner)
            try:
                record = run.add_report(plan, self.add(job, monitor), extras)
            except KeyboardInterrupt:
                monitor.notice(_INTERRUPTED)
                raise
            return Completed(record, was_up_to_date=record == earlier and not options.force)

    def dry_run(self, record: Record | None, plan: Plan, options: Options) -> str:
        """Make the checks of `run` that need no images, and say what would be done."""
        self._check_estimator(options)
        return self.check(plan, options, resuming.if_same_model(record, plan, options))

    def _check_estimator(self, options: Options) -> None:
        if self.resamples:
            require_inference(fit_spec(options).estimator)
