import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from orix.quaternion import Orientation, symmetry

from indexsvc.errors import InputError
from indexsvc_client import (
    ResultPage,
    ScanOptions,
    Settings,
    Thresholds,
    embed,
    index_scan,
    load_result,
    open_scan,
    reclassify,
    save_result,
)
from indexsvc_client.plot.colours import CLASS_COLOURS
from indexsvc_client.plot.layers import LAYERS, layers_of
from tests.browser import browser
from tests.client.viewer.pages import Screen, content, correlation, fetch, layer, point, state
from tests.helpers import process, wait_until
from tests.oracles import NICKEL_SCAN


@pytest.fixture(scope="module")
def page(reference):
    with ResultPage(reference) as opened:
        yield opened


def test_every_layer_has_a_key_and_black_means_not_indexed(page, reference):
    assert not reference.indexed.all()
    for name, _ in state(page)["layers"]:
        header, cells = layer(page, name)
        assert cells.shape == (36, 44, 4) and (cells[..., 3] == 255).all()
        assert header["swatches"] or header["scale"] or header["ipf_phases"]
        is_black = ~cells[..., :3].any(axis=-1).ravel()
        assert not (is_black & reference.indexed).any(), name
        if name in ("ipf", "ipf_x", "ipf_y", "phases", "grains", "error"):
            np.testing.assert_array_equal(is_black, ~reference.indexed)


def test_a_point_shows_its_own_pattern_and_a_simulation_that_matches(page, reference, scan_file):
    number = int(np.nanargmax(reference.score))
    row, col = reference.row[number], reference.col[number]
    shown = point(page, row, col)
    patterns = shown["patterns"]
    assert list(patterns) == ["Prepared", "Simulated", "Measured", "Difference"] and shown["notes"] == []
    assert correlation(patterns["Measured"], np.load(scan_file)[row, col]) > 0.99
    assert correlation(patterns["Prepared"], patterns["Simulated"]) > 0.6
    assert abs(correlation(patterns["Difference"], patterns["Simulated"])) < 0.1
    assert dict(shown["rows"])["Score"] == f"{reference.score[number]:.3f}"


@pytest.mark.long
def test_real_patterns_match_their_simulations_even_if_stored_upside_down(nickel_rings, tmp_path):
    with open_scan(NICKEL_SCAN) as scan:
        np.save(tmp_path / "s.npy", scan.read(0, 9).reshape(3, 3, 60, 60)[:, :, ::-1])
        static = scan.metadata.static_background
    with embed(nickel_rings) as rings, open_scan(tmp_path / "s.npy", ScanOptions(flip="vertical")) as flipped:
        result = index_scan(flipped, rings, Settings(refine=True), background=static)
    with ResultPage(result) as page:
        for row, col, score in zip(result.row, result.col, result.refined_score, strict=True):
            patterns = point(page, row, col)["patterns"]
            assert score > 0.3
            assert correlation(patterns["Prepared"], patterns["Simulated"]) == pytest.approx(score, abs=0.07)
            if "Competing" in patterns:
                assert correlation(patterns["Prepared"], patterns["Competing"]) < 0.7 * score


def test_the_scan_is_sought_and_another_is_never_shown(scan_file, searcher, tmp_path):
    first, moved = tmp_path / "first", tmp_path / "moved"
    first.mkdir()
    np.save(first / "s.npy", np.load(scan_file)[:2, :3])
    index_scan(first / "s.npy", searcher, out=first / "r.h5")
    first.rename(moved)
    with ResultPage(moved / "r.h5") as page:
        assert "Measured" in point(page, 1, 2)["patterns"]

    shutil.move(moved / "s.npy", tmp_path / "kept.npy")
    for reason in ("s.npy was not found", "does not hold the patterns"):
        with ResultPage(moved / "r.h5") as page:
            assert reason in state(page)["missing"][0]
            assert list(point(page, 1, 2)["patterns"]) == ["Simulated"] and layer(page, "ipf")[1].any()
        np.save(moved / "s.npy", np.load(scan_file)[2:4, :3])
    with pytest.raises(InputError, match="does not hold the patterns"):
        ResultPage(moved / "r.h5", moved / "s.npy")
    with ResultPage(replace(load_result(moved / "r.h5"), sources=None), tmp_path / "kept.npy") as page:
        shown = point(page, 1, 2)
        assert list(shown["patterns"]) == ["Measured"] and "no simulations" in shown["notes"][0]


def test_the_scan_of_a_run_with_nlpar_is_known_again(scan_file, searcher, tmp_path):
    np.save(tmp_path / "s.npy", np.load(scan_file)[:4, :4])
    with ResultPage(index_scan(tmp_path / "s.npy", searcher, Settings(nlpar_radius=1))) as page:
        shown = point(page, 1, 1)
    assert "Measured" in shown["patterns"] and "averaging" in shown["notes"][0]


