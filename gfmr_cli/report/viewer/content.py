"""The maps and clusters that the viewer offers for each term."""

import shlex

import numpy as np

from gfmr_cli.report.catalogue import MapChoice, default_stat, model_choices, term_choices
from gfmr_cli.report.clusters import N_LISTED, ClusterFinder
from gfmr_cli.report.findings.outcome import map_title
from gfmr_cli.report.sections import Section
from gfmr_cli.report.viewer.packing import Packer
from gfmr_cli.report.viewer.scene import Json, make_scene
from gfmr_cli.results.names import INTERVAL_STATS
from gfmr_cli.results.stored import Maps

# Values are rounded to at least this many steps up to the colour limit. A large study's get fewer,
# and so do its maps that follow from the others.
STEPS, FEWER_STEPS, MANY_VALUES, MANY_NODES = 1000, 50, 2_000_000, 20_000
_MAIN_STATS = "effect", "t", "F", *INTERVAL_STATS[:2]
LOGP_STEP = 0.001


class ViewerContent:
    def __init__(self, finder: ClusterFinder, view: object) -> None:
        self.stored, self.packer = finder.stored, Packer()
        self.scene, self._terms = make_scene(self.stored, view, self.packer), list[Json]()
        if self.scene and (atlas := finder.atlas):
            numbers = np.maximum(atlas.numbers[tuple(finder.index[:, :3].T)], 0)
            present, places = np.unique(numbers, return_inverse=True)
            names = [atlas.name(x) if x else "none" for x in present.tolist()]
            self.scene["atlas"] = {"names": names, "numbers": self.packer.integers(places)}
        choices = model_choices(self.stored) if self.scene else []
        # No term's label has a hyphen.
        self._of_model = [
            {"label": "variance-components", "group": "Random effects", "tables": {}}
            | {"title": "Random effects", "maps": [self._map(x, x.label) for x in choices]}
        ] * bool(choices)

    def add(self, section: Section, maps: Maps) -> None:
        record, label = self.stored.record, section.term.label
        choices = term_choices(self.stored, section, maps) if self.scene else []
        if not choices:  # An F test has none if its maps were deleted.
            return
        tables = {
            "test" if table.is_from_test else "tail": {
                "numbers": self.packer.integers(table.label_map(record.n_nodes)),
                "points": table.points[:N_LISTED],
            }
            for table in section.tables
            if table.rows
        }
        term = {
            "label": label,
            "title": map_title(record, label),
            "group": "" if record.is_featured(section.term) else "Adjusted for",
            "isTested": bool(section.test),
            "opensOn": default_stat(section, choices),
            "opensAt": section.points[:1],
            "maps": [self._map(choice) for choice in choices],
            "tables": tables,
        }
        self._terms.append(term)

    def to_json(self, first_labels: list[str]) -> Json:
        """Return all but the packed arrays. The terms in `first_labels` lead, in that order."""
        record, ranks = self.stored.record, {label: i for i, label in enumerate(first_labels)}
        terms = sorted(self._terms, key=lambda term: ranks.get(term["label"], len(ranks)))
        folder = self.stored.folder.resolve().name
        return {
            "scene": self.scene,
            "terms": terms + self._of_model,
            "command": f"gfmr plot {shlex.quote('./' * folder.startswith('-') + folder)}",
            "noun": self.stored.space.kind.node_nouns[0],
            "alpha": record.permutation and record.permutation.alpha,
        }

    def _map(self, choice: MapChoice, prefix: str = "") -> Json:
        layer = choice.layer
        return {
            "key": f"{prefix}-{choice.stat}".lstrip("-"),
            "label": choice.label,
            "stat": choice.stat,
            "name": choice.name,
            "readout": choice.readout,
            "zero": choice.zero,
            "title": layer.title,
            "kind": layer.kind,
            "values": self._values(choice),
            "colours": self.packer.integers(np.rint(255 * layer.colours)),
            "range": [float(layer.lowest), float(layer.limit)],
            "ticks": list(layer.ticks(layer.lowest, layer.limit).items()),
        }

    def _values(self, choice: MapChoice) -> Json:
        layer, record = choice.layer, self.stored.record
        if layer.kind == "codes":
            return self.packer.integers(layer.values)
        if layer.kind == "p":  # It is rounded up, so that no p seems to pass a threshold.
            steps = np.trunc(layer.values / LOGP_STEP + 0.005 * np.sign(layer.values))
            return self.packer.integers(steps, LOGP_STEP, is_smooth=True)
        is_large = record.n_nodes * len(record.mapped_terms) >= MANY_VALUES
        is_derived = choice.stat not in _MAIN_STATS and record.n_nodes >= MANY_NODES
        n_steps = FEWER_STEPS if is_large or is_derived else STEPS
        step = float(10 ** np.floor(np.log10(layer.limit / n_steps)))
        return self.packer.floats(layer.values, step, bool(choice.zero))
