"""report.html: a single file that needs no network, and is readable without JavaScript."""

import base64
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import NDArray

from gfmr_cli.errors import count
from gfmr_cli.options import as_paths
from gfmr_cli.report.clusters import N_LISTED, PART_COLUMNS
from gfmr_cli.report.findings.outcome import meaning_of, outcome_files, outcome_name
from gfmr_cli.report.findings.sentences import Finding, f_test_option
from gfmr_cli.report.findings.wording import how_fitted, number, p_value, smallest_p
from gfmr_cli.report.fitted_curves import CurveSection
from gfmr_cli.report.page.methods import methods_paragraph
from gfmr_cli.report.page.notices import is_routine
from gfmr_cli.report.page.references import references
from gfmr_cli.report.page.templates import environment
from gfmr_cli.report.pictures import Picture
from gfmr_cli.report.sections import Section
from gfmr_cli.report.viewer import assets
from gfmr_cli.report.viewer.content import ViewerContent
from gfmr_cli.results.names import table_name
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.spaces.layout import Voxels

TESTED_EFFECTS = (
    "In at least one cluster, the fitted map and the test disagree on the sign of the effect. So "
    "this table gives the unpenalised estimates of the model that was tested."
)


@dataclass(frozen=True, eq=False)
class PageContent:
    """What the page shows besides the terms' sections. Each field is a variable of the template."""

    findings: Sequence[Finding]
    pictures: dict[str, dict[str, Picture]]  # by label, and by the last word of the file's name
    viewer: ViewerContent
    means_failure: str  # why the scans' means in clusters could not be computed, or ""
    checks: dict[str, Picture]
    curves: Sequence[CurveSection]


def render_page(stored: StoredResults, sections: Sequence[Section], content: PageContent) -> bytes:
    record, (header, rows) = stored.record, stored.design
    image = header.index("image")
    templates = environment()
    templates.filters.update(
        number=number,
        p=lambda p: p_value(p, record.permutation.alpha if record.permutation else 1),
        smallest_p=smallest_p,
        how_fitted=how_fitted,
        names=lambda paths: " and ".join(path.name for path in as_paths(paths)),
        percent="{:.0%}".format,
        count=count,
        unbroken=_unbroken,
        short=_shortener([row[image] for row in rows]),
        nodes=stored.space.kind.count_nodes,
        base64=lambda data: base64.b64encode(data).decode(),
    )
    design = np.array([row[-len(record.terms) :] for row in rows], float)
    groups = [row[header.index("group_id")] for row in rows] if "group_id" in header else []
    # A basis's coefficients mean little by themselves, so they stand behind their fitted curve.
    in_curves = {label for curve in content.curves for label in curve.basis}
    tested = [x.section for x in content.findings if x.section.test]
    featured = [*tested, *(x for x in sections if record.is_featured(x.term) and not x.test)]
    methods = methods_paragraph(record, stored.space)
    routine = [x for x in record.notices if is_routine(x, record)]
    page = templates.get_template("page.html").render(
        record=record,
        settings=record.settings,
        meanings=record.meanings or {},
        meaning_of=meaning_of,
        f_test_option=f_test_option,
        title=stored.folder.resolve().name,
        outcome=outcome_name(record),
        outcome_files=outcome_files(record, [row[image] for row in rows]),
        cautions=[x for x in record.notices if x not in routine],
        routine=routine,
        sources=record.report_sources,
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
        methods=methods,
        references=references(methods),
        tested_effects=TESTED_EFFECTS,
    )
    return page.encode("utf-8", "backslashreplace")


def _unbroken(text: str) -> Markup:
    """Keep each "p = 0.01" and "12 mm³" on one line."""
    pattern = r"\b\w [=≤] [\d.,−e]+(?: mm)?|[\d.,]+ mm[²³]"
    return Markup(re.sub(pattern, r'<span class="unbroken">\g<0></span>', str(escape(text))))


def _describe(column: NDArray) -> str:
    if np.ptp(column) == 0:
        return f"{number(column[0])} for all"
    if np.isin(column, (0, 1)).all():
        return f"1 for {column.sum():,.0f} of {len(column):,}"
    low, mean, high = map(number, (column.min(), column.mean(), column.max()))
    return f"{low} to {high}; mean {mean}, SD {number(column.std(ddof=1))}"


def _shortener(paths: list[str]) -> Callable[[str], str]:
    """Return a function that removes the images' common folder from text.

    Reports are passed on, and should not reveal where the data are kept.
    """
    folders = zip(*(path.split("/")[:-1] for path in paths), strict=False)
    shared = itertools.takewhile(lambda names: len(set(names)) == 1, folders)
    folder = "".join(names[0] + "/" for names in shared)
    return lambda text: text.replace(folder, "") if len(folder) > 1 else text
