"""APEX's projects, alone and as the companions of pattern files."""

from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from orix.quaternion import Rotation

from indexsvc.files import open_hdf5
from indexsvc_client import FormatError, MapGrid, ScanOptions, open_scan, read_map
from tests.mtex_oracle import read_with_mtex
from tests.vendor_files import ang_text, apex_map, up_bytes, write_apex

RNG = np.random.default_rng(0)
PATTERNS = RNG.integers(1, 255, (12, 20, 20), dtype=np.uint8)
EULER = RNG.uniform(0.1, 3, (12, 3))
MATRICES = Rotation.from_euler(EULER).to_matrix()
ROW, COL = np.divmod(np.arange(12), 4)
OTHER_ID = "ffffffff-0000-0000-0000-000000000000"
OWN_ID = "A1B2C3D4-E5F6-0718-293A-4B5C6D7E8F90"
#: As Windows stores a GUID: its first three fields are little-endian.
OWN_ID_BYTES = bytes.fromhex("d4c3b2a1 f6e5 1807 293a 4b5c6d7e8f90")


def write_patterns(folder, map_id=OWN_ID_BYTES):
    path = folder / "map7.up1"
    path.write_bytes(up_bytes(PATTERNS, (3, 4), step=(0.25, 0.25), map_id=map_id))
    return path


def two_maps():
    """Two tiles of one shape. The patterns belong to the second."""
    return {OTHER_ID: apex_map(MATRICES[::-1], (3, 4), pc_tsl=(0.4, 0.6, 0.5)), OWN_ID: apex_map(MATRICES, (3, 4))}


def test_a_project_is_a_map(tmp_path):
    matrices = MATRICES.copy()
    matrices[3] = 0
    matrices[4] = np.nan
    phase = np.array([0, 1, -1, *[0] * 8, 1])
    confidence = np.where(np.arange(12) == 5, -1, 0.5)
    found = read_map(write_apex(tmp_path / "p.edaxh5", {OWN_ID: apex_map(matrices, (3, 4), phase, confidence)}))
    assert found.phase.tolist() == [1, 2, -1, -1, -1, -1, 1, 1, 1, 1, 1, 2]
    np.testing.assert_allclose(found.euler_rad[found.phase > 0], EULER[found.phase > 0], atol=1e-9)
    assert (found.frame, found.phase_names, found.voltage_kv) == ("edax", {1: "Nickel", 2: "Iron"}, 15)
    assert (found.grid.shape, found.grid.step_um, found.warnings) == ((3, 4), (0.25, 0.25), ())
    assert found.geometry == {"pc": [0.5, 0.7, 0.6], "sample_tilt_deg": 69, "camera_tilt_deg": 4, "azimuth_deg": -1}
    assert (found.confidence_name, found.confidence.tolist()) == ("CI", confidence.tolist())


@pytest.mark.long
def test_mtex_reads_the_same_orientations_and_phases(tmp_path):
    path = write_apex(tmp_path / "p.edaxh5", {OWN_ID: apex_map(MATRICES, (3, 4), phase=np.arange(12) % 2)})
    ours = read_map(path)
    theirs = read_with_mtex([path])[path.name]
    assert theirs["names"] == [ours.phase_names[number] for number in ours.phase]
    np.testing.assert_allclose(theirs["positions"], np.transpose(ours.grid.coordinates()), atol=1e-6)
    to_map = np.array([[0, -1, 0], [-1, 0, 0], [0, 0, -1]])  # MTEX's x runs along a row, its y down and its z inward.
    axes = to_map @ (~Rotation.from_euler(ours.euler_rad[ours.phase == 1])).to_matrix()
    np.testing.assert_allclose(np.array(theirs["axes"]) / 3.5, axes, atol=1e-6)


@pytest.mark.parametrize("grid", [MapGrid.staggered((3, 4)), MapGrid(ROW, COL, hexagonal=True)], ids=["short", "full"])
def test_the_rows_of_a_hexagonal_map_may_be_short_or_full(tmp_path, grid):
    datasets = apex_map(MATRICES[: len(grid)], (3, 4), hexagonal=True)
    found = read_map(write_apex(tmp_path / "p.edaxh5", {OWN_ID: datasets})).grid
    assert found.hexagonal and (found.row.tolist(), found.col.tolist()) == (grid.row.tolist(), grid.col.tolist())


