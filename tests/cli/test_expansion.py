"""Wildcards on Windows, where the program receives them unexpanded whether or not they were quoted."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from indexsvc_cli.common.expansion import expand_arguments


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pattern = np.arange(400, dtype=np.uint8).reshape(20, 20)
    for number in (1, 2):
        tifffile.imwrite(f"raw_{number}.tif", pattern)
        tifffile.imwrite(f"stack_{number}.tif", np.stack([pattern] * 6))
        np.save(f"single_{number}.npy", pattern)
        np.save(f"slice_{number}.npy", np.tile(pattern, (2, 3, 1, 1)))
        Path(f"scan_{number}.h5").touch()


@pytest.mark.parametrize("argument", ["raw_*.tif", "raw_?.tif", "raw_*", "single_*.npy", "none_*.h5", "--k", "0.5,0.3"])
def test_the_images_of_one_scan_stay_one_argument(argument):
    assert expand_arguments(["index", argument]) == ["index", argument]


@pytest.mark.parametrize("argument", ["scan_*.h5", "stack_*.tif", "slice_*.npy"])
def test_whole_scans_are_expanded(argument):
    assert expand_arguments([argument]) == [argument.replace("*", number) for number in "12"]


def test_the_home_folder_and_variables_are_expanded(monkeypatch):
    monkeypatch.setenv("SAMPLE", "raw")
    assert expand_arguments(["~", "${SAMPLE}_*.tif"]) == [str(Path.home()), "raw_*.tif"]


@pytest.mark.long
@pytest.mark.parametrize(("argument", "points"), [("raw_*.tif", 2), ("slice_1.*", 6)])
def test_the_command_expands_its_own_arguments(argument, points):
    script = "from indexsvc_cli import main; main._SHELL_EXPANDS = False; main.main()"
    printed = subprocess.check_output([sys.executable, "-c", script, "info", argument, "--json"])
    assert json.loads(printed)["points"] == points
