"""The maps and clusters that the viewer offers for each term."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.report.clusters import N_LISTED, where_significant
from gfmr_cli.report.figures import style
from gfmr_cli.report.figures.style import Layer
from gfmr_cli.report.page.sections import Section
from gfmr_cli.report.viewer.packing import Packer
from gfmr_cli.report.viewer.scene import Json, make_scene
from gfmr_cli.results.record import TermTest
from gfmr_cli.results.stored import Maps, StoredResults

# Values are rounded to at least this many steps up to the colour limit; fewer in a large study.
STEPS, FEWER_STEPS, MANY_VALUES = 1000, 50, 2_000_000


@dataclass(frozen=True, eq=False)
class _MapChoice:
    key: str  # keeps the same kind of map selected when the term changes
    name: str
    layer: Layer
    readout: str  # the label of its value at the cross
    zero: str = ""  # what 0 means, if not the number


class ViewerContent:
    def __init__(self, stored: StoredResults, view: object) -> None:
        self.record, self.packer = stored.record, Packer()
        self.scene, self.terms = make_scene(stored, view, self.packer), list[Json]()
        n_values = self.record.n_nodes * len(self.record.mapped_terms)
        self._steps = STEPS if n_values < MANY_VALUES else FEWER_STEPS

    def add(self, section: Section, maps: Maps) -> None:
        choices = list(self._choices(section, maps)) if self.scene else []
        if not choices:  # An F test has none if its maps were deleted.
            return
        tables = {
            "test" if table.is_from_test else "tail": {
                "numbers": self.packer.integers(table.label_map(self.record.n_nodes)),
                "points": table.points[:N_LISTED],
            }
            for table in section.tables
            if table.rows
        }
        term = {
            "label": section.term.label,
            "isFeatured": self.record.is_featured(section.term),
            "opensOn": "effect" if section.flat_value is None else "statistic",
            "maps": [self._map(choice) for choice in choices],
            "tables": tables,
        }
        self.terms.append(term)

    def _choices(self, section: Section, maps: Maps) -> Iterator[_MapChoice]:
        if not section.term.is_joint:
            layer = style.effect_layer(maps.effect, section.clusters.points[:1])
            if is_flat := section.flat_value is not None:  # Pale, so as not to look like a peak.
                layer = replace(layer, limit=5 * layer.limit)
            yield _MapChoice("effect", "Coefficient" + " (flat)" * is_flat, layer, "Coefficient")
            layer = style.tail_layer(maps.tails, self.record.settings.tails)
            yield _MapChoice("tails", "Tails (ranks, not tests)", layer, "Tail", "none")
        if maps.lower is not None and maps.upper is not None:
            layer = style.interval_layer(maps.lower, maps.upper)
            yield _MapChoice("interval", "Interval excluding 0", layer, layer.title, "includes 0")
        if self.record.permutation and section.test:
            alpha, kind = self.record.permutation.alpha, self.record.kind_of_t
            yield from _test_choices(section, section.test, maps, alpha, kind)

    def _map(self, choice: _MapChoice) -> Json:
        layer, packer, is_p = choice.layer, self.packer, choice.key.startswith("logp")
        step = 0.001 if is_p else float(10 ** np.floor(np.log10(layer.limit / self._steps)))
        return {
            "key": choice.key,
            "name": choice.name,
            "readout": choice.readout,
            "zero": choice.zero,
            "title": layer.title,
            "kind": "p" if is_p else "codes" if layer.ticks else "numbers",
            "values": packer.integers(layer.values)
            if layer.ticks
            else packer.floats(layer.values, step, bool(choice.zero)),
            "colours": packer.integers(np.rint(255 * layer.colours)),
            "range": [float(layer.lowest), float(layer.limit)],
            "ticks": list(layer.bar_ticks.items()),
        }


def _test_choices(
    section: Section, test: TermTest, maps: Maps, alpha: float, kind_of_t: str
) -> Iterator[_MapChoice]:
    is_signed, not_significant, found = not test.parts, f"> {alpha}", section.significant
    if maps.statistic is not None:
        layer = style.effect_layer(maps.statistic, [], test.letter, is_signed)
        yield _MapChoice("statistic", f"{kind_of_t.capitalize()} {test.letter}", layer, test.letter)
    if maps.tested is not None and test.tested_t:
        layer = style.effect_layer(maps.tested, [], "Tested", is_signed)
        yield _MapChoice("tested", "Tested statistic", layer, "Tested")
    if maps.logp is not None and found:
        signs = [0, *(-1 if row.get("sign") == "negative" else 1 for row in found.rows)]
        layer = _p_layer(maps.logp * np.take(signs, found.label_map(len(maps.logp))), is_signed)
        yield _MapChoice("logp", f"FWE-corrected p ≤ {alpha}", layer, "FWE p", not_significant)
    if maps.logp_fdr is not None and maps.statistic is not None:
        shown = maps.logp_fdr * where_significant(maps.logp_fdr, alpha)
        layer = _p_layer(np.copysign(shown, maps.statistic), is_signed)
        yield _MapChoice("logpfdr", f"FDR ≤ {alpha}", layer, "FDR", not_significant)
    if maps.found_by is not None and test.statistic == "combined":
        layer = style.found_by_layer(maps.found_by, is_signed)
        yield _MapChoice("found", "Found by", layer, "Found by", "neither")


def _p_layer(logp: NDArray, is_signed: bool) -> Layer:
    return style.sparse_layer(logp, "−log₁₀ p" + ", with the effect's sign" * is_signed, is_signed)