@pytest.mark.parametrize("fitted", [{}, {"shifted": None, "boundary": None}])
def test_the_command_that_keeps_dragged_thresholds_gives_the_same_classes(reference, fitted):
    result = replace(reference, thresholds=replace(reference.thresholds, **fitted))
    anomaly = float(np.quantile(result.mean_similarity, 0.2))
    with ResultPage(result) as page:
        to_keep = json.loads(content(page, "/decisions", anomaly=anomaly))["to_keep"]
        drawn = layer(page, "classes", anomaly=anomaly)[1].reshape(-1, 4)[:, :3]
    np.testing.assert_array_equal(drawn, CLASS_COLOURS[reclassify(result, Thresholds(**to_keep)).pixel_class])


def test_the_profile_has_the_angles_that_orix_finds(page, reference):
    lines = content(page, "/profile.csv", row=30, col=2, end_row=4, end_col=41).decode().splitlines()
    row, col, distance, to_first, to_previous, phase = np.genfromtxt(lines[1:], delimiter=",").T
    np.testing.assert_array_equal(col, np.arange(2, 42))
    assert np.abs(row - (30 - (col - 2) * 26 / 39)).max() <= 0.5
    np.testing.assert_allclose(distance[[0, -1]], [0, np.hypot(26, 39)], atol=1e-3)
    points = (44 * row + col).astype(int)
    known = reference.indexed[points]
    np.testing.assert_array_equal(phase, reference.phase[points])
    theirs = Orientation.from_euler(np.nan_to_num(reference.euler_rad[points]), symmetry.O)
    np.testing.assert_array_equal(np.isfinite(to_first), known)
    expected = theirs.angle_with(theirs[int(known.argmax())], degrees=True)
    np.testing.assert_allclose(to_first[known], expected[known], atol=0.01)
    pairs = known[1:] & known[:-1]
    np.testing.assert_allclose(to_previous[1:][pairs], theirs[1:].angle_with(theirs[:-1], True)[pairs], atol=0.01)
    assert np.nanmax(to_previous) > 10


@pytest.mark.parametrize(
    ("path", "query", "status", "words"),
    [
        ("/layer", {"layer": "nickel"}, 400, "no such layer"),
        ("/layer", {}, 400, "has no layer"),
        ("/layer", {"layer": "classes", "boundary": 7}, 400, "between 0 and 1"),
        ("/decisions", {"anomaly": "nan"}, 400, "must be a number"),
        ("/point", {"row": 99, "col": 0}, 400, "no point at row 99"),
        ("/point", {"row": -1, "col": 0}, 400, "whole number"),
        ("/point", {"row": 1e30, "col": 0}, 400, "whole number"),
        ("/profile.csv", {"row": 1, "col": 1, "end_row": 1, "end_col": 1}, 400, "the same point"),
        ("/profile.csv", {"row": 1, "col": 1, "end_row": 1, "end_col": 50}, 400, "outside the map"),
        ("/figure", {"view": "poles", "phase": 3}, 400, "No point is indexed"),
        ("/figure", {"view": "key", "phase": 3}, 400, "no such phase"),
        ("/figure", {"view": "poles", "format": "exe"}, 400, "no such view or format"),
        ("/../page.py", {}, 404, "no such page"),
        ("/state", {"host": "other.example"}, 403, "only itself"),
        ("/state", {"headers": {"Sec-Fetch-Site": "cross-site"}}, 403, "only itself"),
    ],
)
def test_what_the_page_refuses(page, path, query, status, words):
    answer = fetch(page, path, **query)
    assert answer[0] == status and words in answer[1].decode()


def test_a_map_that_is_too_large_is_refused(reference):
    with pytest.raises(InputError, match="at most 64,000,000"):
        ResultPage(replace(reference, row=1000 * reference.row, col=1000 * reference.col))


def test_a_notebook_shows_a_summary_and_a_map(reference):
    html = replace(reference, warnings=("<b>bold</b>",))._repr_html_()
    assert "1,584 on a 36×44 map" in html and "data:image/png;base64," in html
    assert "&lt;b&gt;bold" in html and "<b>" not in html


