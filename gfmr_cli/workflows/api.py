"""The commands, as Python functions from files or objects to maps."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gfmr_cli.errors import InputError, listing, nearest, warn_unconverged
from gfmr_cli.options import Options, all_checked, checked
from gfmr_cli.report.plot.options import PLOT_SPECS, PlotOptions
from gfmr_cli.results import earlier_report
from gfmr_cli.results.folder import ResultsFolder
from gfmr_cli.results.identity import is_same_fit
from gfmr_cli.results.names import CLUSTERS, RECORD, SIGNIFICANT, tail_name
from gfmr_cli.results.record import Record
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.runtime.progress import Monitor, NoticeRecorder, PrintedNotices
from gfmr_cli.spaces.base import COUNT, MASK, MEAN, Space
from gfmr_cli.workflows.config import with_config
from gfmr_cli.workflows.dry_run import describe_plan
from gfmr_cli.workflows.fit import Completed, run_fit
from gfmr_cli.workflows.objects.saving import as_files
from gfmr_cli.workflows.reporting.json_output import NOT_CONVERGED, JsonOutput, RunStatus
from gfmr_cli.workflows.reporting.report import ReportError, run_report
from gfmr_cli.workflows.resampling.analysis import Analysis
from gfmr_cli.workflows.resampling.bootstrap import BOOTSTRAP
from gfmr_cli.workflows.resampling.contrasts import as_addition
from gfmr_cli.workflows.resampling.permute import PERMUTE
from gfmr_cli.workflows.resuming import resolve_options

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit(**options: Any) -> Result:
    """Fit a study, write its results folder, and return the `Result` that reads that folder.

    This is `gfmr fit` as a function. Wherever the command takes the path of a table or an image,
    the function also takes a DataFrame or a nibabel image. Such objects are saved in the folder's
    `inputs` subfolder, so that intervals and tests can be added later. A list of images that were
    made in memory is paired with the table's rows by order. Notices are printed to stderr.

    If only `out` and `contrast` are given, nothing is fitted again: the contrasts are added to the
    fit that is already in `out`. If `out` already holds the very fit that is asked for, that fit is
    returned. Any other fit there is replaced only with `force=True`.

    Parameters
    ----------
    **options
        The options of `gfmr fit`, with underscores for hyphens: `min_coverage=0.8` means
        `--min-coverage 0.8`. Give a list for an option that can be repeated. Most studies need
        `images` (a glob, or one path or image per scan), `covariates` (a table with one row per
        scan), `formula` (the terms to map) and `out` (the results folder).

    Returns
    -------
    Result
        The fit in the folder that was written. Its `map` method loads the coefficient maps.

    Raises
    ------
    InputError
        If a file, a table or an option cannot be used. The message names the cause.
    OSError
        If the report could not be drawn, for example because the disk is full. If the message says
        that the results are saved, `load` can open them.

    Warns
    -----
    ConvergenceWarning
        If the solver reached `max_iter` iterations before it converged.

    References
    ----------
    Liu, Yan, Merikangas and Shou (2020). Graph-Fused Multivariate Regression via Total Variation
    Regularization. arXiv:2001.04968.
    """
    if options.get("dry_run"):
        raise InputError("A dry run has no result. Call gfmr_cli.plan(...) to see the plan.")
    failure = None
    with as_files(with_config(options)) as given:
        try:
            values = all_checked(given)
            out = Options(**values).out
            if addition := as_addition(values):
                record = _run(addition.run, resolve_options(values, addition.last_run), "fit")
            else:
                record = _run(run_fit, Options(**values), "fit")
        except ReportError as error:
            record, failure = error.record, error
    if not record.converged:
        warn_unconverged(record.iterations, record.error_bound, record.settings.tol)
    if failure:
        raise failure
    return Result(out)


def _run(run: Callable[[Options, Monitor], Completed], options: Options, command: str) -> Record:
    """Run a command's work, and print its object if `json` is set."""
    recorder = NoticeRecorder(PrintedNotices())
    completed = run(options, recorder)
    if options.json:
        status = RunStatus.UP_TO_DATE if completed.was_up_to_date else RunStatus.DONE
        output = JsonOutput(command=command, status=status, notices=recorder.notices)
        if not completed.record.converged:
            output.status, output.exit_status = RunStatus.NOT_CONVERGED, NOT_CONVERGED
        output.add_results(options.out, completed.record)
        print(output.text())
    return completed.record


