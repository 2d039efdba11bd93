"""What a figure is to show: the term, its map after any threshold, and the colours."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import (
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    Normalize,
    is_color_like,
    to_hex,
)
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing, nearest
from gfmr_cli.report.catalogue import MapChoice, default_stat, model_choices, term_choices
from gfmr_cli.report.charts.chart import ChartStyle
from gfmr_cli.report.clusters import ClusterFinder, where_significant
from gfmr_cli.report.figures.style import Layer
from gfmr_cli.report.figures.volumes import Volume
from gfmr_cli.report.findings.outcome import map_title
from gfmr_cli.report.findings.sentences import findings_of
from gfmr_cli.report.findings.wording import number
from gfmr_cli.report.plot.options import PlotOptions
from gfmr_cli.report.sections import Section, make_section
from gfmr_cli.results.names import LOGP_FWE
from gfmr_cli.results.stored import Maps, StoredResults

FONTS = "Arial", "Helvetica", "Liberation Sans"
MM = 1 / 25.4  # inches
CLEAR = 1, 1, 1, 0  # A PDF reader that smooths images would blend a clear black into a dark rim.


@dataclass(frozen=True, eq=False)
class PlotRequest:
    stored: StoredResults
    options: PlotOptions
    choice: MapChoice
    section: Section | None = None  # The maps of variance components belong to no term.
    maps: Maps | None = None

    @classmethod
    def of(cls, stored: StoredResults, options: PlotOptions) -> PlotRequest:
        record, of_model = stored.record, model_choices(stored)
        terms = (*record.mapped_terms, *record.f_tests)
        by_name = {x.name: x for x in terms} | {x.label: x for x in terms}
        for choice in of_model:
            is_named = options.term == choice.label and options.term not in by_name
            if (options.map == choice.stat and options.term in (None, choice.label)) or (
                is_named and options.map is None
            ):
                return cls(stored, options, choice)
        if known := [x.label for x in of_model if x.stat == options.map]:
            raise InputError(
                f"The map '{options.map}' exists only for {listing(known)}. Choose with --term."
            )
        finder = ClusterFinder(stored, None)
        if options.term is None:
            shown = (x for x in terms if record.is_featured(x))
            sections = [make_section(x, stored.maps(x.label), finder) for x in shown]
            found = [x.section for x in findings_of(sections, finder)] or sections
            term = found[0].term if found else terms[0]
        elif options.term in by_name:
            term = by_name[options.term]
        else:
            labels = [x.label for x in terms]
            raise InputError(f"There is no term '{options.term}'. {nearest(options.term, labels)}")
        section = make_section(term, maps := stored.maps(term.label), finder)
        choices = {x.stat: x for x in term_choices(stored, section, maps)}
        if not choices:
            raise InputError(
                f"The maps of {term.label} are gone from the results folder. Run gfmr permute to "
                "write them again."
            )
        stat = options.map or default_stat(section, list(choices.values()))
        if stat not in choices:
            raise InputError(
                f"There is no map '{stat}' of {term.label}. Its maps are: {listing(choices, 40)}.\n"
                "Run gfmr bootstrap to add intervals, or gfmr permute to add tests and effect "
                "sizes."
            )
        return cls(stored, options, choices[stat], section, maps)

    @property
    def points(self) -> list[int]:
        """The nodes to cut through: those of the clusters, as far as they are shown."""
        values = np.abs(self.layer.values)
        points = [x for x in (self.section.points if self.section else ()) if values[x]]
        return points or [int(values.argmax())] * bool(values.any())

    def time_in(self, volume: Volume) -> int | None:
        """Return --time, or else the time of the first cluster; None without a time axis."""
        return volume.time_of(self.points) if self.options.time is None else self.options.time

    @cached_property
    def significant(self) -> NDArray | None:
        """Where the FWE-corrected p is significant, if the term was tested."""
        if not (self.section and self.section.significant):
            return None
        return self.section.significant.label_map(self.stored.record.n_nodes) > 0

    @property
    def marked(self) -> NDArray | None:
        """The nodes to mark. On another p map, they would pass for that map's own clusters."""
        is_other_p = self.choice.layer.kind == "p" and self.choice.stat != LOGP_FWE
        if is_other_p or not self.options.outline or self.significant is None:
            return None
        return self.significant if self.significant.any() else None

    @cached_property
    def outline(self) -> NDArray | None:
        """The nodes to outline on an image, unless all that is shown is significant anyway."""
        is_needed = self.marked is not None and self.layer.values[~self.marked].any()
        return self.marked if is_needed else None

    @property
    def alpha(self) -> float:
        assert self.stored.record.permutation
        return self.stored.record.permutation.alpha

    @property
    def sidedness(self) -> str:
        """The words that follow a p, if its test is one-sided."""
        sign = self.section.test.sign if self.section and self.section.test else ""
        return f" (one-sided, for {sign} effects)" if sign else ""

    @property
    def significance(self) -> str:
        """What an outline or a filled dot marks."""
        return f"an FWE-corrected p ≤ {self.alpha}{self.sidedness}"

    @cached_property
    def least(self) -> float:
        """The least size that is shown. On a p map that is −log₁₀ p."""
        given, kind = self.options.threshold, self.choice.layer.kind
        if given is not None and (given < 0 or kind == "codes"):
            raise InputError(
                f"--threshold does not apply to the map '{self.choice.stat}', which holds codes "
                "for categories."
                if kind == "codes"
                else f"--threshold applies to both signs. Give {-given:g}, not {given:g}."
            )
        if kind != "p":
            return given or 0.0
        return _as_logp(self.alpha if given is None else given)

    @cached_property
    def shown(self) -> NDArray:
        """Whether each node passes the threshold, and --significant."""
        sizes, is_p = np.abs(self.choice.layer.values), self.choice.layer.kind == "p"
        shown = where_significant(sizes, 10**-self.least) if is_p else sizes >= self.least
        if not self.options.significant:
            return shown
        if self.significant is None:
            raise InputError(
                f"--significant needs a test of {self.choice.label}. Run gfmr permute to add one."
            )
        return shown & self.significant

    @cached_property
    def layer(self) -> Layer:
        layer = self.choice.layer.only(self.shown)
        return replace(layer, title=self.options.label or layer.title)

    @property
    def limits(self) -> tuple[float, float] | None:
        if not (limits := self.options.limits):
            return None
        if self.layer.kind == "codes":
            raise InputError(
                f"--limits does not apply to '{self.choice.stat}', which holds codes for "
                "categories."
            )
        if self.layer.kind == "p":
            if len(limits) > 1 or (end := _as_logp(limits[0])) <= self.least:
                raise InputError(
                    "On a p map, --limits is the p at which the colour bar ends. "
                    "Give a single p that is smaller than the threshold, such as 0.001."
                )
            limits = (end,)
        return limits[0] if len(limits) > 1 else -limits[0] * self.layer.is_signed, limits[-1]

    @cached_property
    def scale(self) -> ScalarMappable:
        """The values' colours. gfmr's own stay warm above 0 and cool below, for any limits."""
        layer = replace(self.layer, limit=max(self.layer.limit, 1.2 * self.least))
        low, high = self.limits or (layer.lowest, layer.limit)
        edges = np.linspace(low, high, 513)
        if self.options.cmap:
            colours = _colour_map(self.options.cmap)(np.linspace(0, 1, 512))
        else:
            colours = replace(layer, limit=max(-low, high)).coloured((edges[1:] + edges[:-1]) / 2)
        if self.options.significant or self.least:  # What is left does not fade.
            colours[:, 3] = np.maximum(abs(edges[1:]), abs(edges[:-1])) >= self.least - 1e-6
            colours[[0, -1], 3] = 1  # These also serve the values beyond the limits.
        return ScalarMappable(
            Normalize(low, high), ListedColormap(colours).with_extremes(bad=CLEAR)
        )

    @property
    def node_colours(self) -> NDArray:
        """RGBA for each node, and a last row that is transparent."""
        values = np.append(self.layer.values, 0)
        return self.scale.to_rgba(values) * np.where(values == 0, 0, 1)[:, None]

    @cached_property
    def style(self) -> ChartStyle:
        options, colours = self.options, self.options.cmap
        if colours and not all(map(is_color_like, colours)):
            colours = tuple(map(to_hex, _colour_map(colours)([0, 0.99, 0.3, 0.7, 0.15, 0.85])))
        return ChartStyle(options.width * MM, options.font_size, FONTS, colours, options.dpi)

    @property
    def title(self) -> str:
        if self.options.title is not None:
            return self.options.title
        return (
            map_title(self.stored.record, self.choice.label) if self.section else self.choice.name
        )

    @property
    def rule(self) -> str:
        """A sentence that says what is shown, or that the map is empty or flat; or else ""."""
        rules = [f"the FWE-corrected p ≤ {self.alpha}"] if self.options.significant else []
        if self.least:
            layer, p = self.choice.layer, number(10**-self.least)
            size = f"|{layer.title}|" if layer.is_signed else layer.title
            rules += [f"p ≤ {p}" if layer.kind == "p" else f"{size} ≥ {self.least:g}"]
        if self.options.significant or (rules and self.layer.kind == "p"):
            rules[0] += self.sidedness
        if not self.layer.values.any():
            noun = self.stored.space.kind.node_nouns[0]
            where = f"There is no {noun} where {' and '.join(rules)}." if rules else ""
            return where or f"The map is 0 at every {noun}."
        flat = self.section.flat_value if self.section and self.choice.stat == "effect" else None
        if flat is not None and not rules:
            return f"The map is flat, at {number(flat, 2)}."
        return f"Shown where {' and '.join(rules)}." * bool(rules)


def _as_logp(given: float) -> float:
    """A number above 1 is no p, and is taken to be −log₁₀ p already."""
    return abs(float(np.log10(given))) if 0 < given <= 1 else given


def _colour_map(names: tuple[str, ...]) -> Colormap:
    if len(names) == 1 and not is_color_like(names[0]) and names[0] not in matplotlib.colormaps:
        import nilearn.plotting  # noqa: F401  It registers its own, such as cold_hot.
    if len(names) == 1 and names[0] in matplotlib.colormaps:
        return matplotlib.colormaps[names[0]]
    for name in (x for x in names if not is_color_like(x)):
        hint = nearest(name, matplotlib.colormaps) if len(names) == 1 else "Try navy, or #1f77b4."
        raise InputError(f"--cmap: '{name}' is neither a colour map nor a colour. {hint}")
    return LinearSegmentedColormap.from_list("given", [*names, *names][: max(len(names), 2)])
