"""The manual against the product. `mkdocs build` checks its links, and runs its notebook."""

import json
import re

import numpy as np
import pytest
from PIL import Image

from indexsvc.forward import PC_CONVENTIONS, Detector, load_master
from indexsvc_cli.main import cli
from indexsvc_client import Microstructure, SimulatedScan, load_result
from indexsvc_client.findings import CODES
from tests.helpers import run
from tests.mtex_oracle import read_with_mtex
from tests.oracles import ROOT
from tests.sources import PACKAGES
from tests.warning_texts import warning_texts
from tools.manual import diagram
from tools.manual.pictures import draw_in_mtex, tutorial_commands


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_every_warning_is_explained_and_no_other():
    warnings = warning_texts()
    quotes = re.findall("“(.*?)”", page("warnings.md"))
    assert len(warnings) > 80
    missing = {text: module for text, module in warnings.items() if not any(quote in text for quote in quotes)}
    assert not missing, "Quote some words of each of these in docs/warnings.md, and say what to do."
    assert [quote for quote in quotes if not any(quote in text for text in warnings)] == []


def test_every_code_is_listed_with_its_severity_and_no_other():
    cells = [line.rsplit("|", 2)[1] for line in page("warnings.md").splitlines() if line.startswith("| “")]
    found = re.findall(r"`(\w+)`(?: \((\w+)\))?(?=,| $)", "\n".join(cell for cell in cells if cell[:2] == " `"), re.M)
    listed = {code: severity or "warning" for code, severity in found}
    in_prose = {
        code: "warning" for code in ("scan_file", "reference_file", "other") if f"`{code}`" in page("warnings.md")
    }
    assert listed | in_prose == {code: severity for code, (severity, _) in CODES.items()}


@pytest.mark.parametrize("name", ["tutorial.md", "report.md", "warnings.md"])
def test_the_flags_that_are_advised_exist(name):
    commands = [cli.get_command(None, command) for command in cli.list_commands(None)]
    flags = {flag for command in commands for option in command.params for flag in option.opts + option.secondary_opts}
    ours = re.sub(r"(?m)^    pip install .*", "", page(name))
    assert set(re.findall(r"--[a-z][a-z-]+", ours)) - flags == set()


def test_the_reference_has_every_package():
    assert sorted(re.findall(r"^## `(.*)`", page("reference.md"), re.MULTILINE)) == sorted(PACKAGES)


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [path.name for path in ROOT.glob("docs/*.md") if f"(docs/{path.name})" not in readme] == []


def test_the_notebook_is_stored_without_outputs():
    assert not any(cell.get("outputs") for cell in json.loads(page("notebook.ipynb"))["cells"])


def test_the_diagram_is_current_and_names_every_convention():
    assert page("geometry.svg") == diagram.drawing(), "Run python -m tools.manual.diagram."
    assert set(PC_CONVENTIONS) <= set(re.findall(r"\w+", diagram.drawing()))


@pytest.mark.parametrize("shape", [(60, 80), (80, 60)])
@pytest.mark.parametrize("convention", diagram.CONVENTIONS, ids=lambda convention: convention.name)
def test_a_centre_measured_as_the_diagram_shows_is_the_true_one(convention, shape):
    rows, cols = shape
    pc = (0.4, 0.3, 0.7)
    pixels_in = {"widths": cols, "heights": rows, "shorter sides": min(shape), "unbinned pixels": 1 / 4, "µm": 1 / 200}
    on_screen = np.subtract(pc[:2], convention.origin) * convention.signs * (cols, rows)
    measured = np.divide([*on_screen, pc[2] * rows], [pixels_in[unit] for unit in convention.units])
    assert Detector.from_convention(shape, measured, convention.name, pixel_um=50, binning=4).pc == pytest.approx(pc)


def test_the_diagrams_y_runs_to_the_right_of_the_screen():
    assert diagram.DETECTOR.to_sample()[:, 0] == pytest.approx([0, 1, 0])


@pytest.mark.long
def test_the_tutorial_leads_to_a_map_in_mtex(own_nickel, tmp_path, monkeypatch):
    """For speed, a small scan stands in for the demo's, and a quick master pattern for the one that "Ni" names."""
    monkeypatch.chdir(tmp_path)
    structure = Microstructure(shape=(16, 20), grains=6)
    scan = SimulatedScan(load_master(own_nickel), Detector((60, 60), (0.48, 0.25, 0.55)), structure)
    (tmp_path / "indexsvc-demo").mkdir()
    np.save("indexsvc-demo/scan.npy", scan.read(0, len(scan)).reshape(16, 20, 60, 60))
    demo, *commands = tutorial_commands()
    assert demo == ["demo"]
    for arguments in commands:
        run(*(own_nickel if word == "Ni" else word for word in arguments))
    assert load_result("result.h5").warnings == ()

    # The mtex that draws below was installed as the tutorial says.
    (install,) = re.findall(r"^    pip install (.*) (mtex\S*)$", page("tutorial.md"), re.M)
    assert " --target build/mtex ".join(install) in (ROOT / ".ci/run").read_text()
    assert "Ni" in read_with_mtex([tmp_path / "map.ctf"])["map.ctf"]["names"]
    with Image.open(draw_in_mtex(tmp_path)) as picture:
        saturation = np.asarray(picture.convert("HSV"))[..., 1]
    assert np.mean(saturation > 20) > 0.3