def plan(**options: Any) -> str:
    """Check a study's inputs, and return a description of what `fit` would do with them.

    This is `gfmr fit --dry-run` as a function. Nothing is fitted or written.

    Parameters
    ----------
    **options
        The same options as for `fit`.

    Returns
    -------
    str
        The plan, ready to print. It gives the role of each column of the table, the pairing of
        scans with rows, and the terms of the design.

    Raises
    ------
    InputError
        If a file, a table or an option cannot be used. The message names the cause.
    """
    with as_files(with_config(options), keep=False) as given:
        return describe_plan(Options(**all_checked(given)), PrintedNotices())


def load(path: str | os.PathLike[str]) -> Result:
    """Open an existing results folder, and return its `Result`.

    Parameters
    ----------
    path : str or path-like
        A folder that `fit` or `gfmr fit` wrote, in this release or an earlier one. It may be
        read-only, and the study's images and tables are not needed.

    Returns
    -------
    Result
        The fit in that folder, with any intervals and tests that were added to it.

    Raises
    ------
    InputError
        If the folder has no `fit.json`, or if that file is damaged.
    """
    return Result(checked("out", path, "The folder"))


def plot(folder: str | os.PathLike[str] | Result, **options: Any) -> Figure:
    """Draw a figure for a journal from a results folder, and return the matplotlib figure.

    This is `gfmr plot` as a function.

    Parameters
    ----------
    folder : str, path-like or Result
        The results folder of a fit.
    **options
        The options of `gfmr plot`, with underscores for hyphens, such as `term`, `map`, `view`,
        `cuts` and `threshold`. If `out` is given, the figure is also saved to that file.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. It is not managed by pyplot, so it need not be closed. Its `savefig` method
        keeps labels as editable text in SVG and PDF files.

    Raises
    ------
    InputError
        If the folder has no such term or map, or if an option cannot be used.
    """
    return (folder if isinstance(folder, Result) else load(folder)).plot(**options)


