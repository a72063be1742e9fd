"""A pytest plugin that runs the tests on every core, through pytest-xdist, and fails a run that lost a worker."""

import gc
import os
import shutil
from pathlib import Path

import filelock
import pytest
import threadpoolctl

SHARED_FOLDER = "made-once"
_MOST_WORKERS = 4  # Each takes up to 3 GB.


def pytest_configure(config):
    """Keep BLAS to one thread, here and in child processes.

    Its threads spin while they wait for each other, so on busy cores a test of one second can take a minute.
    """
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpoolctl.threadpool_limits(1, user_api="blas")
    config.pluginmanager.register(_LostWorkers())


def pytest_xdist_auto_num_workers(config):
    """One worker a core for whole folders. Files and single tests run in pytest's own process, which starts sooner."""
    if not all(Path(argument).is_dir() for argument in config.args):
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_WORKERS)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector off the modules that the tests import, which it would otherwise walk many times."""
    thresholds = gc.get_threshold()
    gc.set_threshold(0)  # Dask notes at its import whether the collector is disabled, and keeps going back to that.
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)


class _LostWorkers:
    """xdist blames a crash on the test that was running. Where none was, the run could pass without its tests."""

    def __init__(self):
        self.has_crash = False

    def pytest_testnodedown(self, error):
        self.has_crash |= error is not None

    def pytest_sessionfinish(self, session):
        if self.has_crash and session.exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
            session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def made_once(request, tmp_path_factory):
    """A function `(name, make)` that returns the path of a file or folder that all the workers share.

    The first worker to ask calls `make(path)`, and the others wait for it. Tests must only read what it makes.
    """
    own_folder = tmp_path_factory.getbasetemp()
    folder = (own_folder.parent if hasattr(request.config, "workerinput") else own_folder) / SHARED_FOLDER
    folder.mkdir(exist_ok=True)

    def path_of(name, make):
        with filelock.FileLock(folder / f"{name}.lock"):
            if not (folder / f"{name}.done").exists():
                make(folder / name)
                (folder / f"{name}.done").touch()
        return folder / name

    return path_of


def pytest_sessionfinish(session):
    """Remove what the workers shared, which takes a gigabyte. pytest would keep it for three runs."""
    if not hasattr(session.config, "workerinput"):
        shutil.rmtree(session.config._tmp_path_factory.getbasetemp() / SHARED_FOLDER, ignore_errors=True)
