"""How fluid the viewer is on a map of four million points, beside a small one, in headless Chromium with no GPU."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import psutil

from indexsvc_client import IndexResult, MapGrid, Microstructure, ResultPage, SimulatedScan, embed_phases, index_scan
from tests.browser import browser
from tests.client.viewer.pages import Screen
from tests.helpers import wait_until
from tests.oracles import NICKEL_MASTER
from tools.benchmark.tables import Table
from tools.benchmark.workspace import NICKEL_DETECTOR, Workspace

_TILE_SIDE = 100  # A large map repeats an indexed one of this many rows and columns.
_FRAMES = 30
_DRAW_MS = f"""(() => {{
    const began = performance.now();
    for (let n = 0; n < {_FRAMES}; n++) {{ view.isFitted = false; view.x += 0.3; view.draw(); }}
    return (performance.now() - began) / {_FRAMES};
}})()"""


def run(work: Workspace) -> None:
    """Print the time of each thing that a user does."""
    truth = SimulatedScan(work.nickel_master, NICKEL_DETECTOR, Microstructure(shape=(_TILE_SIDE, _TILE_SIDE)))
    scan = work.folder / "viewer.npy"
    np.save(scan, truth.read(0, len(truth)).reshape(_TILE_SIDE, _TILE_SIDE, *NICKEL_DETECTOR.shape))
    with embed_phases(NICKEL_MASTER) as searcher:
        tile = index_scan(scan, searcher)
    columns = ("First map, s", "Redraw, ms", "All layers, s", "Switch layer, s", "Click, s", "Drag a threshold, s")
    table = Table("Points", *columns, "Server, GB")
    for side in (_TILE_SIDE, 2000):
        table.row(f"{side**2:,}", *(f"{figure:.2f}" for figure in _measure(_repeated(tile, side))))


def _repeated(tile: IndexResult, side: int) -> IndexResult:
    grid = MapGrid.full((side, side))
    source = grid.row % _TILE_SIDE * _TILE_SIDE + grid.col % _TILE_SIDE
    arrays: dict[str, Any] = {name: values[source] for name, values in tile.arrays.items()}
    arrays.update(row=grid.row, col=grid.col)
    return replace(tile, **arrays, examples=None)


def _seconds(*steps: Callable[[], object]) -> float:
    began = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - began


def _measure(result: IndexResult) -> list[float]:
    with browser() as driver:
        began = time.perf_counter()
        with ResultPage(result) as page:
            screen = Screen(driver, page.url)
            screen.find("#map[data-layer]")
            first_s = time.perf_counter() - began
            wait_until(lambda: driver.find_elements("css selector", "#layers[data-all]"), seconds=180)
            all_s = time.perf_counter() - began
            redraw_ms = screen.with_view(_DRAW_MS)
            screen.find("#fit").click()
            switch_s = _seconds(partial(screen.choose, "kam"))

            def shown(name: str, words: str) -> Callable[[], object]:
                return partial(wait_until, lambda: words in screen.text(name))

            click_s = _seconds(partial(screen.click, 50, 50), shown("point", "Simulated"))
            screen.find("[data-tab=thresholds]").click()
            for across in (200, 300):  # The first drag finds the points' neighbours.
                screen.find("#reset-thresholds").click()
                wait_until(lambda: screen.text("layer-title") == "Classes")
                drag = partial(screen.drag, "#boundary-histogram", (across, 40), (across, 40))
                drag_s = _seconds(drag, shown("layer-title", "trial"))
            return [first_s, redraw_ms, all_s, switch_s, click_s, drag_s, psutil.Process().memory_info().rss / 1e9]
