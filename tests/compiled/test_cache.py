"""The kernel cache may be lost, but it never costs a run or a right answer. Each run is a process of its own."""

import os
import subprocess
import sys
import tomllib

import filelock
import numba
import pytest

from tests.oracles import ROOT

CALLEE = """
from numba import types
from numba.extending import intrinsic
from indexsvc.compiled import kernel

@kernel
def add_kernel(x):
    return x + {0}

@intrinsic
def add_intrinsic(typing_context, x):
    def generate(context, builder, signature, arguments):
        return builder.add(arguments[0], arguments[0].type({0}))
    return types.int64(types.int64), generate
"""
CALLER = """
from callee import {0}
from indexsvc.compiled import kernel

@kernel
def double(x):
    return 2 * {0}(x)
"""
IMPORTS = "import errno, os, sys, time, types, filelock, numba\nfrom numba.core import caching, dispatcher\n"
CALL = "\nfrom caller import double\nprint(double(1))"
PRINT_HITS = "\nprint(sum(double.stats.cache_hits.values()))"

# Each of these makes the installed numba behave as another release might.
OTHER_NUMBAS = {
    "no _cache": """
class Renamed:
    def __get__(self, kernel, owner):
        if not sys._getframe(1).f_globals["__name__"].startswith("numba"):
            raise AttributeError("_cache")
        return kernel._store
    def __set__(self, kernel, cache):
        kernel._store = cache
dispatcher.Dispatcher._cache = Renamed()
""",
    "read-only save_overload": """
save = caching.Cache.save_overload
caching.Cache.save_overload = property(lambda cache: save.__get__(cache))
""",
    "save_overload ignores assignment": """
save = caching.Cache.save_overload
caching.Cache.save_overload = property(lambda cache: save.__get__(cache), lambda cache, value: None)
""",
    "read-only CACHE_DIR": """
class Frozen(types.ModuleType):
    CACHE_DIR = property(lambda module: "")
numba.config.__class__ = Frozen
""",
    "CACHE_DIR is ignored": "caching.CacheImpl._locator_classes.remove(caching.UserProvidedCacheLocator)",
    "intrinsics forget their module": """
import numba.extending
usual = numba.extending.intrinsic
def forgetful(function):
    made = usual(function)
    made.__module__ = "numba.extending"
    return made
numba.extending.intrinsic = forgetful
""",
}
FAILING_DISKS = {
    "full": """
def fail(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")
caching.IndexDataCacheFile._open_for_write = fail
""",
    "no locks": """
def fail(*arguments, **keywords):
    raise OSError(errno.ENOLCK, "No locks available")
filelock.FileLock.acquire = fail
""",
    "no locks, as filelock 3.16 reports it": """
def fail(*arguments, **keywords):
    raise NotImplementedError
filelock.FileLock.acquire = fail
""",
}


class Project:
    """A kernel that calls into another module, and an empty cache folder."""

    def __init__(self, folder):
        self.folder = folder
        self.cache = folder / "cache"
        self.write()

    def write(self, increment=1, callee="add_kernel"):
        (self.folder / "callee.py").write_text(CALLEE.format(increment))
        (self.folder / "caller.py").write_text(CALLER.format(callee))

    def start(self, script):
        environment = os.environ | {"INDEXSVC_CACHE": str(self.cache), "PYTHONPATH": str(ROOT)}
        environment.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-B", "-c", IMPORTS + script]
        return subprocess.Popen(command, cwd=self.folder, env=environment, stdout=subprocess.PIPE, text=True)

    def run(self, script):
        return printed_numbers(self.start(script))

    def saved(self):
        """numba's cache files, in our folder or beside the source."""
        return list(self.folder.rglob("*.nb[ic]"))


def printed_numbers(process):
    output, _ = process.communicate(timeout=120)
    assert process.returncode == 0
    return [int(word) for word in output.split()]


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.mark.parametrize("callee", ["add_kernel", pytest.param("add_intrinsic", marks=pytest.mark.long)])
def test_a_kernel_is_cached_until_its_callee_changes(project, callee):
    project.write(1, callee)
    assert project.run(CALL + PRINT_HITS) == [4, 0]
    assert project.run(CALL + PRINT_HITS) == [4, 1]
    project.write(2, callee)
    assert project.run(CALL + PRINT_HITS) == [6, 0]


@pytest.mark.long
def test_a_kernel_is_cached_until_a_constant_that_it_imports_changes(project):
    (project.folder / "caller.py").write_text(CALLER.format("STEP").replace("STEP(x)", "(x + STEP)"))
    for step, printed in ((1, [4, 0]), (1, [4, 1]), (2, [6, 0])):
        (project.folder / "callee.py").write_text(f"STEP = {step}")
        assert project.run(CALL + PRINT_HITS) == printed


@pytest.mark.long
def test_the_cache_does_not_need_the_private_name_of_the_intrinsic_class(project):
    rename = """
import numba.core.extending as extending
extending.Renamed = vars(extending).pop("_Intrinsic")
def intrinsic(function):
    made = extending.Renamed(function.__name__, function)
    made._register()
    return made
numba.extending.intrinsic = intrinsic
import indexsvc.compiled, caller
extending._Intrinsic = extending.Renamed  # numba itself needs it to compile.
"""
    for increment, expected in ((1, 4), (2, 6)):
        project.write(increment, "add_intrinsic")
        assert project.run(rename + CALL) == [expected]
    assert project.saved()


