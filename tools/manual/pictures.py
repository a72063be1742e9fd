"""Make docs/pictures by following the tutorial: `python -m tools.manual.pictures`.

It needs Chromium with chromedriver, and `mtex` where `.ci/run` installs it.
"""

import base64
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from indexsvc_client import ResultPage
from tests.browser import browser

ROOT = Path(__file__).parents[2]
_TUTORIAL = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
_PICTURES = ROOT / "docs/pictures"
_SAVE_FIGURE = "import matplotlib.pyplot\nmatplotlib.pyplot.savefig('mtex.png', dpi=120, bbox_inches='tight')"
_WINDOW = "1240,900"
_SCREENSHOT = {"format": "webp", "quality": 88, "captureBeyondViewport": True}  # As PNG, the maps would take 1 MB.
#: The parts of the report that are shown, by the words with which their headings begin. The first has none.
_SECTIONS = {"summary": "", "maps": "Maps", "tree": "Decision tree", "patterns": "A typical pattern"}
_SECTION_BOX = """
const headings = [...document.querySelectorAll("h1, h2")];
const number = headings.findIndex(heading => heading.textContent.startsWith(arguments[0]));
const range = document.createRange();
range.setStartAfter(headings[number]);
range.setEndBefore(headings[number + 1]);
const {x, y, width, height} = range.getBoundingClientRect();
return {x: x - 8, y: y - 8, width: width + 16, height: height + 16, scale: 1};
"""


def tutorial_commands() -> list[list[str]]:
    """The arguments of each of the tutorial's commands, but for `view`, which runs until it is stopped."""
    commands = [shlex.split(line) for line in re.findall(r"^    indexsvc (.*)", _TUTORIAL, re.MULTILINE)]
    return [arguments for arguments in commands if arguments[0] != "view"]


def draw_in_mtex(folder: Path) -> Path:
    """Run the tutorial's lines for MTEX in a folder that has its export, and give the picture's path."""
    (script,) = re.findall(r"```python\n(.*?)```", _TUTORIAL, re.DOTALL)
    environment = os.environ | {"PYTHONPATH": str(ROOT / "build/mtex"), "MPLBACKEND": "Agg"}
    subprocess.run([sys.executable, "-c", script + _SAVE_FIGURE], cwd=folder, env=environment, check=True)
    return folder / "mtex.png"


def _photograph_viewer(result: Path) -> None:
    """Write a picture of the viewer, with the point in the middle of the map clicked."""
    with ResultPage(result) as page, browser(_WINDOW) as driver:
        driver.implicitly_wait(60)
        driver.get(page.url)
        driver.find_element("css selector", "#layers[data-all]")
        driver.find_element("id", "map").click()
        driver.find_element("css selector", "#point img")
        driver.save_screenshot(str(ROOT / "docs/viewer.png"))


def _photograph_report(report: Path) -> None:
    """Write a picture of each of `_SECTIONS`."""
    with browser(_WINDOW) as driver:
        driver.get(report.as_uri())
        for name, heading in _SECTIONS.items():
            request = _SCREENSHOT | {"clip": driver.execute_script(_SECTION_BOX, heading)}
            image = driver.execute_cdp_cmd("Page.captureScreenshot", request)["data"]
            (_PICTURES / f"{name}.webp").write_bytes(base64.b64decode(image))


def main() -> None:
    """Write the pictures."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for arguments in tutorial_commands():
            subprocess.run([sys.executable, "-m", "indexsvc_cli", *arguments], cwd=folder, check=True)
        _PICTURES.mkdir(exist_ok=True)
        _photograph_report(folder / "result.html")
        _photograph_viewer(folder / "result.h5")
        shutil.copyfile(folder / "result_ipf.png", _PICTURES / "ipf.png")
        shutil.copyfile(draw_in_mtex(folder), _PICTURES / "mtex.png")


if __name__ == "__main__":
    main()
