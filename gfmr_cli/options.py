"""Every option, declared once, for flags, config files, fit.json and the Python API.

Only `cli` and `workflows` hold the whole `Options`. A lower layer declares the few options that it
needs as a frozen dataclass whose fields have the options' names, and `pick` fills it in.
"""

import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from gfmr_cli.errors import InputError, nearest

ANALYSES = ("fit", "bootstrap", "permute")
MNI = "mni152"  # the value of --background that stands for the template that nilearn has
SIMULTANEOUS = "simultaneous"  # the value of --interval that gives a band

OptionValues = Mapping[str, Any]  # checked values, by the names of their options
Settings = TypeVar("Settings")
Paths = Path | tuple[Path, ...]  # one file or several, such as one for each hemisphere
Exponents = float | tuple[float, ...]  # one for all nodes, or one for each part of a CIFTI file


def as_paths(paths: Paths | None) -> tuple[Path, ...]:
    """Return no path, one path or several as a tuple."""
    return (paths,) if isinstance(paths, Path) else paths or ()


def map_paths(function: Callable[[Path], Path], value: Any) -> Any:
    """Return an option's value with `function` applied to each path in it."""
    if isinstance(value, tuple):
        return tuple(map_paths(function, item) for item in value)
    return function(value) if isinstance(value, Path) else value


@dataclass(frozen=True)
class ValueType:
    """The type of an option's value.

    `parse` takes command-line text or a Python value, and raises ValueError if it is invalid.
    `expected` completes the error message "--flag must be ...".
    """

    metavar: str
    expected: str
    parse: Callable[[Any], Any]
    repeats: bool = False  # The flag may be given several times.
    is_path: bool = False
    is_text: bool = True  # A config file may give it as a string.
    choices: tuple[str, ...] = ()  # the only values that it takes, if they are few


def _of_type(value: Any, *types: Any) -> Any:
    if not isinstance(value, types) or (isinstance(value, bool) and bool not in types):
        raise ValueError
    return value


def _require(value: Any, condition: Callable[[Any], bool]) -> Any:
    if not condition(value):
        raise ValueError
    return value


def _real(value: Any) -> float:
    """A number that was copied from the report has a true minus sign."""
    value = value.replace("−", "-") if isinstance(value, str) else _of_type(value, numbers.Real)
    return _require(float(value), math.isfinite)


def _text(value: Any) -> str:
    return _require(_of_type(value, str), lambda text: bool(text.strip()))


def _path(value: Any) -> Path:
    return Path(os.path.expanduser(_text(os.fspath(_of_type(value, str, os.PathLike)))))


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(map(_text, _as_list(value)))


def _paths(value: Any) -> tuple[Path, ...]:
    return tuple(map(_path, _as_list(value)))


def _path_or_paths(value: Any) -> Paths:
    """Return a single path by itself, as fit.json stores it, and several as a tuple."""
    paths = _require(_paths(value), bool)
    return paths[0] if len(paths) == 1 else paths


def _named_paths(value: Any) -> tuple[tuple[str, Path], ...]:
    """Parse NAME=FILE. A config file may also give a table, and fit.json stores pairs."""
    if isinstance(value, Mapping):
        value = [(name, path) for name, paths in value.items() for path in _as_list(paths)]
    pairs = (x.split("=", 1) if isinstance(x, str) else _as_list(x) for x in _as_list(value))
    return tuple((_text(name).strip(), _path(path)) for name, path in pairs)


def _columns_or_files(value: Any) -> tuple[str | Path, ...]:
    """Take a glob, or a name that ends as a file of images does, for a path."""
    pattern = r"[*?]|\.(nii|gz|img|hdr|mgh|mgz|gii|head|txt|lst|zarr)$"
    items = (_of_type(x, str, os.PathLike) for x in _as_list(value))
    return tuple(
        _text(x) if isinstance(x, str) and not re.search(pattern, x, re.I) else _path(x)
        for x in items
    )


def _lam(value: Any) -> float | str:
    return "auto" if value == "auto" else _require(_real(value), lambda lam: lam >= 0)


def _percents(value: Any) -> tuple[float, ...]:
    parts = value.split(",") if isinstance(value, str) else _require(_as_list(value), bool)
    percents = {_require(_real(part), lambda percent: 0 < percent < 100) for part in parts}
    return tuple(sorted(_require(percents, lambda given: len(given) <= 20), reverse=True))


def _level(value: Any) -> float:
    level = _real(value)
    return _require(level / 100 if level >= 50 else level, lambda x: 0 < x < 1)


