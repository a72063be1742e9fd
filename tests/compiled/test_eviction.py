"""The cache stays within its limit, and never loses an entry that a running process has used."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import filelock
import pytest

from indexsvc.compiled import eviction
from indexsvc.compiled.eviction import MASTERS, RINGS, claim, enforce_limit, entry_path
from indexsvc.crystal import load_structure
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc.errors import InputError
from indexsvc.forward.dynamical import MasterSettings, cached_master
from indexsvc.forward.dynamical.cache import load_cached_master
from indexsvc_client import embed

QUICK = MasterSettings(side=21, energies=2, electrons=10_000)
ENTRY_BYTES = 1000


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path))
    return tmp_path


def stored(kind, name, used_at=1):
    """An entry that an earlier run left, at a time in seconds."""
    entry = entry_path(kind, name, 20, "0123456789abcdef")
    file = entry if kind == MASTERS else entry / "spectra.npy"
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(bytes(ENTRY_BYTES))
    os.utime(entry, (used_at, used_at))
    return entry


def trim_to(monkeypatch, entries):
    monkeypatch.setenv("INDEXSVC_CACHE_GB", str(entries * ENTRY_BYTES / 1e9))
    enforce_limit()


def existing(*entries):
    return [entry.exists() for entry in entries]


def end_the_run(cache):
    eviction._release_claims(cache / "usage")


@contextmanager
def another_run(entry):
    script = "import pathlib, sys\nfrom indexsvc.compiled.eviction import claim\n"
    script += "claim(pathlib.Path(sys.argv[1]))\nprint('claimed', flush=True)\nsys.stdin.read()"
    command = [sys.executable, "-c", script, entry]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "claimed\n"
        yield child


def test_the_least_recently_used_go_first_whatever_their_kind(cache, monkeypatch):
    entries = [stored(kind, f"phase{time}", time) for time, kind in enumerate([RINGS, MASTERS, RINGS, MASTERS], 1)]
    claim(entries[0])
    end_the_run(cache)
    assert entries[0].stat().st_mtime == 1
    for room, left in ((4.5, [1, 1, 1, 1]), (3.5, [1, 0, 1, 1]), (1.5, [1, 0, 0, 0]), (0, [0, 0, 0, 0])):
        trim_to(monkeypatch, room)
        assert existing(*entries) == left
    assert not any((cache / "usage/last").iterdir())


@pytest.mark.parametrize("is_killed", [True, pytest.param(False, marks=pytest.mark.long)])
def test_another_runs_entry_stays_until_that_run_ends(cache, monkeypatch, is_killed):
    used, unused = stored(RINGS, "used"), stored(RINGS, "unused")
    with another_run(used) as child:
        trim_to(monkeypatch, 0)
        assert existing(used, unused) == [True, False]
        if is_killed:
            child.kill()
    assert len(list((cache / "usage/claims").iterdir())) == is_killed
    trim_to(monkeypatch, 0)
    assert not used.exists() and not any((cache / "usage/claims").iterdir())


def test_a_claim_is_made_again_after_the_cache_was_deleted(cache, monkeypatch):
    claim(stored(MASTERS, "first"))
    shutil.rmtree(cache)
    second = stored(MASTERS, "second")
    claim(second)
    script = "from indexsvc.compiled.eviction import enforce_limit\nenforce_limit()"
    unused = stored(MASTERS, "unused")
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"INDEXSVC_CACHE_GB": "0"}, check=True)
    assert existing(second, unused) == [True, False]


def test_only_our_own_files_are_removed(cache, monkeypatch):
    entry = stored(RINGS, "Ni")
    ours = [entry.with_name(f"{entry.name}.lock"), entry.with_name(".Al-20kV-0123456789abcdef.0123abcd.tmp")]
    theirs = [cache / "rings/notes.txt", cache / "rings/Ni-20kV.h5", entry.with_name(f"{entry.name}.copy")]
    for path in (*ours, *theirs):
        path.write_text("text")
    trim_to(monkeypatch, 0)
    assert sorted((cache / "rings").iterdir()) == sorted(theirs)


@pytest.mark.parametrize("failure", [OSError, NotImplementedError, filelock.Timeout("turn.lock")])
def test_without_locks_the_cache_is_used_and_nothing_is_removed(monkeypatch, failure):
    def fail(*arguments, **keywords):
        raise failure

    monkeypatch.setattr(filelock.FileLock, "acquire", fail)
    monkeypatch.setenv("INDEXSVC_CACHE_GB", "0")
    earlier = stored(MASTERS, "earlier")
    assert existing(earlier, cached_master(load_structure("Al"), QUICK)) == [True, True]


def test_each_new_entry_makes_room_but_not_at_the_cost_of_this_run(cache, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE_GB", "0")
    earlier = stored(RINGS, "earlier")
    path = cached_master(load_structure("Al"), QUICK)
    assert existing(earlier, path) == [False, True]

    earlier = stored(MASTERS, "earlier")
    master = load_cached_master(load_structure("Al"), QUICK)
    first = cached_rings(master, 20)
    second = cached_rings(master, 21)
    assert existing(earlier, path, first.path, second.path) == [False, True, True, True]

    end_the_run(cache)
    with embed(first.path, "cpu") as searcher:
        cached_rings(master, 21)  # A hit is a claim too.
        third = cached_rings(replace(master, voltage_kv=None), 20)
        assert existing(path, first.path, second.path, third.path) == [False, False, True, True]
        # An open ring dictionary no longer needs its files.
        assert searcher.search(first.patterns([9]), mode="exact").ids[0, 0] == 9
    end_the_run(cache)
    enforce_limit()
    assert not any((cache / "rings").iterdir())


@pytest.mark.parametrize("setting", ["5GB", "-1", "nan"])
def test_a_limit_that_is_not_a_size_is_refused_before_any_work(cache, monkeypatch, setting):
    monkeypatch.setenv("INDEXSVC_CACHE_GB", setting)
    with pytest.raises(InputError, match=f"INDEXSVC_CACHE_GB must be a number of gigabytes.*{setting}"):
        cached_master(load_structure("Al"), QUICK)
    assert not (cache / "masters").exists()
