"""A kind of outcome that gfmr has never heard of works in every command, once it is registered."""

import io
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from studies import gfmr

from gfmr_cli import GFMR, Graph
from gfmr_cli.spaces.base import OutcomeKind, SingleFileSpace, Source
from gfmr_cli.spaces.kinds import KINDS
from gfmr_cli.spaces.layout import Line


@dataclass(frozen=True)
class Necklaces(OutcomeKind):
    circular: bool

    name, noun, node_nouns, extensions = "necklace", "necklace", ("bead", "beads"), ("npy",)

    def accepts(self, outcomes):
        return any(file.suffix == ".npy" for file in outcomes.files)

    def open(self, outcomes, errors, monitor):
        files = outcomes.files
        return Source(
            Necklace(self, np.load(files[0]).shape),
            list(map(str, files)),
            lambda wanted: (partial(np.load, files[i]) for i in wanted),
        )

    def restore(self, folder, shape, suffix):
        return Necklace(self, shape)


class Necklace(SingleFileSpace):
    suffix = ".npy"
    decode = staticmethod(np.load)

    def __init__(self, kind, shape):
        self.kind, self.shape = kind, shape

    def graph(self, inside):
        return Graph.chain(len(inside), circular=self.kind.circular).subgraph(inside)

    def read_mask(self, path, select):
        return select(np.load(path))

    def encode(self, values, intent=None):
        np.save(content := io.BytesIO(), values)
        return content.getvalue()


@pytest.fixture
def necklaces(study):
    study.Y, study.images = study.Y.reshape(12, -1), []
    files = [f"n{i}.npy" for i in range(12)]
    for name, values in zip(files, study.Y, strict=True):
        np.save(study.folder / name, values)
    study.write_table(study.table.assign(file=files)[::-1])
    KINDS.append(Necklaces)
    yield study
    KINDS.remove(Necklaces)


def test_a_new_kind_is_fitted_resampled_and_reported(necklaces):
    out = necklaces.fit("--circular", "--n-boot", 5, lam=0.3, command="bootstrap").folder
    model = GFMR(Graph.chain(120, circular=True), lam=0.3).fit(necklaces.X[:, 1:], necklaces.Y)
    age = np.load(out / "contrast-age_stat-effect_statmap.npy")
    np.testing.assert_allclose(age, model.coef_[0], atol=1e-3)
    assert "on 120 beads" in gfmr("permute", "--out", out, "--n-perm", 19)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "We analysed 12 necklaces" in page and "between neighbouring beads" in page
    cluster = pd.read_csv(out / "contrast-age_desc-significant_clusters.tsv", sep="\t").iloc[0]
    assert cluster.node < 60 and cluster.effect == pytest.approx(age[cluster.node])


def test_a_new_kind_with_a_layout_gets_figures(necklaces, monkeypatch):
    monkeypatch.setattr(Necklace, "layout", Line(np.arange(120.0)))
    assert "figures/contrast-age_effect.png" in necklaces.fit("--report").record["files"]


def test_options_belong_to_the_kinds_that_declare_them(necklaces):
    assert "--window is for curves, but the input is necklaces" in necklaces.refusal("--window", 3)
    necklaces.images = sorted(necklaces.folder.glob("imgs/*"))
    said = necklaces.refusal("--circular", "--id-column", "participant_id")
    assert "--circular is for curves and necklaces, but the input is volumes" in said