def _number_where(condition: Callable[[float], bool]) -> Callable[[Any], float]:
    return lambda value: _require(_real(value), condition)


def _exponents(value: Any) -> float | tuple[float, ...]:
    """Return a single exponent by itself, as fit.json stores it, and two as a tuple."""
    parts = value.split(",") if isinstance(value, str) else _as_list(value)
    exponents = tuple(map(_number_where(lambda x: 0 < x < 3), parts))
    return exponents[0] if len(exponents) == 1 else _require(exponents, lambda x: len(x) == 2)


def _contrasts(value: Any) -> tuple[str, ...]:
    if isinstance(value, dict):
        value = [f"{name}={_text(expression)}" for name, expression in value.items()]
    return tuple(_require(item, lambda text: "=" in text) for item in _texts(value))


def _f_tests(value: Any) -> tuple[str, ...]:
    if isinstance(value, dict):
        value = {name: ",".join(_texts(terms)) for name, terms in value.items()}
    return _contrasts(value)


def _na_values(value: Any) -> tuple[str, ...]:
    """Parse --na-values. A config file may also give numbers, or a table keyed by column."""
    if isinstance(value, dict):
        return tuple(f"{name}={','.join(_na_values(cells))}" for name, cells in value.items())
    return tuple(_text(str(_of_type(item, str, numbers.Real))) for item in _as_list(value))


def listed(metavar: str, expected: str, parse_item: Callable[[str], Any]) -> ValueType:
    """Return the type of a list: one text with commas, or in Python or a config file a list."""

    def parse(value: Any) -> tuple[Any, ...]:
        items = _as_list(value.tolist() if hasattr(value, "tolist") else value)
        texts = (str(_of_type(item, str, numbers.Real)) for item in items)
        words = (word.strip() for text in texts for word in text.split(","))
        return _require(tuple(parse_item(_text(word)) for word in words), bool)

    return ValueType(metavar, expected, parse)


def integer(least: int) -> ValueType:
    def parse(value: Any) -> int:
        return _require(int(_of_type(value, str, numbers.Integral)), lambda n: n >= least)

    return ValueType("N", f"a whole number, {least} or more", parse, is_text=False)


def between(low: float, high: float = math.inf) -> ValueType:
    expected = f"a number above {low:g}" + (f" and below {high:g}" if high < math.inf else "")
    return ValueType("X", expected, _number_where(lambda x: low < x < high), is_text=False)


def choice(*values: Any) -> ValueType:
    by_text = {str(value): value for value in values}
    return ValueType(
        "|".join(by_text),
        "one of " + ", ".join(by_text),
        lambda value: by_text[_require(str(value), by_text.__contains__)],
        is_text=isinstance(values[0], str),
        choices=tuple(by_text),
    )


def text(metavar: str) -> ValueType:
    return ValueType(metavar, "some text", _text)


def path(metavar: str = "FILE") -> ValueType:
    return ValueType(metavar, "a path", _path, is_path=True)


SWITCH = ValueType("", "true or false", lambda value: _of_type(value, bool), is_text=False)
PATHS = ValueType("FILE...", "paths", _paths, repeats=True, is_path=True)
ONE_OR_MORE_PATHS = ValueType(
    "FILE", "a path, or several", _path_or_paths, repeats=True, is_path=True
)
NAMED_PATHS = ValueType("NAME=FILE", "of the form NAME=FILE", _named_paths, True, is_path=True)
COLUMNS = ValueType("COLUMN", "names of columns", _texts, repeats=True)
COLUMNS_OR_FILES = ValueType("COLUMN|GLOB", "a column of paths, or a glob", _columns_or_files, True)
TERMS = ValueType("TERM", "names of terms", _texts, repeats=True)
CONTRASTS = ValueType("NAME=EXPR", "of the form NAME=EXPRESSION", _contrasts, repeats=True)
F_TESTS = ValueType("NAME=A,B", "of the form NAME=TERM,TERM", _f_tests, repeats=True)
NA_VALUES = ValueType("[COLUMN=]A,B", "values, or COLUMN=values", _na_values, repeats=True)
NUMBER = ValueType("X", "a number", _real, is_text=False)
LAM = ValueType("auto|X", "'auto' or a number, 0 or more", _lam)
PERCENTS = ValueType("P,P,...", "up to 20 percentages between 0 and 100", _percents)
_fraction = _number_where(lambda x: 0 <= x <= 1)
FRACTION = ValueType("FRACTION", "a fraction from 0 to 1, such as 0.8", _fraction, is_text=False)
EXPONENTS = ValueType("E[,E]", "a number above 0 and below 3, or two such as 1,0.5", _exponents)
LEVEL = ValueType("X", "a level such as 0.95", _level, is_text=False)


