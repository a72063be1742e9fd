"""Indexing on real Dask worker processes."""

import functools
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from distributed import LocalCluster

from indexsvc.errors import DictionaryChangedError, InputError, UnavailableError
from indexsvc.search import Engine
from indexsvc_client import Cluster, SearchOptions, Settings, embed, index_scan, load_result
from indexsvc_client.connection.embedded import EmbeddedSearcher
from tests.helpers import assert_same_result, process, refused, run


@pytest.fixture(scope="module")
def workers():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as running:
        yield running


@pytest.mark.long
def test_tiles_equal_one_process_though_a_worker_is_killed(workers, fine, searcher, scan_file, reference, tmp_path):
    folder, log, killed = fine.path, tmp_path / "opened", []

    def open_searcher():
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return embed(folder)

    def progress(stage, done, total):
        if done and not killed:
            killed.append(int(log.read_text().split()[0]))
            os.kill(killed[0], signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    with Cluster(workers.scheduler_address, open_searcher) as cluster:
        assert_same_result(index_scan(scan_file, searcher, cluster=cluster, progress=progress), reference)
        np.save(tmp_path / "part.npy", np.load(scan_file)[:15, :20])
        settings = Settings(nlpar_radius=2, refine=True)
        expected = index_scan(tmp_path / "part.npy", searcher, settings)
        assert_same_result(index_scan(tmp_path / "part.npy", searcher, settings, cluster=cluster), expected)
    openers = log.read_text().split()
    assert killed and len(openers) == len(set(openers)) >= 2


@pytest.mark.long
def test_an_interrupted_run_resumes(workers, fine, searcher, scan_file, reference, tmp_path):
    def interrupt(stage, done, total):
        if done > 300:
            raise KeyboardInterrupt

    with Cluster(workers.scheduler_address, functools.partial(embed, fine.path)) as cluster:
        with pytest.raises(KeyboardInterrupt):
            index_scan(scan_file, searcher, cluster=cluster, out=tmp_path / "r.h5", progress=interrupt)
        assert_same_result(
            index_scan(scan_file, searcher, cluster=cluster, out=tmp_path / "r.h5", resume=True), reference
        )


@pytest.mark.long
def test_what_workers_cannot_do_is_refused(workers, small, searcher, scan_file, nobody):
    with Cluster(workers.scheduler_address, functools.partial(embed, small.path)) as cluster:
        with pytest.raises(DictionaryChangedError, match="another dictionary"):
            index_scan(scan_file, searcher, cluster=cluster)
        with pytest.raises(InputError, match="must be a file"):
            index_scan(np.load(scan_file)[0], searcher, cluster=cluster)
    with pytest.raises(UnavailableError, match="No Dask scheduler"):
        Cluster(nobody, embed, timeout_s=0.3)


@pytest.mark.long
def test_a_series_on_a_local_cluster(fine, searcher, scan_file, tmp_path):
    slices = [tmp_path / f"slice_{number}.npy" for number in range(2)]
    for number, path in enumerate(slices):
        np.save(path, np.load(scan_file)[6 * number : 6 * number + 6])
    command = "index", *slices, "--dictionary", fine.path, "--no-pictures", "--out"
    with process(*command, tmp_path / "out", "--scheduler", "local") as child:
        _, errors = child.communicate()
        assert child.returncode == 0 and "Traceback" not in errors, errors
    for path in slices:
        assert_same_result(load_result(tmp_path / f"out/{path.stem}.h5"), index_scan(path, searcher))
    assert run(*command, tmp_path / "out", "--resume").stderr.count("already finished") == 2
    assert "is a folder" in refused(*command, tmp_path / "r.h5")


@pytest.mark.long
def test_workers_without_the_heads_gpu_search_suitably_and_the_record_is_true(workers, fine, scan_file, tmp_path):
    class WithGpu(EmbeddedSearcher):
        default_mode = "exact"

        def search_with(self, patterns, options, *, live=False):
            hits = super().search_with(patterns, options)
            return hits if options.mode == "fast" else replace(hits, device="gpu")

    def interrupt(stage, done, total):
        if done:
            raise KeyboardInterrupt

    np.save(path := tmp_path / "s.npy", np.load(scan_file)[:3])
    head = WithGpu(Engine(fine))
    exact = Settings(search=SearchOptions(mode="exact"))
    out = tmp_path / "r.h5"
    with Cluster(workers.scheduler_address, functools.partial(embed, fine.path, "cpu")) as cluster:
        record = index_scan(path, head, cluster=cluster).run_record
        assert (record.settings.search_mode, record.device) == ("fast", "cpu")
        with pytest.raises(KeyboardInterrupt):
            index_scan(path, head, exact, cluster=cluster, out=out, progress=interrupt)
    record = load_result(f"{out}.partial").run_record
    assert (record.settings.search_mode, record.device) == ("exact", "cpu")
    assert index_scan(path, head, exact, out=out, resume=True).run_record.device == "cpu+gpu"
