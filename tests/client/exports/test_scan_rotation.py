"""A scan that lies on the sample otherwise than usual, from its file to its pictures and exports."""

import re
from dataclasses import replace

import numpy as np
import pytest

from indexsvc_client import (
    MapGrid,
    compare_with,
    export_result,
    index_scan,
    load_result,
    open_scan,
    plot_pole_figures,
    read_map,
    save_result,
)
from indexsvc_client.plot.layers import LAYERS
from tests.client.vendor_scans import vendor_datasets
from tests.mtex_oracle import read_with_mtex
from tests.vendor_files import hdf5_map, write_hdf5

GRID = MapGrid.full((4, 5))
HEADER = "1/EBSD/Header/"
FIELDS = {".oh5": HEADER + "Coordinate System/ID", ".h5oina": HEADER + "Scanning Rotation Angle"}
#: A file's ending and its value; the scan rotation; and where X and Y point. EDAX's are from its own diagrams.
ROTATED = [
    (".oh5", 1, 180, "down the map", "to the right"),
    (".oh5", 3, 90, "to the left", "down the map"),
    (".oh5", 4, 270, "to the right", "up the map"),
    (".h5oina", 0.0, 180, "down the map", "to the right"),
    (".h5oina", np.pi / 2, 270, "to the right", "up the map"),
    (".h5oina", -np.pi / 2, 90, "to the left", "down the map"),
    (".h5oina", np.radians(210), 30, "30° anticlockwise from the top", "120° anticlockwise from the top"),
]
USUAL = [(".oh5", 2), (".oh5", -1), (".h5oina", np.float32(np.pi)), (".h5oina", -np.pi), (".h5oina", np.nan)]


@pytest.fixture
def indexed(polycrystal, searcher, tmp_path):
    """A function that indexes a vendor's scan whose header has this value, and returns the result as it is stored."""

    def index(suffix, value, name="scan"):
        datasets = vendor_datasets(suffix, GRID, polycrystal.read(0, len(GRID))) | {FIELDS[suffix]: [value]}
        with open_scan(write_hdf5(tmp_path / f"{name}{suffix}", datasets)) as scan:
            save_result(index_scan(scan, searcher), tmp_path / "result.h5")
            return load_result(tmp_path / "result.h5"), " ".join(scan.metadata.notes)

    return index


def pole_figure(result, euler_rad):
    """The {100} figure of one orientation: its densities, and where each label stands."""
    axes = plot_pole_figures(replace(result, euler_rad=np.tile(euler_rad, (len(result), 1)))).axes[0]
    return np.asarray(axes.images[0].get_array()), {text.get_text(): text.get_position() for text in axes.texts}


@pytest.mark.parametrize(("suffix", "value", "rotation_deg", "x_words", "y_words"), ROTATED)
def test_a_rotation_is_reported_and_changes_no_angle(
    indexed, tmp_path, caplog, suffix, value, rotation_deg, x_words, y_words
):
    usual, _ = indexed(".oh5", 2, "usual")
    result, notes = indexed(suffix, value)
    np.testing.assert_array_equal(result.euler_rad, usual.euler_rad)
    assert result.run_record.scan.scan_rotation_deg == rotation_deg
    assert f"rotated by {rotation_deg}°, so the sample's X points {x_words}." in notes
    assert LAYERS["ipf_x"].make(result).title.endswith(f"X, {x_words}")
    assert LAYERS["ipf_y"].make(result).title.endswith(f"Y, {y_words}")
    for ending in (".ang", ".ctf", ".h5", suffix):
        caplog.clear()
        export_result(result, tmp_path / f"export{ending}")
        assert (f"rotated by {rotation_deg}°" in caplog.text) == (ending in (".ang", ".ctf"))


@pytest.mark.parametrize(("suffix", "value"), USUAL)
def test_a_usual_or_unknown_rotation_passes_without_a_word(indexed, tmp_path, caplog, suffix, value):
    result, notes = indexed(suffix, value)
    export_result(result, tmp_path / "export.ang")
    assert "rotated" not in notes + caplog.text
    assert LAYERS["ipf_x"].make(result).title.endswith("X, up the map")


@pytest.mark.long
def test_mtex_lays_the_crystals_on_the_map_as_the_warning_and_the_pole_figures_do(indexed, tmp_path, caplog):
    for suffix, value, rotation_deg, *_ in ROTATED:
        result, _ = indexed(suffix, value)
        copy = tmp_path / f"copy{suffix}"
        export_result(result, copy)
        advised = []
        for ending in (".ang", ".ctf"):
            caplog.clear()
            export_result(result, tmp_path / f"export{ending}")
            phi1_deg = re.search(r"Euler correction \((\d+)°, 180°, 0°\)", caplog.text)[1]
            advised.append((tmp_path / f"export{ending}").replace(tmp_path / f"correction{phi1_deg}{ending}"))
        theirs = read_with_mtex([copy, *advised])
        axes = np.array(theirs[copy.name]["axes"])
        for path in advised:
            np.testing.assert_allclose(theirs[path.name]["axes"], axes, atol=2e-3)

        # MTEX's x runs along a row, its y down and its z into the sample.
        poles = axes[0] / np.linalg.norm(axes[0], axis=0)
        right, down, inward = poles * -np.sign(poles[2])
        density, labels = pole_figure(result, result.euler_rad[result.indexed][0])
        row, col = ((1 + np.array([down, right]) / np.sqrt(1 - inward)) * len(density) / 2).astype(int)
        assert density[row, col].min() > 0.7 * density.max()
        assert np.degrees(np.arctan2(-labels["X"][0], labels["X"][1])) % 360 == pytest.approx(rotation_deg)


def test_a_reference_supplies_the_rotation_unless_the_scan_stated_one(indexed, tmp_path):
    datasets = vendor_datasets(".oh5", GRID) | {FIELDS[".oh5"]: [3]}
    theirs = read_map(write_hdf5(tmp_path / "map.oh5", datasets))
    for value, expected_deg in ((np.nan, 90), (np.pi, 0), (0.0, 180)):
        result, _ = indexed(".h5oina", value)
        assert compare_with(result, theirs).run_record.scan.scan_rotation_deg == expected_deg


@pytest.mark.parametrize(("system", "rotation_deg"), [(5, 0), (2, None)])
def test_a_coordinate_system_of_brukers_that_is_not_known_is_noted(tmp_path, system, rotation_deg):
    datasets = hdf5_map("bruker", np.arange(12.0).reshape(4, 3) / 9, (2, 2), (8, 8), (0.5, 0.3, 0.6))
    found = read_map(write_hdf5(tmp_path / "map.h5", datasets | {HEADER + "Coordinate Systems/ID": [system]}))
    assert found.scan_rotation_deg == rotation_deg
    assert ["coordinate system 2" in note for note in found.notes] == [True] * (system != 5)
