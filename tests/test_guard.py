"""The guard on outputs, with a kind of file of its own."""

import os
from functools import partial

import pytest

from indexsvc.errors import InputError, StorageError
from indexsvc.guard import OutputKind, has_mark

NOTE = OutputKind("a note", partial(has_mark, mark="note"))


def write(path, text="note"):
    with NOTE.replacing(path) as scratch:
        scratch.write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_no_backup_replaces_another_and_our_own_files_need_none(tmp_path, caplog):
    for text in ("first", "second", "", "old note"):
        (tmp_path / "a.txt").write_text(text)
        write(tmp_path / "a.txt")
    assert contents(tmp_path) == {"a.txt": "note", "a.backup-1.txt": "first", "a.backup-2.txt": "second"}
    assert len(caplog.messages) == 2 and "a.backup-2.txt" in caplog.messages[1]


def test_a_failed_write_moves_nothing(tmp_path):
    (tmp_path / "a.txt").write_text("mine")
    with pytest.raises(ZeroDivisionError), NOTE.replacing(tmp_path / "a.txt") as scratch:
        scratch.write_text(1 / 0)
    with pytest.raises(InputError, match="not a note, so it is left as it is"):
        NOTE.check(tmp_path / "a.txt")
    assert contents(tmp_path) == {"a.txt": "mine"}


def test_a_folder_in_the_way_is_named(tmp_path):
    (tmp_path / "a.txt").mkdir()
    with pytest.raises(StorageError, match=r"Cannot write .*a\.txt"):
        write(tmp_path / "a.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["a.txt"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and long names")
def test_the_file_behind_a_link_is_kept_however_long_its_name(tmp_path):
    (real := tmp_path / ("é" * 125 + ".txt")).write_text("mine")
    (tmp_path / "a.txt").symlink_to(real)
    write(tmp_path / "a.txt")
    assert contents(tmp_path) == {"a.txt": "note", real.name: "note", "é" * 100 + ".backup-1.txt": "mine"}