@dataclass(frozen=True)
class OptionSpec:
    kind: ValueType
    section: str
    help: str
    commands: tuple[str, ...]
    default: Any

    @property
    def shown_default(self) -> str:
        """The default as it would be typed, or "" if there is none."""
        if isinstance(self.default, tuple):
            return ",".join(f"{x:g}" for x in self.default)
        return "" if self.default is None else str(self.default).removesuffix(".0")


def specs_of(options: type) -> dict[str, OptionSpec]:
    """Return the declarations of a dataclass of options, by name."""
    return {option.name: option.metadata["spec"] for option in fields(options)}


def section(name: str, *commands: str) -> Callable[[Any, ValueType, str], Any]:
    """Return a function that declares the options of one section of the help."""

    def option(default: Any, kind: ValueType, help: str) -> Any:
        spec = OptionSpec(kind, name, help, commands or ANALYSES, default)
        return field(default=default, metadata={"spec": spec})

    return option


_input, _model, _graph, _solver = map(section, ("Input", "Model", "Graph", "Solver"))
_bootstrap, _permute = section("Bootstrap", "bootstrap"), section("Permutation", "permute")
_report, _run = section("Report", *ANALYSES, "report"), section("Run")
_always = section("Run", *ANALYSES, "report")


@dataclass(frozen=True)
class Options:
    images: tuple[Path, ...] = _input(
        (),
        PATHS,
        "The images: one file per scan, a quoted glob, a .txt list of files, one 4-D file that "
        "holds all scans, or a store from gfmr pack.",
    )
    curves: Path | None = _input(
        None,
        path(),
        "In place of --images: a table of curves, such as tract profiles. It has one row per "
        "curve or, with --value, one row per point.",
    )
    regions: Path | None = _input(
        None,
        path(),
        "In place of --images: a table with one row per scan and one column per brain region, "
        "as FreeSurfer writes it.",
    )
    covariates: Paths | None = _input(
        None,
        ONE_OR_MORE_PATHS,
        "A table with one row per scan (CSV, TSV or xlsx), a BIDS folder, FSL's design.mat, or an "
        "FSGD file. Repeat it to join tables by subject and session.",
    )
    points: str | None = _input(
        None,
        text("FIRST:LAST"),
        "In a table with one row per curve: the first and the last column of the curve.",
    )
    value: str | None = _input(
        None,
        text("COLUMN"),
        "In a table with one row per point (a long table): the column of the values to fit, "
        "such as FA.",
    )
    position: str | None = _input(
        None,
        text("COLUMN"),
        "In a long table: the column that gives each point's position along its curve.",
    )
    series: str | None = _input(
        None,
        text("COLUMN"),
        "In a long table with several curves per scan: the column that names the curve, such as "
        "the tract.",
    )
    volume: int | None = _input(
        None,
        integer(0),
        "If each image is a 4-D file, use its volume N, counted from 0. To choose for one file, "
        "write file.nii[N].",
    )
    id_column: str | None = _input(
        None,
        text("COLUMN"),
        "The column of subject IDs that appear in the images' paths. Write SUBJECT,SESSION if "
        "it takes two columns to identify a scan. Default: found automatically.",
    )
    image_column: str | None = _input(
        None,
        text("COLUMN"),
        "The column that gives the path of each row's image. Write LEFT,RIGHT for two "
        "hemispheres. Default: found automatically.",
    )
    variances: tuple[Path, ...] = _input(
        (),
        PATHS,
        "One first-level variance map per scan, given in the same ways as --images. Each scan "
        "is then weighted by its precision.",
    )
    variance_column: str | None = _input(
        None,
        text("COLUMN"),
        "In place of --variances: the column that gives the path of each row's variance map.",
    )
    match: str = _input(
        "auto",
        choice("auto", "order"),
        "How images are paired with the table's rows. auto pairs by path or ID where it can. "
        "order pairs the first image with the first row, and so on.",
    )
    where: str | None = _input(
        None,
        text("TEXT"),
        "Use only the rows that meet this condition, such as \"age > 25 and sex == 'F'\".",
    )
    categories: tuple[str, ...] = _input(
        (), COLUMNS, "Treat this numeric column as categorical, such as a site number. Repeatable."
    )
    na_values: tuple[str, ...] = _input(
        (),
        NA_VALUES,
        "Further codes that stand for a missing value: 777,999 in every column, or age=89+ in "
        "one column. Repeatable.",
    )
    drop_missing: bool = _input(
        False,
        SWITCH,
        "Leave out rows with a missing covariate, and images that have no row, instead of "
        "stopping with an error.",
    )
    zero_is_missing: bool = _input(
        False, SWITCH, "Treat an exact 0 in an image as a missing value."
    )
    min_coverage: float | None = _input(
        None,
        FRACTION,
        "Allow missing values in the images or curves. A node is fitted if at least this "
        "fraction of the scans have a value there.",
    )
    encoding: str | None = _input(
        None,
        text("NAME"),
        "The text encoding of the tables, such as cp1250. Default: found automatically.",
    )
    groups: str | None = _input(
        None,
        text("COLUMN|none"),
        "The column that marks related scans, such as the family. They stay together in "
        "cross-validation, the bootstrap and permutations. Default: the outermost factor of the "
        "random effects, or else the subject if subjects have several scans.",
    )
    mask: Paths | None = _input(
        None,
        ONE_OR_MORE_PATHS,
        "Fit only inside this mask. Default: wherever every scan has a finite value and the "
        "scans are not all equal.",
    )
    mask_threshold: float | None = _input(
        None, NUMBER, "Fit only where --mask is above X, as for a probability map."
    )
    resample_mask: bool = _input(
        False,
        SWITCH,
        "If --mask or --roi is on another grid than the images, resample it by nearest neighbour.",
    )
    min_overlap: int | None = _input(
        None,
        integer(1),
        "Fit only the nodes that are non-zero in at least N scans, as is usual for lesion masks.",
    )
    downsample: int = _input(
        1, integer(1), "Reduce the resolution by averaging blocks of N×N×N voxels."
    )
    transform: str = _input(
        "none", choice("none", "log1p"), "For curves: log1p replaces each value by log(1 + value)."
    )
    window: int = _input(
        1,
        integer(1),
        "For curves: replace each value by the moving mean of N points, after --transform.",
    )

    formula: str | None = _model(
        None,
        text("TEXT"),
        'The terms to map, such as "age + sex". For repeated scans, add random effects as in '
        'lme4: "arm * time + (time | id)". Default: every covariate in the table.',
    )
    confounds: str | None = _model(
        None,
        text("TEXT"),
        'Terms to adjust for, such as "C(site)". Their maps are not denoised, and are not '
        "tested by default.",
    )
    image_confound: tuple[str | Path, ...] = _model(
        (),
        COLUMNS_OR_FILES,
        "Images to adjust for node by node, such as grey matter density. Name a column of "
        "paths, or give a quoted glob. Repeatable.",
    )
    variance_groups: str | None = _model(
        None,
        text("COLUMN"),
        "Estimate a separate residual variance for each level of this column, such as the site. "
        "Write A,B for each combination of two columns, or grp to use FSL's .grp file.",
    )
    contrast: tuple[str, ...] = _model(
        (),
        CONTRASTS,
        'Also map a contrast, such as "aVsB=groupA - groupB", a fitted mean '
        '"at70=mean(age=70)", or a simple slope "women=slope(age, sex=F)". Repeatable. A '
        "contrast can be added to a stored fit.",
    )
    contrast_file: Path | None = _model(
        None, path(), "FSL's design.con, when --covariates is a design.mat."
    )
    demean: bool = _model(
        False,
        SWITCH,
        "When --covariates is a design.mat: subtract the mean from the images and from each "
        "column, as randomise -D does.",
    )
    center: bool = _model(
        True,
        SWITCH,
        "Centre the images and the covariates before the fit, so that the mean image is not "
        "smoothed. This does not change what the terms mean; for that, write center(age).",
    )
    lam: float | str = _model(
        "auto",
        LAM,
        "λ, the weight of the penalty: the larger it is, the smoother the maps. auto chooses it "
        "by cross-validation, and 0 gives least squares.",
    )
    method: str = _model(
        "gfmr",
        choice("gfmr", "adaptive", "ols", "tv-ols", "ols-tv"),
        "The estimator. adaptive is recommended, since it is usually the most accurate on real "
        "data. gfmr is the published estimator. ols is least squares without denoising, or REML "
        "if there are random effects. tv-ols denoises the images before least squares, and "
        "ols-tv denoises the maps after it.",
    )
    tails: tuple[float, ...] = _model(
        (10.0, 5.0, 2.5, 0.5),
        PERCENTS,
        "For each P, write a tail map, which keeps the P% of nodes with the largest effects. "
        "Tail maps rank the nodes, and are not tests.",
    )

    connectivity: int = _graph(
        6,
        choice(6, 18, 26),
        "How many neighbours a voxel has: those that share a face (6), also an edge (18), or "
        "also a corner (26).",
    )
    spacing_weights: bool = _graph(
        False,
        SWITCH,
        "Smooth less between neighbours that are further apart in mm. Use it for thick slices.",
    )
    mesh: Paths | None = _graph(
        None,
        ONE_OR_MORE_PATHS,
        "The GIFTI or FreeSurfer mesh that surface maps lie on. Give it twice for both "
        "hemispheres, or for CIFTI.",
    )
    period: int | None = _graph(
        None,
        integer(2),
        "For curves that repeat, as days do: also treat points that are N apart as neighbours.",
    )
    circular: bool = _graph(
        False,
        SWITCH,
        "Treat a curve's last point and its first as neighbours, as for the hours of a day.",
    )
    edges: Path | None = _graph(
        None,
        path(),
        "A table of pairs of nodes to treat as neighbours, with an optional column of weights.",
    )
    edges_mode: str = _graph(
        "add",
        choice("add", "replace"),
        "Whether --edges adds to the usual neighbours, or replaces them.",
    )
    order: int = _graph(
        1,
        choice(1, 2),
        "Penalise first differences (1), which gives maps with plateaus, or second differences "
        "(2), which gives maps with ramps.",
    )

    solver: str = _solver(
        "auto",
        choice("auto", "dual", "admm"),
        "The algorithm. Both solve the same problem, and auto picks the faster one.",
    )
    tol: float = _solver(
        0.01,
        between(0),
        "Stop when the maps are proven to be within X standard errors of the exact solution.",
    )
    max_iter: int = _solver(
        100_000, integer(1), "Stop after N iterations, even if --tol has not been reached."
    )
    rho: float | None = _solver(
        None,
        between(0),
        "For --solver admm: its step parameter ρ. Default: adapted during the run.",
    )
    batch_size: int | None = _solver(
        None, integer(1), "For --solver admm: the number of scans that one parallel task handles."
    )

    n_boot: int = _bootstrap(
        200, integer(2), "The number of bootstrap resamples. Raise it to extend an earlier run."
    )
    level: float = _bootstrap(0.95, LEVEL, "The confidence level of the intervals.")
    interval: str = _bootstrap(
        "calibrated",
        choice("calibrated", "percentile", SIMULTANEOUS),
        "calibrated gives pointwise intervals that allow for the bias from smoothing. "
        "percentile gives those of the paper, which do not. simultaneous gives a band around "
        "the unsmoothed estimate that holds at all nodes at once.",
    )

    n_perm: int = _permute(
        999,
        integer(1),
        "The number of permutations or sign flips. Raise it to extend an earlier run.",
    )
    tail_approximation: bool = _permute(
        False,
        SWITCH,
        "Estimate the smallest FWE-corrected p values from a distribution that is fitted to the "
        "tail of the null distribution, so that few permutations can give small p values.",
    )
    term: tuple[str, ...] = _permute(
        (),
        TERMS,
        "A term or contrast to test. The name of a factor or spline gives one F test of all its "
        "columns. Repeatable. Default: all terms but the intercept and the confounds.",
    )
    f_test: tuple[str, ...] = _permute(
        (), F_TESTS, "An F test of several terms together, such as scores=iq,memory. Repeatable."
    )
    f_test_file: Path | None = _permute(
        None,
        path(),
        "FSL's design.fts, which defines F tests. Default: the one beside --contrast-file.",
    )
    across_terms: bool = _permute(
        False,
        SWITCH,
        "Also correct the p values for the number of terms and contrasts that have been tested "
        "in this results folder.",
    )
    roi: tuple[tuple[str, Path], ...] = _permute(
        (),
        NAMED_PATHS,
        "Also correct the p values within this region of interest alone (small-volume "
        "correction). Choose it before you see the results. Repeatable.",
    )
    statistic: str = _permute(
        "max",
        choice("max", "cluster-mass", "tfce", "focal", "combined"),
        "The test statistic. combined is recommended: it runs tfce (threshold-free cluster "
        "enhancement), for widespread effects, together with focal, for local effects. max "
        "tests each node of a denoised t map, and cluster-mass its clusters.",
    )
    side: str = _permute(
        "both",
        choice("both", "positive", "negative"),
        "Test for effects of both signs, or of one sign only.",
    )
    blocks: str | None = _permute(
        None,
        text("COLUMN|none"),
        "Exchangeability blocks, such as sites: a column, or a file of block numbers. Scans are "
        "compared only within their block.",
    )
    cluster_p: float = _permute(
        0.01,
        between(0, 0.5),
        "For --statistic cluster-mass: the uncorrected p that forms the clusters.",
    )
    tfce_e: Exponents = _permute(
        0.5,
        EXPONENTS,
        "For TFCE: the exponent E of cluster extent. For CIFTI, 1,0.5 uses 1 on the surfaces "
        "and 0.5 in the subcortex.",
    )
    scheme: str = _permute(
        "auto",
        choice("auto", "permute", "flip"),
        "Whether the null distribution comes from permutations or from sign flips. auto flips "
        "signs to test a mean, or if there are repeated scans.",
    )

    measure: str | None = _report(
        None,
        text("TEXT"),
        'What the images measure, such as "thickness (mm)". It is used in the report\'s '
        "sentences and on axes.",
    )
    background: Path | None = _report(
        None,
        path(),
        f"The image that maps are drawn on, or {MNI} for the MNI template. Default: the mean "
        "of the scans.",
    )
    atlas: Paths | None = _report(
        None,
        ONE_OR_MORE_PATHS,
        "An atlas, whose regions name the clusters and peaks. gfmr permute also tests each "
        "region's mean.",
    )
    atlas_labels: Path | None = _report(
        None, path(), "The names of the atlas's regions: a table, or an XML file."
    )

    out: Path = _run(Path("gfmr_out"), path("DIR"), "The folder for the results.")
    force: bool = _run(
        False,
        SWITCH,
        "Replace earlier results in --out that were made from other inputs or options. If only "
        "the options of a test or of the intervals differ, only those are replaced.",
    )
    report: bool = _run(True, SWITCH, "Write report.html, with its figures and tables of clusters.")
    dry_run: bool = _run(
        False,
        SWITCH,
        "Check the input, and show how images and rows are paired and what would be fitted. "
        "Nothing is fitted or written.",
    )
    seed: int = _run(
        0, integer(0), "The random seed for cross-validation, the bootstrap and permutations."
    )
    threads: int | None = _run(
        None, integer(1), "The number of threads. Default: all that the system and Slurm allow."
    )
    scheduler: str | None = _run(
        None,
        text("ADDRESS"),
        "The address of a Dask scheduler, to spread the work over several machines.",
    )
    quiet: bool = _always(False, SWITCH, "Print only notices, warnings and errors.")
    json: bool = _always(
        False,
        SWITCH,
        "Print one JSON object on stdout, with the findings, notices, files and any errors.",
    )


