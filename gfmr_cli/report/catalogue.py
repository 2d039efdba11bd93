"""Every map that the viewer and `gfmr plot` can show, with its name and its colours."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.figures import style
from gfmr_cli.report.figures.style import Layer
from gfmr_cli.report.sections import Section
from gfmr_cli.results import names
from gfmr_cli.results.record import TermTest
from gfmr_cli.results.stored import Maps, StoredResults

_SIZES = {names.PARTIAL_R: "Partial r", names.COHENS_D: "Cohen's d"}
_OF_MODEL = {
    names.VARIANCE_COMPONENT: "Variance",
    names.CORRELATION: "Correlation",
    names.ICC: "ICC",
}


@dataclass(frozen=True, eq=False)
class MapChoice:
    label: str  # with `stat`, as --term and --map name it
    stat: str
    name: str  # in the viewer's menu
    layer: Layer
    readout: str = ""  # the label of its value at the cross; two maps that share one are a range
    zero: str = ""  # what 0 means, if not the number


def term_choices(stored: StoredResults, section: Section, maps: Maps) -> list[MapChoice]:
    """Return those of a term's maps that the folder holds."""
    choices = [] if section.term.is_joint else list(_of_fit(stored, section, maps))
    if section.test:
        choices += [*_of_test(stored, section.test, maps), *_p_values(stored, section, maps)]
    return choices + list(_of_bootstrap(stored, maps))


def default_stat(section: Section, choices: list[MapChoice]) -> str:
    """Return the map to show first: the coefficient, or the t or F where that is flat or absent."""
    stats = [choice.stat for choice in choices]
    if section.flat_value is not None and section.test and section.test.letter in stats:
        return section.test.letter
    return stats[0]


def model_choices(stored: StoredResults) -> list[MapChoice]:
    """Return the maps of the model's variance components."""
    choices = []
    for part in stored.record.components:
        if (values := stored.fit_map(part.label, part.stat)) is not None:
            title = _OF_MODEL[part.stat]
            layer = style.sparse_layer(values, title, part.stat == names.CORRELATION)
            name = f"{title}: {part.label}"
            choices.append(MapChoice(part.label, part.stat, name, layer, name))
    return choices


def _of_fit(stored: StoredResults, section: Section, maps: Maps) -> Iterator[MapChoice]:
    label, layer = maps.label, style.effect_layer(maps.effect, section.points[:1])
    if is_flat := section.flat_value is not None:  # Pale, so as not to look like a peak.
        layer = replace(layer, limit=5 * layer.limit)
    yield MapChoice(label, "effect", "Coefficient" + " (flat)" * is_flat, layer, "Coefficient")
    layer = style.tail_layer(maps.tails, stored.record.settings.tails)
    readout = "" if section.test else "Tail"
    yield MapChoice(label, "tails", "Tails (ranks, not tests)", layer, readout, "none")
    for stat, name in ("variance", "Variance of the estimate"), ("dof", "Degrees of freedom"):
        if (values := stored.fit_map(label, stat)) is not None:
            yield MapChoice(label, stat, name, style.sparse_layer(values, name, False))


def _of_test(stored: StoredResults, test: TermTest, maps: Maps) -> Iterator[MapChoice]:
    label, kind, is_signed = maps.label, stored.record.kind_of_t.capitalize(), not test.parts
    dense = {  # by stat: the name, the title of its colour bar, and whether it is always read out
        test.letter: (f"{kind} {test.letter}", test.letter, True),
        names.TESTED: ("Tested statistic", "Tested statistic", bool(test.tested_t)),
        names.Z: ("z", "z", False),
        names.UNPENALISED: ("Unpenalised estimate", "Unpenalised estimate", False),
        **{stat: (name, name, True) for stat, name in _SIZES.items()},
    }
    for stat, (name, title, is_read) in dense.items():
        if (values := stored.added_map(label, stat)) is not None:
            layer = style.effect_layer(values, [], title, is_signed or stat == names.Z)
            yield MapChoice(label, stat, name, layer, title * is_read)
    if maps.found_by is not None and test.statistic == "combined":
        layer = style.found_by_layer(maps.found_by, is_signed)
        yield MapChoice(label, names.FOUND_BY_STAT, "Found by", layer, "Found by", "neither")


def _p_values(stored: StoredResults, section: Section, maps: Maps) -> Iterator[MapChoice]:
    test, permutation = section.test, stored.record.permutation
    assert test and permutation
    corrected = _corrected_signs(section, maps)
    pointwise = corrected if maps.statistic is None else _signs(maps.statistic)
    families = {  # by stat: the name, the label in the readout, and the effect's sign
        names.LOGP_FWE: ("FWE-corrected p", "FWE p", corrected),
        names.LOGP_ACROSS: ("FWE p, also across terms", "FWE p across terms", corrected),
        **{
            names.roi_stat(roi): (f"FWE p within {roi}", f"p in {roi}", corrected)
            for roi in test.rois or ()
        },
        names.LOGP_FDR: ("FDR-adjusted p", "FDR p", pointwise),
        names.LOGP: ("Uncorrected p", "Uncorrected p", pointwise),
    }
    for stat, (name, readout, signs) in families.items():
        if (logp := stored.added_map(maps.label, stat)) is not None:
            layer = style.p_layer(signs * logp, name, permutation.alpha, not test.parts)
            yield MapChoice(maps.label, stat, name, layer, readout)


def _signs(values: NDArray) -> NDArray:
    return np.where(values < 0, -1, 1)


def _corrected_signs(section: Section, maps: Maps) -> NDArray:
    """Return the sign of what was tested at each node. In a cluster, it is that cluster's."""
    signs = _signs(next(x for x in (maps.tested, maps.statistic, maps.effect) if x is not None))
    if table := section.significant:
        for row, nodes in zip(table.rows, table.members, strict=True):
            signs[nodes] = -1 if row.get("sign") == "negative" else 1
    return signs


def _of_bootstrap(stored: StoredResults, maps: Maps) -> Iterator[MapChoice]:
    if not (bootstrap := stored.record.bootstrap) or maps.lower is None or maps.upper is None:
        return
    label, level = maps.label, f"{100 * bootstrap.settings.level:g}%"
    layer = style.interval_layer(maps.lower, maps.upper)
    yield MapChoice(label, "interval", "Interval, where it excludes 0", layer, "", "includes 0")
    *limits, error = names.INTERVAL_STATS
    ranges = {"Coefficient": (limits, bootstrap.settings.name.capitalize())}
    ranges |= {
        name: (list(names.SIZE_LIMIT_STATS[size]), f"{level} interval of {size}")
        for size, name in _SIZES.items()
    }
    for name, (stats, readout) in ranges.items():
        for stat, end in zip(stats, ("lower", "upper"), strict=True):
            if (values := stored.added_map(label, stat)) is not None:
                layer = style.effect_layer(values, [], f"{name}, {end} limit")
                yield MapChoice(label, stat, layer.title, layer, readout)
    if (values := stored.added_map(label, error)) is not None:
        layer = style.sparse_layer(values, "Standard error", False)
        yield MapChoice(label, error, layer.title, layer)