class Result:
    """A fit in its results folder, with methods that load its maps and add intervals and tests.

    Get a `Result` from `fit` or `load`. It reads each map from the folder when you ask for it, so
    it also sees intervals and tests that were added after it was opened.

    If a different fit has since been written to the same folder, the methods raise `InputError`,
    and the attributes still describe the original fit.

    Parameters
    ----------
    path : Path
        The results folder.

    Attributes
    ----------
    path : Path
        The results folder, as an absolute path.
    record : Record
        The contents of the folder's `fit.json`. Each key of that file is an attribute, such as
        `record.formula` or `record.converged`.
    labels : list of str
        The labels of the terms, contrasts and F tests. A label is the form of a name that appears
        in file names, such as `groupPatient` for the term `group[T.patient]`.
    lam : float
        The penalty weight λ that was used.
    notices : tuple of str
        The notices about the study that were printed during the fit and the later steps.
    """

    _record_digest = b""  # of fit.json, when it was last found to describe this fit

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.abspath(path))
        self._adopt(self._stored_record())

    def _stored_record(self) -> Record:
        if (record := ResultsFolder(self.path).record()) is None:
            raise InputError(f"{self.path} holds no {RECORD}. Give a fit's results folder.")
        return record

    def _adopt(self, record: Record) -> None:
        self.record, self._space = record, StoredResults(self.path, record).space
        self._record_digest = b""

    def _refresh(self) -> None:
        """Take in what was added to this fit, or refuse if the folder now holds another."""
        try:
            digest = hashlib.sha256((self.path / RECORD).read_bytes()).digest()
        except FileNotFoundError:
            raise InputError(
                f"{self.path} no longer holds a {RECORD}, so this result cannot be read.\n"
                "If the folder was moved, open it with gfmr_cli.load(folder)."
            ) from None
        if digest == self._record_digest:  # The record of a large study is slow to parse.
            return
        if not is_same_fit(self.record, record := self._stored_record()):
            raise InputError(
                f"Another fit has replaced this one in {self.path}, so this fit's maps are gone.\n"
                "Open the new fit with gfmr_cli.load(result.path). To keep two fits, give each a "
                "different out= folder."
            )
        self.record, self._record_digest = record, digest

    @contextmanager
    def _own_fit(self) -> Iterator[None]:
        """Check the folder before it is used, and after, since another run may be writing to it."""
        self._refresh()
        try:
            yield
        finally:
            self._refresh()

    @cached_property
    def _space(self) -> Space:
        return StoredResults(self.path, self.record).space

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "record": self.record}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.path, self.record = state["path"], state["record"]

    def __repr__(self) -> str:
        nodes = self.record.space.count_nodes(self.record.n_nodes)
        return (
            f"<gfmr Result in {self.path}: {self.record.sample}, {nodes}; {listing(self.labels)}>"
        )

    @property
    def labels(self) -> list[str]:
        """The labels of the terms, contrasts and F tests, as `map` takes them."""
        return [term.label for term in (*self.record.mapped_terms, *self.record.f_tests)]

    @property
    def lam(self) -> float:
        """The penalty weight λ that was used."""
        return self.record.lam

    @property
    def notices(self) -> tuple[str, ...]:
        """The notices about the study that were printed during the fit and the later steps."""
        return self.record.notices

    def map(self, term: str, stat: str = "effect") -> Any:
        """Load and return one map, such as a term's coefficients or its p values.

        Parameters
        ----------
        term : str
            The label or the name of a term, a contrast or an F test. See `labels`.
        stat : str, default="effect"
            Which of the term's maps to load. The default is the coefficient map. Others include
            "se" (standard errors), "logpfwe" (−log10 of the FWE-corrected p), "d" (Cohen's d) and
            "tail5" (the largest 5% of the coefficients). For a test within a region of interest
            named insula, use "roi-insula_logpfwe".

        Returns
        -------
        nibabel image, dict, DataFrame or ndarray
            The map, in the same form as the scans. Volumes, surfaces and CIFTI files give a nibabel
            image, except that FreeSurfer's curv format gives an array. Two hemispheres give a
            dictionary with the keys "L" and "R". Curves and regions give a DataFrame.

        Raises
        ------
        InputError
            If the fit has no such term, or the term has no such map.

        Notes
        -----
        Maps of variance components belong to no term, and have labels of their own to give as
        `term`. For a mixed model, `record.mixed.maps` lists the (label, stat) pairs of the
        "varcomp", "corr", "icc" and "convergence" maps. For a weighted fit, `record.components`
        lists the maps of the variance groups, or that of τ², which is `map("tau2", "varcomp")`.
        """
        with self._own_fit():
            return self._map(term, stat)

    def _map(self, term: str, stat: str) -> Any:
        terms = (*self.record.mapped_terms, *self.record.f_tests)
        of_model = [(x.label, x.stat) for x in self.record.components]
        of_model += self.record.mixed.maps if self.record.mixed else []
        if (term, stat) in of_model:
            return self._space.load_map(self.path, term, stat)
        if known := [label for label, x in of_model if x == stat]:
            raise InputError(
                f"There is no map '{stat}' of {term}. That map exists for {listing(known)}."
            )
        labels = {x.name: x.label for x in terms} | {x.label: x.label for x in terms}
        if term not in labels:
            raise InputError(f"There is no term '{term}'. {nearest(term, self.labels)}")
        stats = self._stats(labels[term])
        if stat not in stats:
            raise InputError(
                f"There is no map '{stat}' of {term}. Its maps are: {listing(stats, 20)}.\n"
                "bootstrap() adds intervals, permute() adds tests, and report() adds clusters."
            )
        return self._space.load_map(self.path, labels[term], *stats[stat])

    def _stats(self, label: str) -> dict[str, tuple[str, str]]:
        """Return the names of a term's maps that have files, each with its stat and tail."""
        record, test = self.record, self.record.tests.get(label)
        names = ["effect", "tails", "variance", "dof"]
        names *= not (test and test.parts)
        tails = map(tail_name, record.settings.tails if names else ())
        stats = {x: (x, "") for x in (*names, *record.added_stats(label))}
        stats |= {x: ("effect", x) for x in tails}
        if not earlier_report.notice(record):
            stats |= {CLUSTERS: (CLUSTERS, "")} if names else {}
            stats |= {f"{CLUSTERS}_{SIGNIFICANT}": (CLUSTERS, SIGNIFICANT)} if test else {}
        return {x: y for x, y in stats.items() if self._has(self._space.map_name(label, *y))}

    def _has(self, name: str) -> bool:
        return all((self.path / x).is_file() for x in self._space.file_names(name))

    def mask(self) -> Any:
        """Load and return the mask of the nodes (voxels, vertices or points) that were fitted.

        Returns
        -------
        nibabel image, dict, DataFrame or ndarray
            The mask, in the same form as `map` returns.
        """
        return self._base(MASK)

    def mean(self) -> Any:
        """Load and return the mean of the scans.

        Returns
        -------
        nibabel image, dict, DataFrame or ndarray
            The mean at each node, in the same form as `map` returns.
        """
        return self._base(MEAN)

    def count(self) -> Any:
        """Load and return the number of scans that have a value at each node.

        Returns
        -------
        nibabel image, dict, DataFrame or ndarray
            The counts, in the same form as `map` returns.

        Raises
        ------
        InputError
            If the folder has no such map. A fit writes it when `min_coverage` is given.
        """
        return self._base(COUNT)

    def _base(self, stem: str) -> Any:
        with self._own_fit():
            if not self._has(name := stem + self._space.suffix):
                raise InputError(f"{self.path} has no {stem} map.")
            return self._space.load_named(self.path, name)

    def bootstrap(self, **options: Any) -> Result:
        """Add bootstrap confidence intervals to the results folder, and return this result.

        This is `gfmr bootstrap` as a method. It reads the study's inputs again.

        Parameters
        ----------
        **options
            The options of `gfmr bootstrap`, with underscores for hyphens, such as `n_boot` (the
            number of resamples), `level` and `interval`.

        Returns
        -------
        Result
            This result. Its `map` method can now load "cilower" and "ciupper" (the confidence
            limits), "se", and the limits of the effect sizes, such as "rlower".
        """
        return self._add(BOOTSTRAP, "bootstrap", options)

    def permute(self, **options: Any) -> Result:
        """Add permutation tests to the results folder, and return this result.

        This is `gfmr permute` as a method. It reads the study's inputs again.

        Parameters
        ----------
        **options
            The options of `gfmr permute`, with underscores for hyphens, such as `term`, `n_perm`
            and `statistic`. `roi` may be a dictionary from the name of each region of interest to
            its path or image.

        Returns
        -------
        Result
            This result. Its `map` method can now load maps such as "logpfwe" and "logpfdr" (−log10
            of the FWE-corrected and FDR-adjusted p), "z" and "r" (the partial correlation).
        """
        return self._add(PERMUTE, "permute", options)

    def report(self, **options: Any) -> Path:
        """Write the report, with its figures and cluster tables, and return the report's path.

        This is `gfmr report` as a method.

        Parameters
        ----------
        **options
            The options of `gfmr report`, with underscores for hyphens, such as `atlas` and
            `background`.

        Returns
        -------
        Path
            The file `report.html` in the results folder.
        """
        with self._own_fit(), as_files({**options, "out": self.path}) as given:
            return run_report(Options(**all_checked(given)), PrintedNotices())

    def plot(self, term: str | None = None, **options: Any) -> Figure:
        """Draw a figure of this fit for a journal, and return the matplotlib figure.

        This is `gfmr plot` as a method.

        Parameters
        ----------
        term : str, optional
            The label or the name of the term, contrast or F test to draw. The default is the one
            with the strongest finding.
        **options
            The other options of `gfmr plot`, with underscores for hyphens, such as `map`, `view`
            and `threshold`. If `out` is given, the figure is also saved to that file.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, as the function `plot` returns it.
        """
        from gfmr_cli.workflows.reporting.plot import run_plot

        given = all_checked(with_config({"term": term, **options}, PLOT_SPECS), PLOT_SPECS)
        with self._own_fit():
            return run_plot(self.path, PlotOptions(**given), PrintedNotices())

    def _add(self, analysis: Analysis, command: str, options: Mapping[str, Any]) -> Result:
        with self._own_fit(), as_files({**with_config(options), "out": self.path}) as given:
            if (resolved := resolve_options(all_checked(given), analysis.last_run)).dry_run:
                print(describe_plan(resolved, PrintedNotices(), analysis))
                return self
            try:
                _run(analysis.run, resolved, command)
            finally:
                if resolved.force:  # This result itself may have asked for a new fit.
                    self._adopt(self._stored_record())
        return self
