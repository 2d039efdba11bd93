"""The commands, as Python functions from files or objects to maps."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping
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
from gfmr_cli.runtime.progress import PrintedNotices
from gfmr_cli.spaces.base import COUNT, MASK, MEAN, Space
from gfmr_cli.workflows.config import with_config
from gfmr_cli.workflows.dry_run import describe_plan
from gfmr_cli.workflows.fit import run_fit
from gfmr_cli.workflows.objects.saving import as_files
from gfmr_cli.workflows.reporting.report import ReportError, run_report
from gfmr_cli.workflows.resampling.analysis import Analysis
from gfmr_cli.workflows.resampling.bootstrap import BOOTSTRAP
from gfmr_cli.workflows.resampling.contrasts import as_addition
from gfmr_cli.workflows.resampling.permute import PERMUTE
from gfmr_cli.workflows.resuming import resolve_options

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit(**options: Any) -> Result:
    """Fit a study and write its results folder, as `gfmr fit` does.

    Tables may be DataFrames, and images may be nibabel's. Those are saved under `out`/inputs, so
    that intervals and tests can be added later. Images that come from no file are paired with the
    rows by order. Notices go to stderr. Given only `out` and `contrast`, it adds those contrasts to
    the fit in that folder.

    Parameters
    ----------
    **options
        The command's options by name: `min_coverage=0.8` is `--min-coverage 0.8`.

    Returns
    -------
    Result
        The folder that was written.

    Raises
    ------
    InputError
        If the input is bad. The message names the cause.
    OSError
        If the report could not be drawn, as on a full disk. The message says so if the results are
        saved; `load` then opens them.

    Warns
    -----
    ConvergenceWarning
        If the solver stopped at `max_iter`.
    """
    if options.get("dry_run"):
        raise InputError("A dry run has no result. Call gfmr_cli.plan(...) to see the plan.")
    failure = None
    with as_files(with_config(options)) as given:
        try:
            values = all_checked(given)
            out = Options(**values).out
            if addition := as_addition(values):
                record = addition.run(resolve_options(values, addition.last_run), PrintedNotices())
            else:
                record = run_fit(Options(**values), PrintedNotices())
        except ReportError as error:
            record, failure = error.record, error
    if not record.converged:
        warn_unconverged(record.iterations, record.error_bound, record.settings.tol)
    if failure:
        raise failure
    return Result(out)


def plan(**options: Any) -> str:
    """Check a study without fitting it, as `gfmr fit --dry-run` does. Nothing is written.

    Parameters
    ----------
    **options
        Those of `fit`.

    Returns
    -------
    str
        The columns' roles, the pairing of scans with rows, and the design.
    """
    with as_files(with_config(options), keep=False) as given:
        return describe_plan(Options(**all_checked(given)), PrintedNotices())


def load(path: str | os.PathLike[str]) -> Result:
    """Open a results folder of any release.

    Parameters
    ----------
    path : str or path-like
        The `out` of a fit. Its inputs are not needed, and it may be read-only.

    Returns
    -------
    Result
    """
    return Result(checked("out", path, "The folder"))


def plot(folder: str | os.PathLike[str] | Result, **options: Any) -> Figure:
    """Draw a figure for a journal, as `gfmr plot` does.

    Parameters
    ----------
    folder : str, path-like or Result
        The `out` of a fit.
    **options
        The command's options by name, such as `term`, `map`, `view`, `cuts` and `threshold`. The
        figure is also saved if `out` is given.

    Returns
    -------
    matplotlib.figure.Figure
        It does not belong to pyplot, and need not be closed. Its `savefig` keeps labels as text.
    """
    return (folder if isinstance(folder, Result) else load(folder)).plot(**options)


class Result:
    """A fit in its results folder, as `fit` and `load` return it.

    Maps are read when they are asked for, with any intervals and tests that were added since. If
    another fit has replaced this one in the folder, the methods raise `InputError`, and the
    attributes still describe this fit.

    Parameters
    ----------
    path : Path
        The folder.

    Attributes
    ----------
    path : Path
        The folder, as an absolute path.
    record : Record
        Its fit.json, with the same keys as attributes.
    labels : list of str
        The labels of the terms, the contrasts and the F tests.
    lam : float
        The λ that was used.
    notices : tuple of str
        What the commands had to say about the study.
    """

    _record_digest = b""  # of fit.json, when it was last found to describe this fit

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.abspath(path))
        self._adopt(self._stored_record())

    def _stored_record(self) -> Record:
        if (record := ResultsFolder(self.path).record()) is None:
            raise InputError(f"{self.path} holds no {RECORD}. Give the out of a fit.")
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
                f"{self.path} no longer holds a {RECORD}, so its maps may not be this result's.\n"
                "If the folder was moved, open it with gfmr_cli.load(folder)."
            ) from None
        if digest == self._record_digest:  # The record of a large study is slow to parse.
            return
        if not is_same_fit(self.record, record := self._stored_record()):
            raise InputError(
                f"Another fit has replaced this result's in {self.path}, so its maps are gone.\n"
                "gfmr_cli.load(result.path) opens the new fit. To keep both, give each its own out."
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
        return [term.label for term in (*self.record.mapped_terms, *self.record.f_tests)]

    @property
    def lam(self) -> float:
        return self.record.lam

    @property
    def notices(self) -> tuple[str, ...]:
        return self.record.notices

    def map(self, term: str, stat: str = "effect") -> Any:
        """Load one map.

        Parameters
        ----------
        term : str
            The label or the name of a term, a contrast or an F test.
        stat : str, default="effect"
            Which of its maps, such as "logpfwe", "se", "d", "tail5" or, for an ROI named insula,
            "roi-insula_logpfwe". A mixed model's "varcomp", "corr", "icc" and "convergence" have
            their own labels, which `record.mixed.maps` lists. So have τ², which is
            ("tau2", "varcomp"), and the variance groups' maps; see `record.components`.

        Returns
        -------
        nibabel image, dict, DataFrame or ndarray
            An image of the inputs' kind; for both hemispheres a dictionary of two, under "L" and
            "R"; for curves and regions a DataFrame; and for FreeSurfer's curv format an array.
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
                f"There is no map '{stat}' of {term}; there is one of {listing(known)}."
            )
        labels = {x.name: x.label for x in terms} | {x.label: x.label for x in terms}
        if term not in labels:
            raise InputError(f"There is no term '{term}'. {nearest(term, self.labels)}")
        stats = self._stats(labels[term])
        if stat not in stats:
            raise InputError(
                f"There is no map '{stat}' of {term}; it has {listing(stats, 20)}.\n"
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
        """Load the mask of the fitted nodes, in the form that `map` returns."""
        return self._base(MASK)

    def mean(self) -> Any:
        """Load the mean of the scans, in the form that `map` returns."""
        return self._base(MEAN)

    def count(self) -> Any:
        """Load the number of scans that have a value at each node, after a `min_coverage` fit."""
        return self._base(COUNT)

    def _base(self, stem: str) -> Any:
        with self._own_fit():
            if not self._has(name := stem + self._space.suffix):
                raise InputError(f"{self.path} has no {stem} map.")
            return self._space.load_named(self.path, name)

    def bootstrap(self, **options: Any) -> Result:
        """Add confidence intervals to the folder, as `gfmr bootstrap` does.

        Parameters
        ----------
        **options
            The command's options by name, such as `n_boot` and `level`.

        Returns
        -------
        Result
            This result, which now has maps such as "cilower", "ciupper", "se" and "rlower".
        """
        return self._add(BOOTSTRAP, options)

    def permute(self, **options: Any) -> Result:
        """Add permutation tests to the folder, as `gfmr permute` does.

        Parameters
        ----------
        **options
            The command's options by name, such as `term`, `n_perm` and `statistic`. `roi` may be a
            dictionary of paths or images, by name.

        Returns
        -------
        Result
            This result, which now has maps such as "logpfwe", "logpfdr", "z" and "r".
        """
        return self._add(PERMUTE, options)

    def report(self, **options: Any) -> Path:
        """Draw the report, its figures and its cluster tables, as `gfmr report` does.

        Parameters
        ----------
        **options
            The command's options by name, such as `atlas` and `background`.

        Returns
        -------
        Path
            The report's HTML page.
        """
        with self._own_fit(), as_files({**options, "out": self.path}) as given:
            return run_report(Options(**all_checked(given)), PrintedNotices())

    def plot(self, term: str | None = None, **options: Any) -> Figure:
        """Draw a figure for a journal, as `gfmr plot` does. See `gfmr_cli.plot`.

        Parameters
        ----------
        term : str, optional
            The label or the name of a term. By default it is that of the strongest finding.
        **options
            The command's other options by name.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gfmr_cli.workflows.reporting.plot import run_plot

        given = all_checked(with_config({"term": term, **options}, PLOT_SPECS), PLOT_SPECS)
        with self._own_fit():
            return run_plot(self.path, PlotOptions(**given), PrintedNotices())

    def _add(self, analysis: Analysis, options: Mapping[str, Any]) -> Result:
        with self._own_fit(), as_files({**with_config(options), "out": self.path}) as given:
            if (resolved := resolve_options(all_checked(given), analysis.last_run)).dry_run:
                print(describe_plan(resolved, PrintedNotices(), analysis))
                return self
            try:
                analysis.run(resolved, PrintedNotices())
            finally:
                if resolved.force:  # This result itself may have asked for a new fit.
                    self._adopt(self._stored_record())
        return self
