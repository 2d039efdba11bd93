"""Recognising gfmr's files in a folder whose fit.json no longer lists them.

Other programs name their maps in the same BIDS manner, and users add files of their own. So a
file counts only if gfmr would write that very name, for a term and a format of the fit that is
there. A test holds these names to what the commands write.
"""

import re
from contextlib import suppress
from pathlib import Path

from gfmr_cli.results.derivative import is_own_description
from gfmr_cli.results.earlier_report import SET_ASIDE
from gfmr_cli.results.names import DESCRIPTION, DESIGN, REPORT
from gfmr_cli.spaces.base import STEMS
from gfmr_cli.spaces.kinds import KINDS

_STATS = (
    "tails|cilower|ciupper|se|logpfwe|logpfdr|t|F|tested|foundby|clusters|variance|dof|unpenalised"
    "|z|logp|r|d|rlower|rupper|dlower|dupper|logpcfwe"
)
_OF_MIXED = "varcomp|corr|icc|convergence"  # Their labels are not those of terms.
_FIGURES = "effect|F|tails|interval|significant|foundby|subjects|finding"
_CHECKS = "residuals|cross-validation|coverage|icc|tau2"
_TAIL, _SIDE, _ROI = r"tail[\dp]+", "(?:hemi-[LR]_)?", "roi-[A-Za-z0-9]+"
# Only gfmr writes such a map. Every term has one of them, and so has every F test.
_TELLING_MAP = re.compile(
    rf"{_SIDE}contrast-([^_]+)_stat-(?:tails|logpfwe|effect_desc-{_TAIL})_statmap(\..+)"
)
_DESIGN_HEADER = "subject_id\timage\ttable_line\t"
_REPORT_MARK = b"<title>gfmr: "


def recognised_files(folder: Path) -> list[str]:
    """Return the names of the files in `folder` that gfmr wrote, apart from checkpoints."""
    places = ("*", "figures/*", f"{SET_ASIDE}/*", f"{SET_ASIDE}/figures/*")
    names = _glob(folder, *places)
    maps = [match for name in names if (match := _TELLING_MAP.fullmatch(name))]
    columns = _design_columns(folder / DESIGN)
    suffixes = {x[2] for x in maps} | ({".csv"} if "coefficients_tails.csv" in names else set())
    if not (suffixes or columns):
        return []
    labels = {*columns, *(x[1] for x in maps)}
    for table in "coefficients_tails.csv", "coefficients_logpfwe.csv":
        labels.update(_first_line(folder / table).split(","))
    term = f"contrast-(?:{'|'.join(map(re.escape, labels))})"
    suffix = f"(?:{'|'.join(map(re.escape, _with_masks(suffixes, names))) or r'[.].+'})"
    of_results = (
        rf"{_SIDE}{term}_stat-(?:effect|effect_desc-{_TAIL}|{_STATS})_statmap{suffix}",
        rf"{_SIDE}{term}_{_ROI}_stat-logpfwe_statmap{suffix}",
        rf"coefficients_{_ROI}_logpfwe(?={suffix})\.csv",
        rf"{term}_regions\.tsv",
        rf"{_SIDE}(?:{'|'.join(STEMS)}){suffix}",
        rf"coefficients(?:_{_TAIL}|_(?:{_STATS}|{_OF_MIXED}))?(?={suffix})\.csv",
        rf"{_SIDE}contrast-[^_]+_stat-(?:{_OF_MIXED})_statmap{suffix}",
    )
    # The terms of a report that was set aside are those of another fit.
    start = f"(?:{SET_ASIDE}/{_SIDE}contrast-[^_]+|{_SIDE}{term})"
    of_report = (
        rf"{start}(?:_desc-significant)?_(?:clusters|subjects)\.tsv",
        rf"{start}_peaks\.tsv",
        rf"(?:{SET_ASIDE}/)?(?:contrast-[^_]+_curve\.tsv|figures/contrast-[^_]+_(?:curve|range)\.png)",
        rf"{start}_stat-clusters(?:_desc-significant)?_statmap{suffix}",
        rf"(?:{SET_ASIDE}/)?coefficients_clusters(?:_significant)?\.csv",
        rf"(?:{SET_ASIDE}/figures/contrast-[^_]+|figures/{term})_(?:{_FIGURES})\.png",
        rf"(?:{SET_ASIDE}/)?figures/(?:{_CHECKS})\.png",
    )
    own = re.compile("|".join((*of_results, *of_report)))
    geometry = _glob(folder, *(pattern for kind in KINDS for pattern in kind.base_patterns))
    pages = (x for x in (REPORT, f"{SET_ASIDE}/{REPORT}") if x in names)
    return [
        *filter(own.fullmatch, names),
        *(x for x in geometry if not re.match(rf"{_SIDE}(?:{'|'.join(STEMS)})\.", x)),
        *(x for x in pages if _is_report((folder / x).read_bytes())),
        *[DESCRIPTION] * is_own_description(folder / DESCRIPTION),
        *[DESIGN] * (DESIGN in names and bool(columns or not _first_line(folder / DESIGN))),
    ]


def _with_masks(suffixes: set[str], names: list[str]) -> set[str]:
    """Keep the formats that the mask has too, since a user may have converted a map to another."""
    return {x for x in suffixes if {f"mask{x}", f"hemi-L_mask{x}"} & {*names}} or suffixes


def _is_report(page: bytes) -> bool:
    """Whether a page is gfmr's. An empty one counts too, since a crash can leave it so."""
    return not page or _REPORT_MARK in page


def _glob(folder: Path, *patterns: str) -> list[str]:
    files = (file for pattern in patterns for file in folder.glob(pattern) if file.is_file())
    return [file.relative_to(folder).as_posix() for file in files]


def _design_columns(file: Path) -> list[str]:
    """Return the columns of a design.tsv after those of the scans, if gfmr wrote it."""
    line = _first_line(file)
    return line.removeprefix(_DESIGN_HEADER).split("\t") if line.startswith(_DESIGN_HEADER) else []


def _first_line(file: Path) -> str:
    with suppress(OSError), file.open(encoding="utf-8-sig", errors="replace") as stream:
        return stream.readline().strip()
    return ""
