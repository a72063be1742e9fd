"""The page says what is so: of rejected points, trial classes, replaced scans, keys and profiles."""

import io
import shlex
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from indexsvc.crystal import misorientation_deg
from indexsvc_client import (
    Job,
    LivePage,
    Origin,
    ResultPage,
    Run,
    Settings,
    embed,
    follow_scan,
    grain_reference_deviation,
    index_scan,
    kernel_average_misorientation,
    load_result,
    plot_profile,
    save_result,
)
from indexsvc_client.plot.colours import CLASS_COLOURS, css
from indexsvc_client.plot.layers import LAYERS
from indexsvc_client.plot.percentages import CLASS_NAMES
from indexsvc_client.result.record import ReferenceRecord
from indexsvc_client.viewer.images import grey_limits
from indexsvc_client.viewer.rejection import BestMatches
from tests.browser import browser
from tests.client.viewer.pages import Screen, content, correlation, point
from tests.helpers import run, wait_until
from tests.oracles import NICKEL_SCAN


def hexagonal(result):
    return replace(result, run=result.run | {"scan": result.run["scan"] | {"hexagonal": True}})


def with_two_phases(result, is_second):
    dictionary = result.run["dictionary"]
    phases = [*dictionary["phases"], dictionary["phases"][0] | {"name": "Austenite"}]
    phase = np.where(result.indexed, is_second.astype(np.int32), -1)
    return replace(result, phase=phase, run=result.run | {"dictionary": dictionary | {"phases": phases}})


def test_a_rejected_point_shows_the_match_that_would_have_been_its_own(scan_file, searcher, reference, tmp_path):
    np.save(tmp_path / "s.npy", np.load(scan_file)[:2, :2])
    with ResultPage(index_scan(tmp_path / "s.npy", searcher, Settings(min_significance=90))) as page:
        shown = point(page, 1, 1)
    with ResultPage(reference) as page:
        accepted = point(page, 1, 1)
    assert "`min_significance` asks for 90" in shown["notes"][0] and "Rejected match" in dict(shown["rows"])
    assert correlation(shown["patterns"]["Rejected"], accepted["patterns"]["Simulated"]) > 0.85


@pytest.mark.long
def test_the_rejected_matches_of_real_patterns_are_their_solutions(nickel_rings):
    with embed(nickel_rings) as rings:
        found = Run(Job(NICKEL_SCAN), rings).execute()
        rejected = Run(Job(NICKEL_SCAN, settings=Settings(min_significance=90)), rings).execute()
    assert found.indexed.all() and not rejected.indexed.any()
    for result in (found, rejected):
        matches = np.array([BestMatches(result)(entry).orientation for entry in result.neighbor_ids[:, 0]])
        angles_deg = misorientation_deg(matches, found.orientations, found.phases[0].symmetry)
        assert angles_deg.max() < 1.5 * found.run_record.dictionary.spacing_deg


@pytest.mark.parametrize("is_live", [False, True])
def test_each_rejection_has_its_reason(scan_file, searcher, tmp_path, is_live):
    patterns = np.load(scan_file)[:4, :6].copy()
    patterns[2, 1], patterns[2, 2] = 255, 0
    patterns[2, 3] = np.random.default_rng(0).normal(120, 9, (32, 32))
    np.save(tmp_path / "s.npy", patterns)
    with LivePage("scan", []) as page:
        result = follow_scan(tmp_path / "s.npy", searcher, idle_s=0.2, on_start=page.start, on_update=page.show)
        if not is_live:
            page.finish(result)
        saturated, dark, noise = (point(page, 2, col) for col in (1, 2, 3))
    assert "blank, saturated" in saturated["notes"][0] and "blank, saturated" in dark["notes"][0]
    assert (saturated["patterns"]["Measured"] == 255).all() and not dark["patterns"]["Measured"].any()
    assert f"significance of {result.significance[15]:.1f}, and noise alone reaches" in noise["notes"][0]
    assert 0 < correlation(noise["patterns"]["Prepared"], noise["patterns"]["Rejected"]) < 0.3


