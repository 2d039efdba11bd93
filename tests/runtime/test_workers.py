"""Real Dask workers: processes on this machine."""

import os
import signal
import socket
import uuid

import click
import cloudpickle
import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, Future, LocalCluster
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, ScalarAxis
from reference import with_missing
from stores import ANALYSES, analyse, repeated_study
from studies import AFFINE, SHAPE, Study, contents, gfmr, gifti, run, save, sphere, spy

from gfmr_cli import GFMR, Graph, bootstrap, permutation_test
from gfmr_cli.inference.runner import Runner
from gfmr_cli.intake.loading import chunks
from gfmr_cli.intake.loading.chunk_results import ChunkResult
from gfmr_cli.intake.store import parts
from gfmr_cli.intake.store.parts import Part
from gfmr_cli.model.estimators.refitting import TotalVariationRefitter
from gfmr_cli.qc import screening, zeros
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.runtime.workers import DaskWorkers, open_workers

pytestmark = pytest.mark.xdist_group("dask")

rng = np.random.default_rng(0)
X = rng.normal(size=(24, 2))
Y = np.outer(X[:, 0], np.arange(64) < 24) + rng.normal(size=(24, 64))
GRAPH = Graph.grid((8, 8))


@pytest.fixture(scope="module")
def client():
    where = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    unwatched = {  # These sample every process many times a second, for the dashboard.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.admin.tick.interval": "500ms",
    }
    with (
        dask.config.set(unwatched),
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **where) as own,
        Client(own, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def address(client):
    client.wait_for_workers(2, timeout=60)
    return client.scheduler.address


@pytest.mark.parametrize("options", [{}, {"lam": 0.3, "solver": "admm", "batch_size": 5}])
def test_folds_and_subject_batches_give_the_local_fit(client, address, options):
    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    here = GFMR(GRAPH, **options).fit(X, Y)  # First, or each worker would compile the kernels.
    before, there = executed(), GFMR(GRAPH, scheduler=address, **options).fit(X, Y)
    assert there.lam_ == here.lam_ and there.n_iter_ == here.n_iter_
    np.testing.assert_allclose(there.coef_, here.coef_, atol=1e-10)
    assert all(n > before[worker] + 5 for worker, n in executed().items())


def test_replicates_are_the_local_ones(address):
    here, there = GFMR(GRAPH, lam=0.3), GFMR(GRAPH, lam=0.3, scheduler=address)
    np.testing.assert_array_equal(bootstrap(there, X, Y, 40).lower, bootstrap(here, X, Y, 40).lower)
    tests = [permutation_test(model, X, Y, n_perm=49) for model in (here, there)]
    np.testing.assert_array_equal(tests[0].null, tests[1].null)


@pytest.mark.parametrize(
    "how", [{"side": "positive"}, {"term": np.eye(2), "blocks": np.arange(24) % 3}]
)
def test_enhanced_tests_are_the_local_ones(address, how):
    here, there = (
        permutation_test(GFMR(GRAPH, scheduler=x), X, Y, n_perm=149, statistic="combined", **how)
        for x in (None, address)
    )
    np.testing.assert_array_equal(here.null, there.null)
    np.testing.assert_array_equal(here.p_fwe, there.p_fwe)


def test_missing_values_give_the_local_results(address):
    def results(scheduler):
        model = GFMR(GRAPH, scheduler=scheduler, min_coverage=0.5).fit(X, incomplete)
        test = permutation_test(model, X, incomplete, n_perm=79, statistic="combined")
        return model.coef_, bootstrap(model, X, incomplete, 20).lower, test.null

    incomplete = with_missing(Y)
    for here, there in zip(results(None), results(address), strict=True):
        np.testing.assert_allclose(there, here, atol=1e-10)


def test_adaptive_percentiles_are_the_local_ones(address):
    here, there = (
        bootstrap(GFMR(GRAPH, method="adaptive", scheduler=x), X, Y, 40, interval="percentile")
        for x in (None, address)
    )
    np.testing.assert_array_equal(here.lower, there.lower)


def test_the_commands_write_the_same_maps(study, address):
    folders = []
    for where in [], ["--scheduler", address]:
        fitted = study.fit("--n-boot", 20, *where, lam="auto", command="bootstrap")
        folders.append({k: v for k, v in contents(fitted.folder).items() if k.name != "fit.json"})
    assert folders[0] == folders[1]


@pytest.mark.parametrize("command, count", [("bootstrap", "--n-boot"), ("permute", "--n-perm")])
def test_a_mixed_model_gives_the_local_maps(tmp_path, address, monkeypatch, command, count):
    monkeypatch.setattr("gfmr_cli.model.nodewise.mixed.model.VALUES_AT_ONCE", 4000)
    study = Study(tmp_path, 36)
    study.Y[::5, 0] = np.nan
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    study.write_table(study.table.assign(family=np.arange(36) // 3))
    options = "--formula", "age + sex + (age | family)", "--min-coverage", 0.5, count, 39
    here, there = (
        outcome(study.fit(*options, *where, "--method", "adaptive", lam="auto", command=command))[1]
        for where in ([], ["--scheduler", address])
    )
    assert here == there


@pytest.mark.parametrize("command, count", [("bootstrap", "--n-boot"), ("permute", "--n-perm")])
def test_weights_and_a_confound_image_give_the_local_maps(tmp_path, address, command, count):
    study, rng = Study(tmp_path, 36), np.random.default_rng(0)
    grey = [save(tmp_path / f"grey_{i}.nii", rng.normal(size=study.Y.shape[1:])) for i in range(36)]
    study.write_table(study.table.assign(grey=grey))
    options = "--variance-groups", "sex", "--image-confound", "grey", count, 39
    here, there = (
        outcome(study.fit(*options, *where, lam="auto", command=command))[1]
        for where in ([], ["--scheduler", address])
    )
    assert here == there


def outcome(fitted):
    record = fitted.record
    del record["options"]
    record["notices"] = [x for x in record["notices"] if "Dask" not in x]
    return record, {k: v for k, v in contents(fitted.folder).items() if k.name != "fit.json"}


@pytest.fixture
def read_here(monkeypatch):
    """A list that gains an entry for each scan that this process reads."""
    return spy(monkeypatch, chunks, "load")


@pytest.fixture
def many(tmp_path, monkeypatch):
    """A study of 60 scans, named by relative paths that the workers cannot resolve."""
    study = Study(tmp_path, 60)
    monkeypatch.chdir(tmp_path)
    study.images = [path.relative_to(tmp_path) for path in study.images]
    return study


@pytest.mark.parametrize(
    "options", [[], ["--min-coverage", 0.5, "--method", "adaptive"], ["--downsample", 2]]
)
def test_workers_read_the_images_and_give_the_same_bits(many, address, read_here, options):
    for i in 0, 7, 41:
        save(many.images[i], np.where(np.indices(SHAPE)[0] == i % 6, np.nan, many.Y[i]))
    there = many.fit(*options, "--scheduler", address, lam="auto")
    assert len(read_here) == 1 and "does not see" not in there.said
    assert outcome(there) == outcome(many.fit(*options, lam="auto"))


def test_workers_compute_the_cluster_means_too(many, address, read_here):
    there = many.fit("--report", "--scheduler", address, out=many.folder / "there/out")
    assert len(read_here) == 1 and "contrast-age_subjects.tsv" in there.record["files"]
    assert outcome(there) == outcome(many.fit("--report", out=many.folder / "here/out"))


@pytest.mark.parametrize("kind", ["hemispheres", "cifti"])
def test_workers_read_surfaces_too(many, address, read_here, kind):
    meshes, many.images = [], []
    axis = BrainModelAxis.from_mask(np.ones(SHAPE), "thalamus_left", AFFINE)
    for i, values in enumerate(many.Y.reshape(60, 2, 60), 1):
        if kind == "cifti":
            many.images.append(f"sub-{i:02}.dscalar.nii")
            image = Cifti2Image(values.reshape(1, -1), (ScalarAxis(["a"]), axis))
            image.to_filename(many.images[-1])
        else:
            names = (f"sub-{i:02}_hemi-{side}.shape.gii" for side in "LR")
            many.images += [gifti(name, (x,)) for name, x in zip(names, values, strict=True)]
    for name in ("lh.surf.gii", "rh.surf.gii") if kind == "hemispheres" else ():
        sphere(name, 60)
        meshes += "--mesh", name
    there = many.fit(*meshes, "--scheduler", address)
    assert len(read_here) == 1 and outcome(there) == outcome(many.fit(*meshes))


def test_bad_files_are_named_as_on_one_machine(many, address):
    for file in many.images[5], many.images[50]:
        file.write_bytes(file.read_bytes()[:-40])
    there, here = many.refusal("--scheduler", address), many.refusal()
    assert there.partition("Error")[2] == here.partition("Error")[2]
    assert f" {many.images[5]} is truncated" in there and many.images[50].name in there
    assert "does not see" not in there


def test_files_that_differ_on_the_workers_are_read_locally(many, address, read_here, monkeypatch):
    stamps = chunks._stamps
    monkeypatch.setattr(chunks, "_stamps", lambda x: [(size + 1, when) for size, when in stamps(x)])
    there = many.fit("--scheduler", address)
    assert len(read_here) == 60 and there.notices.count("A Dask worker does not see") == 1
    assert outcome(there) == outcome(many.fit())


def test_a_worker_that_dies_while_reading_changes_nothing(many, client, address, monkeypatch):
    pids, merge = list(client.run(os.getpid).values())[:1], ChunkResult.merge

    def kill_and_merge(total, result):
        while pids:
            os.kill(pids.pop(), signal.SIGKILL)
        merge(total, result)

    monkeypatch.setattr(ChunkResult, "merge", kill_and_merge)
    there = many.fit("--scheduler", address, lam=0.1)
    assert not pids and outcome(there) == outcome(many.fit(lam=0.1))


def test_shared_data_reaches_each_worker_once(address):
    class Payload:
        def __reduce__(self):  # Each arrival makes a new value.
            return uuid.uuid4, ()

    with open_workers(1, address) as workers:
        payload = Payload()
        seen = {
            arrival
            for _ in range(2)
            for arrival in workers.map(lambda got, _: (os.getpid(), got), payload, range(40))
        }
    assert len(seen) == len({pid for pid, _ in seen}) == 2


def test_a_killed_worker_changes_nothing(client, address):
    study = GFMR(GRAPH).study(X, Y, None, None, keep_images=True)
    refit, pids = (
        TotalVariationRefitter(study.basis.to_terms, 0.3),
        list(client.run(os.getpid).values()),
    )
    with open_workers(1, address) as workers:
        there = []
        for replicate in Runner(study, 0, workers).run(refit, range(300)):
            there.append(replicate)
            if len(there) == 20:
                os.kill(pids[0], signal.SIGKILL)
    np.testing.assert_array_equal(there, list(Runner(study, 0, Workers()).run(refit, range(300))))


def test_an_unreachable_scheduler_is_named(study, monkeypatch):
    monkeypatch.setattr("gfmr_cli.runtime.workers.CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:  # It is ours, and does not listen.
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert f"No Dask scheduler answers at {address}" in study.refusal("--scheduler", address)


def test_a_scheduler_from_a_config_file_is_announced_before_any_contact(study, monkeypatch):
    def connect(*arguments, **more):
        click.echo("connecting", err=True)
        raise OSError

    monkeypatch.setattr("distributed.Client", connect)
    (study.folder / "theirs.toml").write_text('scheduler = "tcp://127.0.0.1:1"\nquiet = true')
    said = study.refusal("--config", study.folder / "theirs.toml")
    assert "sent to the Dask scheduler at tcp://127.0.0.1:1" in said.split("connecting")[0]


@pytest.fixture(scope="module")
def repeated(tmp_path_factory):
    return repeated_study(tmp_path_factory.mktemp("repeated"))


@pytest.mark.parametrize("case", ANALYSES)
def test_workers_read_a_store_themselves_and_give_the_same_bits(
    repeated, address, monkeypatch, case
):
    read_here = spy(monkeypatch, Part, "_fill")
    there = analyse(repeated, case, ".zarr", "--scheduler", address)
    assert not read_here
    assert outcome(there) == outcome(analyse(repeated, case, ".zarr")) and read_here


def test_a_worker_that_cannot_see_the_store_is_explained(repeated, address, monkeypatch):
    def elsewhere(part):
        return parts._on_worker, (part.folder / "unshared", part.shape, part.layout)

    monkeypatch.setattr(Part, "__reduce__", elsewhere)
    there = analyse(repeated, "mixed fit", ".zarr", "--formula", "age", "--scheduler", address)
    assert "A Dask worker does not see" in there.notices and there.mask.all()
    with pytest.raises(AssertionError, match="Error: A Dask worker does not see the store"):
        analyse(repeated, "mixed fit", ".zarr", "--scheduler", address)


@pytest.mark.parametrize(("formula", "lacking"), [("x", 1), ("x + (1 | person)", 0)])
def test_no_traffic_with_workers_grows_with_scans_times_nodes(
    address, tmp_path, monkeypatch, formula, lacking
):
    """The bytes in both directions are a sum of terms in the scans, the nodes, and their product.

    Four studies give the last term. One copy of the images would make it 4 bytes a value, and one
    of the groups' scores 2. The screening's samples are bounded, and are at their bounds here.
    """
    monkeypatch.setattr(screening, "SAMPLED_NODES", (100, 100))
    monkeypatch.setattr(zeros, "SAMPLED_NODES", (100, 100))
    sizes, submit, fetch = [], DaskWorkers._submit, DaskWorkers._fetch

    def measured(value):
        sizes.append(len(cloudpickle.dumps(value)))
        return value

    def sending(self, worker, function, *arguments):
        measured([x for x in arguments if not isinstance(x, Future | list)])
        return submit(self, worker, function, *arguments)

    monkeypatch.setattr(DaskWorkers, "_submit", sending)
    monkeypatch.setattr(DaskWorkers, "_fetch", lambda *given: measured(fetch(*given)))

    def traffic(n, depth):
        folder, rng = tmp_path / f"{n}_{depth}", np.random.default_rng(0)
        Y = rng.normal(size=(10, 10, depth, n)).astype(np.float32)
        Y[:5, ..., :lacking] = np.nan
        stack = save(folder / "all.nii", Y)
        table = pd.DataFrame({"x": rng.normal(size=n), "person": np.arange(n) // 2})
        table.to_csv(folder / "cov.csv", index=False)
        gfmr("pack", "--images", stack, "--out", folder / "all.zarr")
        inputs = "--images", folder / "all.zarr", "--covariates", folder / "cov.csv"
        model = "--formula", formula, "--groups", "person", "--lam", 0, "--scheduler", address
        sizes.clear()
        test = "--statistic", "combined", "--n-perm", 19, "--min-coverage", 0.5
        run(folder / "out", *inputs, *model, *test, command="permute")
        return sum(sizes)

    product = traffic(320, 6) - traffic(320, 2) - traffic(180, 6) + traffic(180, 2)
    assert abs(product) < 0.3 * (320 - 180) * 100 * (6 - 2)
