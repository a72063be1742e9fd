"""The libraries' messages name Python arguments, and the command line puts its flags in their place."""

import ast
import re

import numpy as np
import pytest

from indexsvc_cli.common.flags import FLAGS, as_flag, with_flags
from indexsvc_cli.main import cli
from indexsvc_client import InputError, Settings, embed, index_scan, load_result
from tests.helpers import refused, run
from tests.sources import MODULES
from tools.interface import interface

# Names in messages that only a Python program can meet, or that are said to be for Python.
PYTHON_ONLY = {
    *("Phase.symmetry", "compare_with()", "for_detector()", "Run", "open_scan()", "by_energy=True"),
    *("ceiling", "colormap", "existing", "limits", "neighbor_ids", "normal", "pattern_shape", "samples", "symmetry"),
    *("values", "weights"),
}
# A saved study names each trial by the flags that choose it, and a master pattern and a report name what wrote them.
STORED_TEXT = {"--search {}", "--{} {}", "--space raw", "indexsvc master", " · indexsvc report</title>"}


def library_texts():
    """Every text in the libraries but docstrings, with {} for what is filled in."""
    for module, tree in MODULES.items():
        if module.startswith(("indexsvc_cli.", "indexsvc.wire.v1")):
            continue
        nodes = list(ast.walk(tree))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in (node for node in nodes if node not in skipped):
            if isinstance(node, ast.JoinedStr):
                yield module, "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield module, node.value


def quoted_names():
    return {name for _, text in library_texts() for name in re.findall(r"`([^`]+)`", text)} - {"{}"}


def test_no_library_message_names_a_flag_or_a_command():
    commands = "|".join(cli.list_commands(None))
    pattern = re.compile(rf"(?<![\w-])--[a-z{{]|indexsvc ({commands})\b(?! pattern)")
    assert [
        (module, text) for module, text in library_texts() if pattern.search(text) and text not in STORED_TEXT
    ] == []


def test_every_python_name_in_a_message_has_its_flag_and_every_flag_is_needed():
    names = quoted_names()
    assert {name for name in names if as_flag(name) is None} == PYTHON_ONLY
    assert set(FLAGS) - names - {name.partition("=")[0] for name in names} == set()


def test_the_names_and_the_flags_exist():
    words = set(re.findall(r"[\w-]+", "\n".join(interface())))
    for name in {*FLAGS, *PYTHON_ONLY}:
        assert set(re.split(r"[=(]", name)[0].split(".")) <= words, name
    for flag in FLAGS.values():
        assert set(re.findall(r"--[\w-]+|(?<=indexsvc )\w+", flag)) <= words, flag


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Add `refine=True`.", "Add --refine."),
        ("Use `grid=60`, or `device='cpu'`.", "Use --grid 60, or --device cpu."),
        ("`calibrate()` fits it.", "indexsvc calibrate fits it."),
        ("Cannot read my `best` scan.h5, or ``.", "Cannot read my `best` scan.h5, or ``."),
    ],
)
def test_flags_take_the_place_of_names_and_of_nothing_else(python, command):
    assert with_flags(python) == command


def test_one_error_in_both_vocabularies(scan_file, fine, searcher, tmp_path):
    with pytest.raises(InputError, match="Add `refine=True`"):
        index_scan(scan_file, searcher, Settings(screen_height_mm=30))
    command = "index", scan_file, "--dictionary", fine.path, "--out", tmp_path / "r.h5"
    assert "Add --refine." in refused(*command, "--screen-height", 30)


def test_a_stored_warning_is_read_in_the_readers_vocabulary(small, tmp_path):
    index_scan(np.ones((1, 2, *small.description.shape)), embed(small), out=tmp_path / "r.h5")
    assert any("`grid=60`" in warning for warning in load_result(tmp_path / "r.h5").warnings)
    for flags in ((), ("--json",)):
        assert "--grid 60" in run("info", tmp_path / "r.h5", *flags).stdout
    assert "--grid 60" in run("export", tmp_path / "r.h5", "--out", tmp_path / "r.csv").stderr