@pytest.mark.parametrize("growing", [False, True])
@pytest.mark.parametrize("name", ["Steel 2.EDAXH5", "map7.edaxh5", "map7.h5"])
def test_patterns_find_their_own_map_by_its_id(tmp_path, name, growing):
    write_apex(tmp_path / name, two_maps())
    write_apex(tmp_path / "Another.edaxh5", {OTHER_ID: two_maps()[OTHER_ID]})
    (tmp_path / "Damaged.edaxh5").write_bytes(b"\x89HDF\r\n\x1a\n")
    with open_scan(write_patterns(tmp_path), ScanOptions(growing=growing)) as scan:
        np.testing.assert_array_equal(scan.read(0, 12), PATTERNS)
    assert scan.detector.tsl_pc == pytest.approx((0.5, 0.7, 0.6))
    np.testing.assert_allclose(scan.metadata.reference.euler_rad, EULER)
    assert (scan.metadata.notes, scan.metadata.warnings) == ([f"Read {name} beside the patterns."], [])


def test_a_live_run_opens_the_projects_again_only_when_they_change(tmp_path, monkeypatch):
    def has_its_map():
        with open_scan(patterns, ScanOptions(growing=True)) as scan:
            return scan.metadata.reference is not None

    patterns = write_patterns(tmp_path)
    for name in ("a.edaxh5", "b.edaxh5"):
        write_apex(tmp_path / name, {OTHER_ID: two_maps()[OTHER_ID]})
    assert not has_its_map()
    write_apex(tmp_path / "b.edaxh5", two_maps())
    assert has_its_map()
    opened = Mock(wraps=open_hdf5)
    monkeypatch.setattr("indexsvc_client.io.vendor_maps.detect.open_hdf5", opened)
    assert has_its_map() and opened.call_count == 0


def test_each_field_of_the_table_is_read_once(tmp_path, monkeypatch):
    path = write_apex(tmp_path / "p.edaxh5", {OWN_ID: apex_map(MATRICES, (3, 4))})
    read = Mock(wraps=h5py.Dataset.__getitem__)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *arguments, **options: read(*arguments, **options))
    read_map(path)
    fields = [call.args[1] for call in read.call_args_list if isinstance(call.args[1], str)]
    assert sorted(fields) == ["CI", "Orientations", "Phase"]


def test_a_project_that_lacks_the_patterns_map_is_not_used(tmp_path):
    write_apex(tmp_path / "map7.edaxh5", {OTHER_ID: two_maps()[OTHER_ID]})
    with open_scan(write_patterns(tmp_path)) as scan:
        assert scan.detector is scan.metadata.reference is None
        assert "lacks the map to which the patterns belong" in scan.metadata.notes[0]


@pytest.mark.parametrize("map_id", [b"", bytes(16)])
def test_patterns_with_no_id_get_the_first_map_of_their_name_with_a_warning(tmp_path, map_id):
    write_apex(tmp_path / "Another.edaxh5", two_maps())
    with open_scan(write_patterns(tmp_path, map_id)) as scan:
        assert scan.detector is None and "There is no map7.ang" in scan.metadata.notes[0]
    write_apex(tmp_path / "map7.edaxh5", two_maps())
    with open_scan(write_patterns(tmp_path, map_id)) as scan:
        assert scan.detector.tsl_pc == pytest.approx((0.4, 0.6, 0.5))
        assert "holds 2 maps. The first" in scan.metadata.warnings[0]


def test_a_project_adds_the_scan_rotation_to_an_ang_that_has_all_else(tmp_path):
    more = "# SampleTiltAngle 70\n# CameraElevationAngle 2\n"
    (tmp_path / "map7.ang").write_text(ang_text(COL / 4, ROW / 4, EULER, more=more), encoding="utf-8")
    write_apex(tmp_path / "p.edaxh5", {OWN_ID: apex_map(MATRICES, (3, 4)) | {"Sample/CoOrdinate System Id": [1]}})
    with open_scan(write_patterns(tmp_path)) as scan:
        assert (scan.detector.camera_tilt_deg, scan.metadata.reference.source) == (2, "map7.ang")
        assert scan.metadata.scan_rotation_deg == 180


def test_faults_are_named(tmp_path):
    path = write_apex(tmp_path / "p.edaxh5", {OWN_ID: apex_map(MATRICES, (3, 5))})
    with pytest.raises(FormatError, match="12 points, which do not make a map of 3×5"):
        read_map(path)
    with pytest.raises(FormatError, match=r"holds no patterns.*\.up1 or \.up2"):
        open_scan(path)
    table = np.zeros(12, [("Orientations", "f8", 4), ("CI", "f4"), ("Phase", "i4")])
    with pytest.raises(FormatError, match="'Orientations' of an unknown kind"):
        read_map(write_apex(path, {OWN_ID: apex_map(MATRICES, (3, 4)) | {"EBSD/ANG/DATA/DATA": table}}))
