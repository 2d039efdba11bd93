import numpy as np
import pytest
from hypothesis import given, strategies

from gfmr_cli.intake.loading import scan_file


@given(strategies.integers(0, 10_000))
def test_blocks_give_back_what_was_written(tmp_path_factory, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("scans")
    Y = rng.choice([0, np.nan, 1, 2.5], (9, 70), p=[0.8, 0.1, 0.05, 0.05])
    allowed = rng.random(70) < 0.8
    nodes, found = rng.permutation(np.flatnonzero(allowed))[:30], np.full((9, 30), -1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan_file, "MOST_IN_MEMORY", 200)
        patch.setattr(scan_file, "READ_AT_ONCE", 500)
        file = scan_file.ScanFile(folder, allowed)
        file.start(Y[0].astype(np.float32))
        for scans in np.array_split(rng.permutation(9), 5):
            file.add(scans, Y[scans].astype(rng.choice(["f4", "f4", "f8"])))
        for places, values in file.blocks(nodes, 4):
            assert len(places) <= 4
            found[:, places] = values
    assert not list(folder.iterdir())
    file.close()
    np.testing.assert_array_equal(found, Y[:, nodes])
