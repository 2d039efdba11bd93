"""report.html: a single file that needs no network, and is readable without JavaScript."""

import base64
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jinja2
import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import count
from gfmr_cli.report.clusters import N_LISTED, PART_COLUMNS
from gfmr_cli.report.fitted_curves import CurveSection
from gfmr_cli.report.page.methods import CITATION, methods_paragraph
from gfmr_cli.report.page.sections import Picture, Section
from gfmr_cli.report.subjects import ClusterMeansReport
from gfmr_cli.report.viewer import assets
from gfmr_cli.report.viewer.content import ViewerContent
from gfmr_cli.results.names import table_name
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.spaces.layout import Voxels

TESTED_EFFECTS = (
    "The effects here are the unpenalised estimates of the model that was tested, because the "
    "fitted map has the opposite sign in some cluster."
)


@dataclass(frozen=True, eq=False)
class PageContent:
    """What the page shows besides the terms' sections. Each field is a variable of the template."""

    viewer: ViewerContent
    means: ClusterMeansReport
    checks: dict[str, Picture]
    sources: dict[str, str]  # the names of the background and the atlas, where given
    curves: Sequence[CurveSection]


def render_page(stored: StoredResults, sections: Sequence[Section], content: PageContent) -> bytes:
    record, (header, rows) = stored.record, stored.design
    image = header.index("image")
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("gfmr_cli.report.page", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        optimized=False,  # A template is used once.
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        number=_number,
        percent="{:.0%}".format,
        count=count,
        short=_shortener([row[image] for row in rows]),
        nodes=stored.space.kind.count_nodes,
        base64=lambda data: base64.b64encode(data).decode(),
    )
    design = np.array([row[-len(record.terms) :] for row in rows], float)
    groups = [row[header.index("group_id")] for row in rows] if "group_id" in header else []
    # A basis's coefficients mean little by themselves, so they stand behind their fitted curve.
    in_curves = {label for curve in content.curves for label in curve.basis}
    featured = [x for x in sections if record.is_featured(x.term)]
    page = templates.get_template("page.html").render(
        record=record,
        settings=record.settings,
        meanings=record.meanings or {},
        title=stored.folder.resolve().name,
        nouns=stored.space.kind.node_nouns,
        has_background=isinstance(stored.space.layout, Voxels),
        table_name=table_name,
        sections=[x for x in featured if x.term.label not in in_curves],
        bases=[x for x in featured if x.term.label in in_curves],
        adjusted=[x for x in sections if not record.is_featured(x.term)],
        **vars(content),
        largest_group=max(Counter(groups).values(), default=1),
        n_listed=N_LISTED,
        part_columns=PART_COLUMNS,
        assets=assets,
        columns=[_describe(column) for column in design.T],
        scans=[(row[0], *row[image : image + 2]) for row in rows],
        methods=methods_paragraph(record, stored.space),
        citation=CITATION,
        tested_effects=TESTED_EFFECTS,
    )
    return page.encode("utf-8", "backslashreplace")


def _number(value: float, digits: int = 3) -> str:
    """Format to `digits` significant digits, but write large numbers without an exponent."""
    if math.isnan(value):
        return "none"
    text = f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"
    return text.replace("-", "−")


def _describe(column: NDArray) -> str:
    if np.ptp(column) == 0:
        return f"{_number(column[0])} for all"
    if np.isin(column, (0, 1)).all():
        return f"1 for {column.sum():,.0f} of {len(column):,}"
    low, mean, high = map(_number, (column.min(), column.mean(), column.max()))
    return f"{low} to {high}; mean {mean}, SD {_number(column.std(ddof=1))}"


def _shortener(paths: list[str]) -> Callable[[str], str]:
    """Return a function that removes the images' common folder from text.

    Reports are passed on, and should not reveal where the data are kept.
    """
    folders = zip(*(path.split("/")[:-1] for path in paths), strict=False)
    shared = itertools.takewhile(lambda names: len(set(names)) == 1, folders)
    folder = "".join(names[0] + "/" for names in shared)
    return lambda text: text.replace(folder, "") if len(folder) > 1 else text
