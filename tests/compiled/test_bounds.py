"""No kernel on the main routes reads or writes outside an array. Kernels that take bare addresses are not checked."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.long
def test_the_main_routes_run_with_bounds_checks(tmp_path):
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "INDEXSVC_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, Path(__file__).with_name("checked_routes.py"), tmp_path]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["checks", "master", "rings", "index", "fixed"]
