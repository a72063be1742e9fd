"""A second acquisition under the name of the one that is being indexed."""

import os
import shutil

import h5py
import numpy as np
import pytest
from PIL import Image

from indexsvc_client import (
    InputError,
    Job,
    Run,
    ScanChangedError,
    ScanOptions,
    Update,
    journal_path,
    load_result,
    open_scan,
)
from tests.helpers import run
from tests.vendor_files import up_bytes

SHAPE = 12, 16
COUNT = 192
HALF = 96


def write_npy(path, patterns):
    np.save(path, patterns.reshape(*SHAPE, 32, 32))


def write_hdf5(path, patterns, **storage):
    """Through a copy, as when a file comes from the microscope's computer. HDF5's lock does not keep that out."""
    with h5py.File(path.with_name("new"), "w") as file:
        file.create_dataset("1/EBSD/Data/Processed Patterns", data=patterns.reshape(*SHAPE, 32, 32), **storage)
    shutil.copyfile(path.with_name("new"), path)


def write_folder(path, patterns):
    path.mkdir(exist_ok=True)
    for number, pattern in enumerate(patterns):
        Image.fromarray(pattern).save(path / f"x{number % 16}y{number // 16}.png")


def write_unstamped(path, patterns):
    """In place, and with no trace in the file's size or time of modification."""
    if not path.exists():
        return write_npy(path, patterns)
    before = path.stat()
    np.load(path, mmap_mode="r+")[:] = patterns.reshape(*SHAPE, 32, 32)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


WRITERS = {
    "s.npy": write_npy,
    "unstamped.npy": write_unstamped,
    "s.up1": lambda path, patterns: path.write_bytes(up_bytes(patterns, SHAPE)),
    "s.h5": write_hdf5,
    "chunked.h5": lambda path, patterns: write_hdf5(path, patterns, chunks=(4, 16, 32, 32), compression="lzf"),
    "folder": write_folder,
}


@pytest.fixture(scope="module")
def acquisitions(polycrystal):
    patterns = polycrystal.read(0, len(polycrystal)).astype(float)
    patterns = np.rint(254 * patterns / patterns.max()).astype(np.uint8) + 1
    return patterns[:COUNT], patterns[-COUNT:]


@pytest.fixture(scope="module")
def first_result(acquisitions, searcher):
    return Run(Job(acquisitions[0].reshape(*SHAPE, 32, 32)), searcher).execute()


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("indexsvc_client.run.batches.BATCH", 8)


def interrupted(job, searcher, change):
    """Do a job, and call `change` once it has its first points."""
    pending = [change]

    def on_event(event):
        if isinstance(event, Update) and pending:
            pending.pop()()

    return Run(job, searcher, on_event=on_event).execute()


def assert_all_of_the_first(path, first_result):
    kept = load_result(path)
    np.testing.assert_array_equal(kept.neighbor_ids, first_result.neighbor_ids[kept.row * 16 + kept.col])
    return len(kept)


@pytest.mark.parametrize("name", WRITERS)
def test_a_stored_scan_that_is_written_over_stops_the_run(tmp_path, searcher, acquisitions, first_result, name):
    first, second = acquisitions
    scan, out = tmp_path / name, tmp_path / "r.h5"
    WRITERS[name](scan, first)
    with pytest.raises(ScanChangedError, match="written over during the run"):
        interrupted(Job(scan, out=out), searcher, lambda: WRITERS[name](scan, second))
    kept = assert_all_of_the_first(journal_path(out), first_result)
    assert 0 < kept < COUNT

    with pytest.raises(InputError, match="another scan"):
        Run(Job(scan, out=out, resume=True), searcher).execute()
    assert len(Run(Job(scan, out=out), searcher).execute()) == COUNT
    (backup,) = tmp_path.glob("r.h5*backup*")
    assert assert_all_of_the_first(backup, first_result) == kept


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_patterns_written_again_change_nothing(tmp_path, searcher, acquisitions, first_result, name):
    scan = tmp_path / name
    WRITERS[name](scan, acquisitions[0])
    result = interrupted(Job(scan), searcher, lambda: os.utime(scan) if name == "folder" else scan.touch())
    np.testing.assert_array_equal(result.neighbor_ids, first_result.neighbor_ids)
    assert result.findings == first_result.findings


@pytest.mark.parametrize("name", ["s.npy", "chunked.h5"])
def test_a_file_that_is_renamed_over_is_finished_with_a_finding(tmp_path, searcher, acquisitions, first_result, name):
    WRITERS[name](tmp_path / name, acquisitions[0])
    WRITERS[name](tmp_path / f"2{name}", acquisitions[1])
    result = interrupted(Job(tmp_path / name), searcher, lambda: (tmp_path / f"2{name}").replace(tmp_path / name))
    np.testing.assert_array_equal(result.neighbor_ids, first_result.neighbor_ids)
    assert "scan_replaced" in [found.code for found in result.findings]


@pytest.mark.parametrize("name", ["s.up1", "s.npy", "s.h5", "folder"])
def test_a_second_acquisition_stops_a_live_run(tmp_path, searcher, acquisitions, first_result, name):
    first, second = acquisitions
    scan, out = tmp_path / name, tmp_path / "r.h5"
    grows = name in ("s.up1", "folder")
    WRITERS[name](scan, first[:HALF] if grows else np.concatenate([first[:HALF], 0 * first[HALF:]]))
    job = Job(scan, out=out, follow=True, idle_s=20, options=ScanOptions(map_shape=SHAPE))
    with pytest.raises(ScanChangedError):
        interrupted(job, searcher, lambda: WRITERS[name](scan, second))
    assert 0 < assert_all_of_the_first(journal_path(out), first_result) <= HALF


@pytest.mark.parametrize("name", ["s.up1", "s.npy", "s.h5", "chunked.h5"])
def test_a_file_that_ends_in_zeros_gets_a_finding(tmp_path, fine, acquisitions, name):
    patterns = acquisitions[0].copy()
    patterns[-50:] = 0
    WRITERS[name](tmp_path / name, patterns)
    with open_scan(tmp_path / name, ScanOptions(invert_contrast=True)) as scan:
        assert "its last 50 of 192 patterns are blank" in scan.metadata.warnings[0]
    run("index", tmp_path / name, "--dictionary", fine.path, "--out", tmp_path / "r.h5", "--no-pictures")
    assert "ends in zeros" in load_result(tmp_path / "r.h5").verdict.reasons[0]


@pytest.mark.parametrize("name", ["s.h5", "chunked.h5"])
def test_a_file_that_the_program_has_open_can_be_followed(tmp_path, searcher, acquisitions, first_result, name):
    WRITERS[name](tmp_path / name, acquisitions[0])
    with h5py.File(tmp_path / name):
        result = Run(Job(tmp_path / name, follow=True, idle_s=0.3), searcher).execute()
    np.testing.assert_array_equal(result.neighbor_ids, first_result.neighbor_ids)
