"""Containers and batch jobs."""

import os

from studies import python

from gfmr_cli.runtime.threads import available_threads


def test_threads_follow_slurm(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(128)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert available_threads() == 4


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
    )
    assert done.returncode == 0, done.stderr
    assert "Compiling" in done.stderr and "NUMBA_CACHE_DIR" in done.stderr
    assert done.stdout == "{1}\n"
