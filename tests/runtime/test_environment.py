"""Containers and batch jobs."""

import os

import pytest
from studies import python

from gfmr_cli.runtime import resources
from gfmr_cli.runtime.resources import available_memory, available_threads


@pytest.fixture
def cgroups_read_once():
    """This replaces the fixture in conftest.py, since the tests here change the cgroups."""


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A node of 128 cores with no limits. Returns a function that puts the process in cgroups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(128)), raising=False)
    monkeypatch.setattr(resources, "PROC_CGROUP", tmp_path / "cgroup")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)

    def confine(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return confine


def test_threads_follow_slurm(node, monkeypatch):
    assert available_threads() == 128
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert available_threads() == 4


@pytest.mark.parametrize(
    "variables, mebibytes",
    [
        ({"MEM_PER_NODE": "90"}, 90),
        ({"MEM_PER_CPU": "20", "CPUS_PER_TASK": "4"}, 80),
        ({"MEM_PER_CPU": "20", "CPUS_PER_TASK": "1", "CPUS_ON_NODE": "3"}, 60),
        ({"MEM_PER_CPU": "2048K", "CPUS_PER_TASK": "4", "MEM_PER_NODE": "0"}, 8),
    ],
)
def test_memory_follows_slurm(node, study, monkeypatch, variables, mebibytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert available_memory() == mebibytes * 2**20
    assert "of memory" in study.refusal()


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/job/step/task",
            "job/memory.max": "5000000",
            "job/step/memory.max": "9000000",
            "job/step/task/memory.max": "max",
            "job/step/cpu.max": "250000 100000",
            "job/step/task/cpu.max": "max 100000",
            "other/memory.max": "1",
        },
        {
            "cgroup": "5:memory:/job/task\n3:cpu,cpuacct:/job/task\n2:cpuset:/other",
            "memory/job/memory.limit_in_bytes": "5000000",
            "memory/job/task/memory.limit_in_bytes": "9223372036854771712",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "50000",
            "cpu,cpuacct/job/task/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/job/task/cpu.cfs_period_us": "100000",
        },
        {"memory.max": "5000000", "cpu.max": "300000 100000"},
    ],
)
def test_a_limit_on_a_parent_cgroup_holds(node, files):
    node(files)
    assert (available_memory(), available_threads()) == (5_000_000, 3)


def test_it_compiles_without_a_cache_and_keeps_blas_to_one_thread(study):
    arguments = ["fit", "--images", *study.images, "--covariates", study.csv, "--lam", 0.3]
    arguments += ["--out", study.folder / "out", "--no-report"]
    done = python(
        "import atexit, sys, tempfile, threadpoolctl\n"
        "def read_only(*arguments, **more): raise PermissionError\n"
        "tempfile.TemporaryFile = read_only  # numba's test of a cache folder\n"
        "pools = threadpoolctl.threadpool_info\n"
        "atexit.register(lambda: print({pool['num_threads'] for pool in pools()}))\n"
        f"sys.argv[1:] = {list(map(str, arguments))}\n"
        "from gfmr_cli.cli.main import run; run()",
        OPENBLAS_NUM_THREADS="128",
        NUMBA_OPT="0",  # This code is thrown away after one small fit.
    )
    assert done.returncode == 0, done.stderr
    assert "Compiling" in done.stderr and "NUMBA_CACHE_DIR" in done.stderr
    assert done.stdout == "{1}\n"