SPECS = specs_of(Options)
DEFAULTS: OptionValues = {name: spec.default for name, spec in SPECS.items()}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def checked(
    name: str, value: Any, shown_as: str | None = None, specs: Mapping[str, OptionSpec] = SPECS
) -> Any:
    """Return an option's parsed value, or raise an InputError that says what it should be."""
    if value is None and specs[name].default is None:
        return None
    kind = specs[name].kind
    try:
        return kind.parse(value)
    except (ValueError, OverflowError):
        hint, value = "", value[0] if isinstance(value, tuple) and len(value) == 1 else value
        if kind.choices and isinstance(value, str):
            hint = " " + nearest(value, kind.choices)
        message = f"{shown_as or name} must be {kind.expected}, not {value!r:.300}."
        raise InputError(message + (hint if "mean" in hint else "")) from None


def all_checked(values: OptionValues, specs: Mapping[str, OptionSpec] = SPECS) -> dict[str, Any]:
    """Return the parsed values of options that were given from Python."""
    for name in values.keys() - specs.keys():
        raise InputError(f"There is no option '{name}'. {nearest(name, specs)}")
    return {name: checked(name, value, None, specs) for name, value in values.items()}


def pick(settings: type[Settings], values: OptionValues) -> Settings:
    """Build the dataclass `settings` from the options that its fields name.

    An option that `values` lacks, as an old record may, takes its default.
    """
    names = [option.name for option in fields(settings)]  # type: ignore[arg-type]
    return settings(**{name: values.get(name, DEFAULTS[name]) for name in names})
