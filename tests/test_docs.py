import importlib
import re
import shutil

import pytest

from indexsvc.crystal import euler_from_quaternions
from indexsvc_cli.main import cli
from indexsvc_client import load_result
from tests.oracles import NICKEL_SCAN, ROOT, orix_error_deg, stored_nickel_euler
from tests.sources import PACKAGES

PAGES = {page: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


@pytest.mark.long
def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(NICKEL_SCAN, "scan.h5")
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs/python.md"], re.DOTALL):
        exec(
            example.replace("grid=100", "grid=48").replace("kv=20", "kv=20, side=161, energies=4, electrons=50_000"),
            names,
        )
    shutil.rmtree("nickel")
    stepwise = orix_error_deg(euler_from_quaternions(names["orientations"]), stored_nickel_euler())
    assert stepwise.max() < 1.5
    for name in ("result.h5", "live.h5"):
        assert orix_error_deg(load_result(name).euler_rad, stored_nickel_euler()).max() < 1.5


def test_commands_flags_and_links_exist():
    for page, text in PAGES.items():
        for name, rest in re.findall(r"^    indexsvc (\S+)(.*)", text.replace("\\\n", ""), re.MULTILINE):
            flags = {flag for parameter in cli.get_command(None, name).params for flag in parameter.opts}
            assert set(re.findall(r"--[a-z-]+", rest)) <= flags, (page, name)
        assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^):#]+)[#)]", text)), page


def test_the_python_page_names_only_what_is_exported():
    packages = [importlib.import_module(name) for name in PACKAGES]
    exported = {name for package in packages for name in package.__all__}
    page = PAGES[ROOT / "docs/python.md"]
    tables = "\n".join(line.split("|", 2)[2] for line in page.splitlines() if line.startswith("| "))
    assert set(re.findall(r"`(\w+)`", tables)) - exported == {"failure", "warnings", "ValueError"}
    assert {name for name in exported if name.startswith(("plot_", "save_")) and name not in page} <= {"save_result"}


def test_the_layout_names_every_package():
    page = PAGES[ROOT / "docs/development.md"]
    folders = [
        path.parent for base in ("indexsvc", "clients/indexsvc_client") for path in ROOT.glob(f"{base}/*/__init__.py")
    ]
    assert len(folders) > 15 and [folder.name for folder in folders if f"`{folder.name}`" not in page] == []
