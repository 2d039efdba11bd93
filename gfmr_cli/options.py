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
        (), PATHS, "One file per scan, a quoted glob, a .txt list of files, or one stack of scans."
    )
    curves: Path | None = _input(
        None, path(), "A table with one row per curve or, with --value, one row per point."
    )
    regions: Path | None = _input(
        None,
        path(),
        "A table with one row per scan and one column per region, as FreeSurfer writes it.",
    )
    covariates: Paths | None = _input(
        None,
        ONE_OR_MORE_PATHS,
        "A table with one row per scan (CSV, TSV or xlsx), a BIDS folder, FSL's design.mat, or an "
        "FSGD file. Repeat it to join tables by subject and session.",
    )
    points: str | None = _input(None, text("FIRST:LAST"), "In a wide table: the curve's columns.")
    value: str | None = _input(None, text("COLUMN"), "In a long table: the column to fit.")
    position: str | None = _input(None, text("COLUMN"), "In a long table: position on the curve.")
    series: str | None = _input(
        None, text("COLUMN"), "In a long table: the column that names each curve, such as a tract."
    )
    volume: int | None = _input(
        None, integer(0), "Use volume N of each 4-D file, counted from 0. Or write file[N]."
    )
    id_column: str | None = _input(
        None, text("COLUMN"), "The column of IDs to find in the paths; or SUBJECT,SESSION."
    )
    image_column: str | None = _input(
        None, text("COLUMN"), "The column of image paths; or LEFT,RIGHT for two hemispheres."
    )
    variances: tuple[Path, ...] = _input(
        (),
        PATHS,
        "First-level variance maps, given as --images are, to weigh each scan by its precision.",
    )
    variance_column: str | None = _input(
        None, text("COLUMN"), "The column of variance maps' paths, in place of --variances."
    )
    match: str = _input(
        "auto",
        choice("auto", "order"),
        "How to pair images with rows: by path or ID where possible (auto), or in the order given.",
    )
    where: str | None = _input(
        None, text("TEXT"), "The rows to keep, such as \"age > 25 and sex == 'F'\"."
    )
    categories: tuple[str, ...] = _input(
        (), COLUMNS, "A numeric column to treat as categorical, such as site. Repeatable."
    )
    na_values: tuple[str, ...] = _input(
        (), NA_VALUES, "More codes for missing values, such as 777,999 or age=89+. Repeatable."
    )
    drop_missing: bool = _input(
        False, SWITCH, "Leave out rows with missing values, and images without a row."
    )
    zero_is_missing: bool = _input(False, SWITCH, "Treat an exact 0 in an image as missing.")
    min_coverage: float | None = _input(
        None, FRACTION, "Allow missing values: fit nodes that at least this fraction of scans have."
    )
    encoding: str | None = _input(None, text("NAME"), "The tables' encoding, such as cp1250.")
    groups: str | None = _input(
        None,
        text("COLUMN|none"),
        "The column that groups related rows, such as families, to keep them together in "
        "cross-validation and resampling. Default: the outermost factor of the random terms, or "
        "each subject's repeated scans.",
    )
    mask: Paths | None = _input(
        None, ONE_OR_MORE_PATHS, "Where to fit. Default: where the values are all finite, and vary."
    )
    mask_threshold: float | None = _input(None, NUMBER, "Fit only where --mask is above X.")
    resample_mask: bool = _input(
        False, SWITCH, "Resample a --mask or --roi on another grid, by nearest neighbour."
    )
    min_overlap: int | None = _input(
        None, integer(1), "Fit only the nodes that are non-zero in N or more scans, as for lesions."
    )
    downsample: int = _input(1, integer(1), "Average blocks of N×N×N voxels while reading.")
    transform: str = _input("none", choice("none", "log1p"), "For curves: log1p is log(1 + value).")
    window: int = _input(1, integer(1), "For curves: then take a moving mean of N points.")

    formula: str | None = _model(
        None,
        text("TEXT"),
        'The terms to map, such as "age + sex", or for repeated scans "arm * time + (time | id)". '
        "Default: every covariate.",
    )
    confounds: str | None = _model(
        None, text("TEXT"), 'Terms to adjust for without a penalty, such as "C(site)".'
    )
    image_confound: tuple[str | Path, ...] = _model(
        (),
        COLUMNS_OR_FILES,
        "Images to adjust for at each node, such as grey matter: a column of paths, or a quoted "
        "glob. Repeatable.",
    )
    variance_groups: str | None = _model(
        None,
        text("COLUMN"),
        "A column, such as the site, whose levels each have their own noise variance at each node. "
        "Write A,B to cross two columns, or grp to use FSL's .grp file.",
    )
    contrast: tuple[str, ...] = _model(
        (),
        CONTRASTS,
        'A contrast to map, such as "aVsB=groupA - groupB", a fitted mean "at70=mean(age=70)", or '
        'a slope "women=slope(age, sex=F)". Repeatable. It can be added to an existing fit.',
    )
    contrast_file: Path | None = _model(None, path(), "FSL's design.con, for a design.mat.")
    demean: bool = _model(
        False,
        SWITCH,
        "For a design.mat: remove the mean of the images and of each column, as randomise -D does.",
    )
    center: bool = _model(True, SWITCH, "Leave the intercept unpenalised.")
    lam: float | str = _model(
        "auto", LAM, "λ, the weight of the penalty. auto cross-validates; 0 is least squares."
    )
    method: str = _model(
        "gfmr",
        choice("gfmr", "adaptive", "ols", "tv-ols", "ols-tv"),
        "gfmr is the published estimator. adaptive has less error in realistic noise. ols is "
        "least squares, or REML with a random term; tv-ols denoises the images before it, and "
        "ols-tv the maps after it.",
    )
    tails: tuple[float, ...] = _model(
        (10.0, 5.0, 2.5, 0.5), PERCENTS, "Tail maps show the P% of nodes with the largest effects."
    )

    connectivity: int = _graph(6, choice(6, 18, 26), "How many neighbours a voxel has.")
    spacing_weights: bool = _graph(
        False, SWITCH, "Weigh an edge less the longer it is in mm, as for thick slices."
    )
    mesh: Paths | None = _graph(
        None,
        ONE_OR_MORE_PATHS,
        "The GIFTI or FreeSurfer mesh. Repeat it for both hemispheres or CIFTI.",
    )
    period: int | None = _graph(None, integer(2), "Also join curve points that are N apart.")
    circular: bool = _graph(False, SWITCH, "Join a curve's last point to its first.")
    edges: Path | None = _graph(None, path(), "A table of node pairs, with optional weights.")
    edges_mode: str = _graph(
        "add", choice("add", "replace"), "Add --edges to the grid, mesh or chain, or replace it."
    )
    order: int = _graph(1, choice(1, 2), "Penalise first (1) or second (2) differences.")

    solver: str = _solver("auto", choice("auto", "dual", "admm"), "auto picks the faster one.")
    tol: float = _solver(0.01, between(0), "Stop when the error bound is X standard errors.")
    max_iter: int = _solver(100_000, integer(1), "Stop after N iterations, converged or not.")
    rho: float | None = _solver(None, between(0), "The ADMM's ρ. Default: adaptive.")
    batch_size: int | None = _solver(None, integer(1), "The number of scans in one ADMM task.")

    n_boot: int = _bootstrap(200, integer(2), "The number of resamples. Raise it to extend a run.")
    level: float = _bootstrap(0.95, LEVEL, "The intervals' nominal coverage.")
    interval: str = _bootstrap(
        "calibrated",
        choice("calibrated", "percentile", SIMULTANEOUS),
        "calibrated allows for the bias from smoothing. percentile, as published, does not. "
        "simultaneous is a band around the unpenalised estimate that holds at all nodes at once.",
    )

    n_perm: int = _permute(999, integer(1), "The number of permutations. Raise it to extend a run.")
    tail_approximation: bool = _permute(
        False,
        SWITCH,
        "Take the smallest FWE-corrected p values from a distribution fitted to the largest null "
        "maxima, so that few permutations can give small p values.",
    )
    term: tuple[str, ...] = _permute(
        (),
        TERMS,
        "A term or contrast to test; a factor or spline gets one F test. Repeatable. Default: "
        "all but the intercept and confounds.",
    )
    f_test: tuple[str, ...] = _permute(
        (), F_TESTS, "An F test, such as scores=iq,memory. Repeatable."
    )
    f_test_file: Path | None = _permute(
        None, path(), "FSL's design.fts. Default: the one beside --contrast-file."
    )
    across_terms: bool = _permute(
        False, SWITCH, "Also correct over all the terms and contrasts that the folder has tests of."
    )
    roi: tuple[tuple[str, Path], ...] = _permute(
        (), NAMED_PATHS, "Also correct within this mask alone, chosen beforehand. Repeatable."
    )
    statistic: str = _permute(
        "max",
        choice("max", "cluster-mass", "tfce", "focal", "combined"),
        "combined has the most power: it joins tfce, for broad effects, and focal, for local ones. "
        "max and cluster-mass test a denoised t map.",
    )
    side: str = _permute("both", choice("both", "positive", "negative"), "Which sign to test for.")
    blocks: str | None = _permute(
        None,
        text("COLUMN|none"),
        "Exchangeability blocks, such as sites: a column, or a file of block numbers. Scans are "
        "compared only within a block.",
    )
    cluster_p: float = _permute(0.01, between(0, 0.5), "For cluster-mass: the cluster-forming p.")
    tfce_e: Exponents = _permute(
        0.5,
        EXPONENTS,
        "For tfce: E, the exponent of cluster extent. On CIFTI, 1,0.5 gives the surfaces and the "
        "subcortex their own.",
    )
    scheme: str = _permute(
        "auto",
        choice("auto", "permute", "flip"),
        "Permutations or sign flips. auto uses sign flips to test a mean, or for repeated scans.",
    )

    measure: str | None = _report(
        None, text("TEXT"), 'What was measured, such as "thickness (mm)", for sentences and labels.'
    )
    background: Path | None = _report(
        None, path(), f"An image to draw on, or {MNI} for that template. Default: the mean image."
    )
    atlas: Paths | None = _report(
        None,
        ONE_OR_MORE_PATHS,
        "An atlas, to name clusters and peaks. permute also tests its regions.",
    )
    atlas_labels: Path | None = _report(None, path(), "The regions' names: a table, or XML.")

    out: Path = _run(Path("gfmr_out"), path("DIR"), "The results folder.")
    force: bool = _run(False, SWITCH, "Replace earlier results in --out.")
    report: bool = _run(True, SWITCH, "Write report.html, figures and cluster tables.")
    dry_run: bool = _run(False, SWITCH, "Check the input and print the plan; fit nothing.")
    seed: int = _run(0, integer(0), "The random seed for cross-validation and resampling.")
    threads: int | None = _run(
        None, integer(1), "Threads to use. Default: all that the system and Slurm allow."
    )
    scheduler: str | None = _run(None, text("ADDRESS"), "A Dask scheduler to spread the work over.")
    quiet: bool = _always(False, SWITCH, "Print only warnings and errors.")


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
        if kind.expected.startswith("one of") and isinstance(value, str):
            hint = " " + nearest(value, kind.metavar.split("|"))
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
