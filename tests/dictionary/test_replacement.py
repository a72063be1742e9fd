"""Building over a dictionary loses nothing else in its folder, and a hang-up leaves no litter."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from indexsvc.dictionary import build_dictionary, open_dictionary
from indexsvc.errors import StorageError
from indexsvc.forward import Detector
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN

TINY = Detector((10, 12), (0.5, 0.3, 0.6))
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's signals and links")


@pytest.fixture
def folder(master, tmp_path):
    """A dictionary under version control."""
    path = build_dictionary(master, TINY, tmp_path / "d", grid=4).path
    (path / ".git/refs").mkdir(parents=True)
    (path / ".git/refs/main").write_text("history")
    (path / ".gitignore").write_text("*.npy")
    return path


def assert_nothing_lost(folder, grid):
    assert open_dictionary(folder).description.grid == grid
    assert (folder / ".git/refs/main").read_text() == "history"
    assert (folder / ".gitignore").read_text() == "*.npy"
    assert list(folder.parent.iterdir()) == [folder]


@posix
def test_hidden_files_and_files_that_arrive_during_the_build_are_kept(master, folder):
    (folder / ".dangling").symlink_to("nowhere")
    build_dictionary(master, TINY, folder, grid=6, progress=lambda *_: (folder / "notes.txt").write_text("mine"))
    assert_nothing_lost(folder, grid=6)
    assert (folder / "notes.txt").read_text() == "mine"
    assert (folder / ".dangling").readlink() == Path("nowhere")


def test_they_are_put_back_if_the_folders_cannot_be_swapped(master, folder, monkeypatch):
    rename = Path.rename

    def refuse_the_folder(path, target):
        if path == folder:
            raise PermissionError(13, "in use")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", refuse_the_folder)
    with pytest.raises(StorageError, match="permission denied"):
        build_dictionary(master, TINY, folder, grid=6)
    assert_nothing_lost(folder, grid=4)


def test_a_file_whose_name_the_new_dictionary_takes_is_set_aside(master, folder, caplog):
    build_dictionary([master, master], TINY, folder, grid=4, progress=lambda *_: (folder / "master_1.npy").touch())
    [kept] = folder.parent.glob("d.kept-*/*")
    assert (kept.name, kept.stat().st_size) == ("master_1.npy", 0)
    assert str(kept.parent) in caplog.text


@posix
@pytest.mark.long
@pytest.mark.parametrize(("inherited", "status", "grid"), [("SIG_DFL", 129, 4), ("SIG_IGN", 0, 6)])
def test_sighup_cleans_up_unless_nohup_ignores_it(folder, inherited, status, grid):
    script = f"""
import signal
from indexsvc.dictionary.store_writer import StoreWriter
from indexsvc_cli.main import main

finish = StoreWriter.finish
def hang_up(*arguments):
    signal.raise_signal(signal.SIGHUP)
    finish(*arguments)
StoreWriter.finish = hang_up
signal.signal(signal.SIGHUP, signal.{inherited})
main()
"""
    build = "build", "--master", NICKEL_MASTER, "--like", NICKEL_SCAN, "--grid", "6"
    assert subprocess.run([sys.executable, "-c", script, *build, "--out", folder], check=False).returncode == status
    assert_nothing_lost(folder, grid)
