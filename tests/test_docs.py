import re
import shutil

from indexsvc_cli.main import cli
from indexsvc_client import load_result
from tests.oracles import NICKEL_SCAN, ROOT, orix_error_deg, stored_nickel_euler

PAGES = {page: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(NICKEL_SCAN, "scan.h5")
    for example in re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs/python.md"], re.DOTALL):
        exec(
            example.replace("grid=100", "grid=48").replace("kv=20", "kv=20, side=161, energies=4, electrons=50_000"), {}
        )
    shutil.rmtree("nickel")
    for name in ("result.h5", "live.h5"):
        assert orix_error_deg(load_result(name).euler_rad, stored_nickel_euler()).max() < 1.5


def test_commands_flags_and_links_exist():
    for page, text in PAGES.items():
        for name, rest in re.findall(r"^    indexsvc (\S+)(.*)", text.replace("\\\n", ""), re.MULTILINE):
            flags = {flag for parameter in cli.get_command(None, name).params for flag in parameter.opts}
            assert set(re.findall(r"--[a-z-]+", rest)) <= flags, (page, name)
        assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^):#]+)[#)]", text)), page