@pytest.mark.long
def test_a_user_looks_into_a_result_in_a_real_browser(reference, tmp_path):
    path = tmp_path / "<img src=x onerror=alert(1)>.h5"
    save_result(reference, path)
    with process("view", path, "--no-browser") as command, browser() as driver:
        driver.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
        screen = Screen(driver, re.search(r"http://127\.0\.0\.1:\d+/", command.stdout.readline())[0])
        for name in layers_of(reference):
            screen.choose(name)
            drawn = screen.colours(reference.row, reference.col)
            np.testing.assert_array_equal(drawn[:, :3], LAYERS[name].make(reference).rgb)
        assert screen.text("title") == path.name

        screen.find("#zoom-in").click()
        before = screen.places([18, 18], [20, 21])
        screen.drag("#map", (200, 200), (260, 170))
        np.testing.assert_allclose(screen.places([18, 18], [20, 21]) - before, [[60, -30]] * 2, atol=1)
        steps = float(screen.text("scale-bar").split()[0])
        assert screen.find("#scale-bar i").rect["width"] == pytest.approx(steps * np.ptp(before[:, 0]), abs=1)
        screen.click(18, 20)
        wait_until(lambda: "Row 18, column 20" in screen.text("point"))
        assert "Simulated: r = " in screen.text("point") and "Difference" in screen.text("point")
        screen.find("#map").send_keys("\ue014")  # the right arrow
        wait_until(lambda: "Row 18, column 21" in screen.text("point"))

        def saved(button, name):
            screen.find(button).click()
            wait_until((tmp_path / name).exists)
            return wait_until((tmp_path / name).read_bytes)

        assert saved("#save-point", "patterns.png").startswith(b"\x89PNG")
        screen.find("#format").send_keys("PDF")
        assert saved("#save-map", "grains.pdf").startswith(b"%PDF")

        screen.find("#fit").click()
        screen.find("[data-tab=thresholds]").click()
        width = screen.find("#boundary-histogram").rect["width"]
        screen.drag("#boundary-histogram", (0.3 * width, 40), (0.9 * width, 40))
        threshold = float(screen.find("#boundary-threshold").get_property("value"))
        assert threshold == pytest.approx(0.9, abs=0.01)
        wait_until(lambda: f"--boundary-threshold {threshold}" in screen.text("tools"))
        assert screen.find("#boundary-histogram").rect["width"] == width  # The command may bring a scroll bar.

        def boundary_points():
            return (screen.colours(reference.row, reference.col)[:, :3] == CLASS_COLOURS[2]).all(axis=1).sum()

        fitted = np.count_nonzero(reference.pixel_class == 2)
        wait_until(lambda: "trial" in screen.text("layer-title") and boundary_points() > 1.5 * fitted)
        screen.find("#reset-thresholds").click()
        wait_until(lambda: boundary_points() == fitted)

        screen.find("[data-tab=profile]").click()
        screen.drag("#map", *screen.places([5, 5], [3, 40]))
        screen.find("#profile img")
        assert len(saved("#save-csv", "profile.csv").splitlines()) == 1 + 38
        screen.find("[data-tab=poles]").click()
        wait_until(lambda: screen.find("#poles img").get_property("naturalWidth"))
        screen.find("#format").send_keys("SVG")
        assert b"<svg" in saved("#save-poles", "poles.svg")
        assert driver.get_log("browser") == []
        assert driver.execute_script("return document.documentElement.scrollHeight <= innerHeight")


@pytest.mark.long
def test_hexagons_and_holes_are_drawn_and_clicked_where_they_lie(reference):
    moved = (reference.row == 7) & (reference.col == 9)  # That leaves a hole.
    result = replace(
        reference,
        row=np.where(moved, 36, reference.row) + 4,
        col=reference.col + 100,
        run=reference.run | {"scan": reference.run["scan"] | {"hexagonal": True, "step_um": [0.2, 0.1 * 3**0.5]}},
    )
    with ResultPage(result) as page, browser() as driver:
        screen = Screen(driver, page.url)
        screen.choose("spread")
        centres = screen.places(result.row, result.col)
        x, y = result.grid.coordinates()
        pixels_per_um = np.ptp(centres[:, 0]) / np.ptp(x)
        np.testing.assert_allclose(centres - centres[0], pixels_per_um * np.c_[x - x[0], y - y[0]], atol=1e-3)

        # Each pixel has the colour of the nearest point, which is what makes hexagons.
        places = (
            np.floor(np.random.default_rng(0).uniform(centres[44 * 12 + 2], centres[44 * 33 + 41], (2000, 2))) + 0.5
        )
        nearest = np.linalg.norm(places[:, None] - centres, axis=-1).argmin(axis=1)
        np.testing.assert_array_equal(screen.colours_at(places)[:, :3], LAYERS["spread"].make(result).rgb[nearest])
        assert not screen.colours([11], [109]).any()
        screen.click(11, 109)
        wait_until(lambda: "no point at row 11, column 109" in screen.text("point"))
        screen.click(13, 110)
        wait_until(lambda: "Row 13, column 110" in screen.text("point"))
        assert "µm" in screen.text("scale-bar") and json.loads(content(page, "/state"))["missing"]
