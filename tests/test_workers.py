"""The plugin that spreads the tests over the cores, on small suites of its own."""

import os
import subprocess
import sys

import pytest

from tests.oracles import ROOT

pytestmark = pytest.mark.long

CRASH = "import os\nif os.environ['PYTEST_XDIST_WORKER'] in {}: os._exit(1)\n"
PASSING = "def test_first(): assert True\ndef test_second(): assert True\n"
SHARING = """
import os, time, pytest

def make(path):
    with open("makers.txt", "a") as file:
        print(os.getpid(), file=file)
    time.sleep(0.5)
    path.write_text("whole")

@pytest.mark.parametrize("number", range(4))
def test_reading(made_once, number):
    assert made_once("thing", make).read_text() == "whole"
"""


def exit_status(folder, source):
    """The exit status of two workers on a folder with one test file, under the project's own options."""
    (folder / "test_it.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", "-p", "tests.workers", "-n", "2", folder]
    options = ["--rootdir", folder, "--basetemp", folder / "temporary"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTEST_ADDOPTS": ""}
    return subprocess.run([*command, *options], cwd=folder, env=environment).returncode


@pytest.mark.parametrize("crashing", [["gw1"], ["gw0", "gw1"]], ids=["one", "both"])
def test_a_run_fails_if_a_worker_crashes_before_its_first_test(tmp_path, crashing):
    assert exit_status(tmp_path, CRASH.format(crashing) + PASSING) == pytest.ExitCode.TESTS_FAILED


def test_a_run_with_no_test_fails(tmp_path):
    assert exit_status(tmp_path, "") == pytest.ExitCode.NO_TESTS_COLLECTED


def test_the_workers_make_a_shared_file_once_and_remove_it(tmp_path):
    assert exit_status(tmp_path, SHARING) == pytest.ExitCode.OK
    assert len((tmp_path / "makers.txt").read_text().split()) == 1
    assert not list(tmp_path.rglob("thing"))