@pytest.mark.long
@pytest.mark.parametrize("change", OTHER_NUMBAS)
def test_a_numba_whose_cache_cannot_be_controlled_compiles_without_it(project, change, capfd):
    assert project.run(OTHER_NUMBAS[change] + CALL) == [4]
    assert not project.saved()
    assert capfd.readouterr().err.count(f"Every run compiles afresh, as the cache of numba {numba.__version__}") == 1


def test_the_cap_on_numba_is_the_next_release_after_the_one_that_is_tested():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    [requirement] = [text for text in dependencies if text.startswith("numba")]
    major, minor = numba.version_info.short
    assert requirement.endswith(f",<{major}.{minor + 1}")


@pytest.mark.long
def test_kernels_with_and_without_bounds_checks_are_cached_apart(project, monkeypatch, capfd):
    for setting, printed in (("0", [4, 0]), ("1", [4, 0]), ("1", [4, 1]), ("0", [4, 1])):
        monkeypatch.setenv("NUMBA_BOUNDSCHECK", setting)
        assert project.run(CALL + PRINT_HITS) == printed
    assert "compiles afresh" not in capfd.readouterr().err


@pytest.mark.parametrize("failure", FAILING_DISKS)
@pytest.mark.long
def test_a_failing_disk_costs_only_the_cache(project, failure):
    assert project.run(FAILING_DISKS[failure] + CALL) == [4]
    assert not project.saved()


@pytest.mark.parametrize("blocked", ["cache", "cache/kernels"])
@pytest.mark.long
def test_a_folder_that_cannot_be_written_costs_only_the_cache(project, blocked, capfd):
    # A file in the folder's place stops every user, whereas permissions do not stop root.
    (project.folder / blocked).parent.mkdir(exist_ok=True)
    (project.folder / blocked).touch()
    assert project.run(CALL) == [4]
    assert not project.saved()
    assert capfd.readouterr().err.count("Set the environment variable INDEXSVC_CACHE") == 1


@pytest.mark.long
def test_two_processes_take_turns_to_save(project):
    # Both reach their first save together, and each save is slow enough for the other to run into it.
    script = """
from pathlib import Path
import indexsvc.compiled.cache as cache
cache._LOCK_TIMEOUT_S = 100
save_in_turn = cache._save_in_turn
save = caching.Cache.save_overload

def save_together(*arguments):
    Path(f"ready-{os.getpid()}").touch()
    deadline = time.monotonic() + 100
    while len(list(Path().glob("ready-*"))) < 2 and time.monotonic() < deadline:
        time.sleep(0.01)
    save_in_turn(*arguments)

def save_slowly(*arguments):
    try:
        os.mkdir("saving")
    except FileExistsError:
        sys.exit("Two processes saved at once.")
    time.sleep(0.3)
    save(*arguments)
    os.rmdir("saving")

cache._save_in_turn = save_together
caching.Cache.save_overload = save_slowly
from caller import double
"""
    processes = [project.start(f"{script}print(int(double({value})))") for value in ("1", "1.5")]
    assert [printed_numbers(process) for process in processes] == [[4], [5]]
    assert project.run(CALL + "\nprint(int(double(1.5)))" + PRINT_HITS) == [4, 5, 2]


@pytest.mark.long
def test_a_lock_that_is_never_released_costs_one_wait_and_the_cache(project):
    script = "import indexsvc.compiled.cache as cache\ncache._LOCK_TIMEOUT_S = 0.2" + CALL
    # A second wait would outlast the test.
    script += "\ncache._LOCK_TIMEOUT_S = 1000\nprint(int(double(1.5)))"
    with filelock.FileLock(project.cache / "kernels.lock"):
        assert project.run(script) == [4, 5]
    assert not project.saved()


@pytest.mark.long
def test_products_are_right_on_a_numba_that_hides_the_cpu_features(project):
    script = """
import numpy as np
from numba.core import codegen
del codegen.CPUCodegen.magic_tuple
del dispatcher.Dispatcher.stats  # numba's cache needs magic_tuple too, so this turns it off.
from indexsvc.compiled.codes import encode, encode_queries, products
ones = np.ones((1, 100), np.float32)
print(round(products(encode_queries(ones), encode(ones))[0, 0]))
"""
    assert project.run(script) == [100]


def with_zeros(content):
    """Zeros in the place of a name in the compiled code, which leave the pickle around it whole."""
    start = content.index(b"double")
    return content[:start] + bytes(6) + content[start + 6 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        (".nbi", lambda content: content[: len(content) // 2]),
        (".nbi", lambda content: b""),
        (".nbc", lambda content: content[: len(content) // 2]),
        (".nbc", with_zeros),
    ],
    ids=["half an index", "empty index", "half the data", "zeros in the data"],
)
@pytest.mark.long
def test_a_damaged_file_is_a_miss_and_is_mended(project, suffix, damage):
    project.run(CALL)
    [path] = project.cache.rglob(f"caller.double*{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert project.run(CALL + PRINT_HITS) == [4, 0]
    assert project.run(CALL + PRINT_HITS) == [4, 1]


@pytest.mark.long
def test_the_file_of_another_signature_is_a_miss(project):
    both = CALL + "\nprint(int(double(1.5)))" + PRINT_HITS
    assert project.run(both) == [4, 5, 0]
    for_integers, for_floats = sorted(project.cache.rglob("caller.double*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert project.run(both) == [4, 5, 1]