@pytest.mark.parametrize("top", [1.0, 255, 4095, 65535])
def test_saturation_is_white_on_any_camera(top):
    pattern = np.full((60, 60), top)
    assert grey_limits(pattern) == (0, top)
    pattern[0, :3] = top / 4
    assert grey_limits(pattern) == (pattern.min(), top)


def test_a_point_has_every_layers_value(reference):
    number = int(np.nanargmax(reference.score))
    with ResultPage(reference) as page:
        rows = dict(point(page, reference.row[number], reference.col[number])["rows"])
    assert rows["KAM"] == f"{kernel_average_misorientation(reference).angle_deg[number]:.2f}°"
    assert rows["GROD"] == f"{grain_reference_deviation(reference).angle_deg[number]:.2f}°"
    assert rows["Spread of the best matches"] == f"{reference.spread_deg[number]:.2f}°"
    assert {"Pattern quality", "Class", "Grain", "Error bound", "Precision", "Neighbourhood similarity"} <= set(rows)


@pytest.mark.parametrize("whole", [True, False])
def test_a_scan_that_is_replaced_under_the_viewer_is_noticed(scan_file, searcher, tmp_path, whole):
    patterns = np.load(scan_file)[:4, :4].copy()
    np.save(tmp_path / "s.npy", patterns)
    result = index_scan(tmp_path / "s.npy", searcher, background=np.load(scan_file).mean(axis=(0, 1)))
    number = max(set(range(16)) - set(result.examples.point))
    with ResultPage(result) as page:
        assert all("Measured" in point(page, row, col)["patterns"] for row, col in np.ndindex(4, 4))
        patterns[divmod(number, 4)] = np.load(scan_file)[divmod(number + 16, 4)]
        np.save(tmp_path / "s.npy", np.load(scan_file)[4:8, :4] if whole else patterns)
        shown = point(page, *divmod(number, 4))
    assert not {"Measured", "Prepared"} & set(shown["patterns"])
    assert ("does not hold the patterns" if whole else "has been replaced") in shown["notes"][-1]


@pytest.mark.long
def test_the_offered_command_runs_as_printed_and_replaces_nothing(reference, tmp_path):
    path = tmp_path / "my $scan's map.h5"
    save_result(reference, path)
    with ResultPage(path) as page, browser() as driver:
        for _ in range(2):
            screen = Screen(driver, page.url)
            screen.choose("ipf")
            screen.find("[data-tab=thresholds]").click()
            screen.find("#boundary-threshold").send_keys("\ue009a\ue0000.9\n")  # Ctrl-A selects what is there.
            program, *words = shlex.split(wait_until(lambda screen=screen: screen.find("#keep-thresholds code").text))
            run(*words, "--no-pictures")
        kept = load_result(words[3])
        number = np.flatnonzero(kept.pixel_class != reference.pixel_class)[0]
        shown = dict(point(page, kept.row[number], kept.col[number], boundary=0.9)["rows"])
    assert program == "indexsvc" and len(list(tmp_path.glob("*.h5"))) == 3
    assert shown["Class"].startswith(f"{CLASS_NAMES[kept.pixel_class[number]]}, with the trial")


def test_the_keys_say_why_a_point_has_no_value(reference):
    reference = replace(reference, phase=np.where(reference.row < 3, -1, reference.phase))
    is_vendors = reference.col < 10
    is_blank = ~is_vendors & (reference.row == 0)
    of_another_phase = reference.indexed & (reference.col > 40)
    record = ReferenceRecord(source="v.ctf", points=1, same_phase=1, median_deg=1, within_2_deg=1, offset=None)
    vendor = dict.fromkeys(("only", "doubtful", "median_deg", "anomaly_threshold"))
    vendor |= {"source": "v.ctf", "phases": {}, "checked": 0, "agreeing": 0, "background": []}
    merged = replace(
        reference,
        origin=np.where(is_vendors, Origin.VENDOR, Origin.THIS_RUN).astype(np.uint8),
        pattern_quality=np.where(is_vendors | is_blank, np.nan, reference.col / 44),
        reference_misorientation_deg=np.where(is_vendors | of_another_phase | ~reference.indexed, np.nan, 1.0),
        run=reference.run | {"reference": vars(record), "vendor": vendor},
    )
    expected = {
        "quality": {"blank or saturated": is_blank, "vendor's, not searched": is_vendors},
        "reference": {
            "not indexed": ~reference.indexed,
            "another phase, or none": of_another_phase,
            "vendor's, not searched": is_vendors & reference.indexed,
        },
    }
    for name, meanings in expected.items():
        layer = LAYERS[name].make(merged)
        colours = np.array([css(rgb) for rgb in layer.rgb])
        assert [swatch.label for swatch in layer.swatches] == list(meanings)
        for swatch in layer.swatches:
            np.testing.assert_array_equal(colours == swatch.colour, meanings[swatch.label])


