"""A damaged or overwritten dictionary never gives an answer, and a sound one is not read in full twice."""

import os
import pickle
import shutil

import numpy as np
import pytest

from indexsvc.dictionary import array_file, build_dictionary, open_dictionary
from indexsvc.dictionary.array_file import ArrayFile
from indexsvc.errors import DictionaryChangedError, FormatError
from indexsvc.search import Engine
from indexsvc.server import Server
from indexsvc_client import embed
from tests.helpers import assert_same_hits, noisy_patterns, refused

LARGE = {"entry_codes", "entry_remainders", "reduced_codes", "fine_codes"}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's times and its rules for open files")


@pytest.fixture
def copy(small, tmp_path, monkeypatch):
    """A dictionary's folder, whose files are remembered as large ones would be."""
    monkeypatch.setattr(array_file, "_MIN_REMEMBERED_BYTES", 0)
    monkeypatch.setattr("indexsvc.dictionary.verified.cache_folder", lambda: tmp_path / "cache")
    return shutil.copytree(small.path, tmp_path / "copy")


@pytest.fixture
def read_in_full(monkeypatch):
    """The large arrays that have been read in full, by name."""
    names = []
    verify = ArrayFile.verify

    def counted(file):
        names.append(file._path.stem)
        verify(file)

    monkeypatch.setattr(ArrayFile, "verify", counted)
    return names


def flip_a_bit(path, keep_time=False):
    """In place, and in a large file between the samples that are always read."""
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(max(128, before.st_size - 5000))
        byte = file.read(1)[0]
        file.seek(-1, os.SEEK_CUR)
        file.write(bytes([byte ^ 1]))
    if keep_time:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def zero_half(path):
    size = path.stat().st_size
    with path.open("r+b") as file:
        file.seek(size // 2)
        file.write(bytes(size - size // 2))


@pytest.mark.long
def test_one_wrong_bit_in_any_file_is_found_embedded_and_served(copy):
    paths = sorted(copy.glob("*.npy"))
    assert {path.stem for path in paths} > LARGE
    for path in paths:
        embed(copy, "cpu")
        flip_a_bit(path)
        for use in (embed, lambda folder: Server([folder], "127.0.0.1:0")):
            with pytest.raises(FormatError, match=f"{path.name} is damaged"):
                use(copy)
        flip_a_bit(path)


def test_half_of_the_entries_zeroed_gives_no_result(copy, small, tmp_path):
    np.save(tmp_path / "scan.npy", noisy_patterns(small, 4).reshape(2, 2, 20, 26))
    zero_half(copy / "entry_codes.npy")
    message = refused("index", tmp_path / "scan.npy", "--dictionary", copy, "--out", tmp_path / "r.h5")
    assert "entry_codes.npy is damaged" in message
    assert not list(tmp_path.glob("r*"))
    with pytest.raises(FormatError, match="damaged"):
        Engine(open_dictionary(copy)).search(noisy_patterns(small, 1))


def test_a_sound_dictionary_is_read_once_and_its_folder_is_left_alone(copy, read_in_full):
    names = sorted(copy.iterdir())
    for _ in range(3):
        embed(copy, "cpu")
    assert sorted(read_in_full) == sorted(LARGE)
    assert sorted(copy.iterdir()) == names


def test_the_first_run_after_a_build_reads_nothing_again(copy, small, master, read_in_full):
    build_dictionary(master, small.description.detector, copy, grid=4)
    read_in_full.clear()
    embed(copy, "cpu")
    assert read_in_full == []


def test_old_records_expire_and_are_removed(copy, read_in_full, tmp_path):
    embed(copy, "cpu")
    (tmp_path / "cache/verified/of-a-deleted-file").touch()
    for record in (tmp_path / "cache/verified").iterdir():
        os.utime(record, (0, 0))
    embed(copy, "cpu")
    assert len(read_in_full) == 2 * len(LARGE)
    assert len(list((tmp_path / "cache/verified").iterdir())) == len(LARGE)


@posix
def test_a_write_that_sets_the_time_back_is_found(copy, small):
    searcher = embed(copy, "cpu")
    flip_a_bit(copy / "entry_remainders.npy", keep_time=True)
    with pytest.raises(DictionaryChangedError, match="written to"):
        searcher.search(noisy_patterns(small, 1))
    with pytest.raises(FormatError, match="damaged"):
        embed(copy)


def test_damage_that_leaves_no_stamp_is_found_by_samples_or_by_verify(copy, monkeypatch):
    monkeypatch.setattr(ArrayFile, "_stamp", lambda file: array_file._Stamp(1, 1, 1, 1, 1))
    embed(copy, "cpu")
    flip_a_bit(copy / "entry_remainders.npy")
    assert "damaged" in refused("info", copy, "--verify")
    with pytest.raises(FormatError, match=r"entry_remainders\.npy is damaged"):
        embed(copy)
    zero_half(copy / "entry_codes.npy")
    with pytest.raises(FormatError, match=r"entry_codes\.npy is damaged"):
        embed(copy)


def test_without_a_cache_every_run_checks_and_says_why(copy, read_in_full, tmp_path, caplog):
    (tmp_path / "cache").touch()
    for _ in range(2):
        embed(copy, "cpu")
    assert len(read_in_full) == 2 * len(LARGE)
    assert caplog.text.count("INDEXSVC_CACHE") == 1


@posix
@pytest.mark.parametrize("damage", [zero_half, lambda path: path.write_bytes(b"")], ids=["zeroed", "emptied"])
def test_a_file_that_is_written_to_between_searches_ends_them(copy, small, damage):
    searcher = embed(copy, "cpu")
    damage(copy / "entry_codes.npy")
    for use in (lambda: searcher.search(noisy_patterns(small, 1)), lambda: searcher.entries([0])):
        with pytest.raises(DictionaryChangedError, match=r"entry_codes\.npy was written to"):
            use()


def test_the_answer_of_a_search_that_overlapped_a_write_is_withheld(copy, small, monkeypatch):
    search = Engine.search

    def overlapped(*arguments):
        hits = search(*arguments)
        zero_half(copy / "entry_remainders.npy")
        return hits

    monkeypatch.setattr(Engine, "search", overlapped)
    with pytest.raises(DictionaryChangedError):
        embed(copy, "cpu").search(noisy_patterns(small, 1))


@posix
def test_links_permissions_and_deletion_disturb_no_search(copy, small, tmp_path):
    patterns = noisy_patterns(small, 3)
    expected = embed(small, "cpu").search(patterns)
    searcher = embed(copy, "cpu")
    path = copy / "entry_codes.npy"
    (copy / "orientations.npy").write_bytes(b"")
    for change in (lambda: os.link(path, tmp_path / "link"), lambda: path.chmod(0o444), lambda: shutil.rmtree(copy)):
        change()
        assert_same_hits(searcher.search(patterns), expected)
    np.testing.assert_array_equal(searcher.orientations, small.orientations)


def test_files_are_read_rightly_without_preadv_as_on_windows(copy, small, monkeypatch):
    monkeypatch.delattr(os, "preadv", raising=False)
    np.testing.assert_array_equal(embed(copy, "cpu").orientations, np.load(copy / "orientations.npy"))


def test_an_open_dictionary_can_be_pickled(small):
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(small)).raw(slice(9)), small.raw(slice(9)))