@pytest.mark.parametrize("top", [6, 7])
def test_part_of_a_hexagonal_map_is_saved_with_straight_edges(reference, top):
    result = hexagonal(replace(reference, pixel_class=np.full_like(reference.pixel_class, 2)))
    with ResultPage(result) as page:
        picture = content(page, "/figure", view="map", layer="classes", top=top, bottom=15, left=3, right=14)
    is_map = (np.asarray(Image.open(io.BytesIO(picture)).convert("RGB")) == CLASS_COLOURS[2]).all(axis=-1)
    rows, cols = (np.flatnonzero(is_map.sum(axis=axis) > 100) for axis in (1, 0))
    inside = is_map[rows[0] + 1 : rows[-1], cols[0] + 1 : cols[-1]]
    assert inside[:, :400].all() and inside[:400].all()  # The scale bar is in the other corner.


def test_a_profile_marks_each_phase_boundary(reference):
    row = int(np.flatnonzero(reference.indexed.reshape(36, 44).all(axis=1))[0])
    result = with_two_phases(reference, (reference.col >= 10) & (reference.col < 30))
    result.phase[44 * row + 30] = -1
    figure = plot_profile(result, (row, 0), (row, 43))
    dashed = [line.get_xdata()[0] for line in figure.axes[0].lines if line.get_linestyle() == "--"]
    assert dashed == [9.5, 30]
    assert {"Austenite", "not indexed", "phase boundary"} <= {text.get_text() for text in figure.legends[0].texts}


@pytest.mark.long
def test_a_point_follows_the_thresholds_and_a_line_follows_the_pointer(reference):
    with ResultPage(reference) as page, browser() as driver:
        screen = Screen(driver, page.url)
        screen.choose("ipf")
        number = np.flatnonzero((reference.pixel_class == 1) & (reference.neighborhood_similarity < 0.85))[0]
        screen.click(reference.row[number], reference.col[number])
        wait_until(lambda: CLASS_NAMES[1] in screen.text("point"))
        screen.find("[data-tab=thresholds]").click()
        width = screen.find("#boundary-histogram").rect["width"]
        screen.drag("#boundary-histogram", (0.3 * width, 40), (0.9 * width, 40))
        screen.find("[data-tab=point]").click()
        wait_until(lambda: f"{CLASS_NAMES[2]}, with the trial thresholds" in screen.text("point"))
        number = np.flatnonzero(~reference.indexed & (reference.neighbor_ids[:, 0] >= 0))[0]
        screen.click(reference.row[number], reference.col[number])
        wait_until(lambda: "Not indexed. " in screen.text("point") and "Rejected match: r = " in screen.text("point"))

        screen.find("[data-tab=profile]").click()
        screen.find("#zoom-out").click()
        where = screen.places([0], [0])
        for drawn, expected in (
            ([(5, 5), (20, 30)], [(5, 5), (20, 30)]),
            ([(8, 2), (9, 50)], [(8, 2), (9, 43)]),  # It ends beside the map,
            ([(-4, 7), (30, 9)], [(0, 7), (30, 9)]),  # or begins there.
            ([(3, 3), (3, 3)], [(0, 7), (30, 9)]),  # A click keeps the line, and the tab.
        ):
            screen.drag("#map", *screen.places(*np.transpose(drawn)))
            assert [(end["row"], end["col"]) for end in screen.with_view("view.line")] == expected
            assert screen.find("#profile img").is_displayed()
        np.testing.assert_array_equal(screen.places([0], [0]), where)
        assert driver.get_log("browser") == []
