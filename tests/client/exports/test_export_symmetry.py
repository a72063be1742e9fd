"""Every point group, in its usual settings, as orix and MTEX understand our exports.

A reader is right if it finds the true misorientations, among equivalent orientations and unrelated ones, and if a, b
and c point where they should in the sample. The truth comes from gemmi's operations and SciPy's rotations.
"""

import json
from dataclasses import dataclass, replace

import gemmi
import numpy as np
import pytest
from orix import io
from orix.plot import IPFColorKeyTSL
from orix.quaternion import Orientation
from scipy.spatial.transform import Rotation

from indexsvc.crystal import Phase
from indexsvc_client import compare_with, export_result, read_map, to_crystal_map
from tests.client.edited_results import PHASES, subset, with_phases
from tests.client.vendor_scans import export_into_map
from tests.mtex_oracle import read_with_mtex

pytestmark = pytest.mark.filterwarnings("ignore:Setting space group to 'None'")  # orix, of most .ctf files

GROUPS_BY_CELL = {
    (5, 6, 7, 81, 104, 97): "P1 P-1",
    (5, 6, 7, 90, 106, 90): "P121 P1m1 P12/m1 C12/c1 P121/n1",
    (5, 6, 7, 90, 90, 106): "P112 P11m P112/m",
    (5, 6, 7, 106, 90, 90): "P211 Pm11 P2/m11",
    (5, 6, 7, 90, 90, 90): "P222 Pmm2 Pm2m P2mm Pmmm Pbnm",
    (5, 5, 7, 90, 90, 90): "P4 P-4 P4/m P422 P4mm P-42m P-4m2 P4/mmm",
    (5, 5, 7, 90, 90, 120): "P3 P-3 P321 P312 P3m1 P31m P-3m1 P-31m R-3c:H P6 P-6 P6/m P622 P6mm P-6m2 P-62m P6/mmm",
    (5, 5, 5, 55, 55, 55): "R3:R R-3:R R32:R R3m:R R-3m:R",
    (5, 5, 5, 90, 90, 90): "P23 Pm-3 P432 F-43m Fm-3m",
}
CRYSTALS = {group: Phase("x", group, cell) for cell, groups in GROUPS_BY_CELL.items() for group in groups.split()} | {
    "P12/m1 without a cell": Phase("x", "P12/m1"),
    "P112/m without a cell": Phase("x", "P112/m"),
    "P312 without a cell": Phase("x", "P312"),
    "R-3m:R without a cell": Phase("x", "R-3m:R"),
    "P6/mmm with a rounded cell": Phase("x", "P6/mmm", (5, 5.0002, 7, 90, 90, 120.001)),
    "P12/m1 with a rounded cell": Phase("x", "P12/m1", (5, 6, 7, 90.002, 106, 90)),
}
#: These run in the quick suite too.
QUICK = ("P12/m1", "P-31m", "R-3m:R")
EVERY_CRYSTAL = [pytest.param(name, marks=() if name in QUICK else pytest.mark.long) for name in CRYSTALS]

#: The exported a, b and c as rows, in terms of the original ones, as docs/exports.md gives them.
USUAL_AXES = dict.fromkeys(("P211", "Pm11", "P2/m11"), ((0, 0, 1), (1, 0, 0), (0, 1, 0))) | dict.fromkeys(
    ("R3:R", "R-3:R", "R32:R", "R3m:R", "R-3m:R"), ((1, -1, 0), (0, 1, -1), (1, 1, 1))
)
FILE_AXES = USUAL_AXES | dict.fromkeys(("P312", "P31m", "P-31m"), ((1, -1, 0), (1, 2, 0), (0, 0, 1)))
H5OINA_AXES = FILE_AXES | dict.fromkeys(("P112", "P11m", "P112/m"), ((0, 1, 0), (0, 0, 1), (1, 0, 0)))

#: From our sample frame to Oxford's; and to the map's, in which x runs along a row, y down and z into the sample.
TO_OXFORD = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
TO_MAP = np.array([[0, -1, 0], [-1, 0, 0], [0, 0, -1]])
TOLERANCE_DEG = 0.02


@dataclass
class Case:
    """A map of one phase: the equivalents of one orientation under the Laue class, and then unrelated orientations."""

    name: str

    def __post_init__(self):
        self.phase = CRYSTALS[self.name]
        self.basis = np.array(gemmi.UnitCell(*self.phase.cell).orth.mat.tolist())  # x along a, and z along c*
        group = gemmi.SpaceGroup(self.phase.space_group)
        fractional = np.array([operation.rot for operation in group.operations().sym_ops]) / gemmi.Op.DEN
        operations = self.basis @ fractional @ np.linalg.inv(self.basis)
        signs = np.sign(np.linalg.det(operations))
        self.rotations = Rotation.from_matrix(operations[signs > 0])
        self.laue_rotations = Rotation.from_matrix(operations * signs[:, None, None])
        unrelated = Rotation.from_quat(np.random.default_rng(0).normal(size=(88 - len(operations), 4)))
        self.to_sample = Rotation.concatenate([unrelated[-1] * self.laue_rotations, unrelated])

    def result(self, reference):
        euler_rad = self.to_sample.as_euler("ZXZ") % (2 * np.pi)
        return with_phases(subset(reference, slice(88)), [self.phase], phase=np.zeros(88, int), euler_rad=euler_rad)

    def misorientation_error_deg(self, found_deg, rotations):
        """The worst error in a reader's angles between the first point and each point."""
        differences = self.to_sample[0].inv() * self.to_sample
        true_rad = np.min([(differences * rotation).magnitude() for rotation in rotations], axis=0)
        return np.abs(found_deg - np.degrees(true_rad)).max()

    def axes_error_deg(self, found, new_axes, sample_frame=None):
        """The worst angle between a reader's a, b or c in the sample (points, xyz, abc) and the true one."""
        true = self.to_sample.as_matrix() @ self.basis @ np.transpose(new_axes.get(self.name.split()[0], np.eye(3)))
        if sample_frame is not None:
            true = sample_frame @ true
        np.testing.assert_allclose(np.linalg.norm(found, axis=1), np.linalg.norm(true, axis=1), rtol=1e-4)
        sines = np.linalg.norm(np.cross(found, true, axis=1), axis=1)
        return np.degrees(np.arctan2(sines, np.sum(found * true, axis=1))).max()


def orix_misorientation_deg(xmap):
    return xmap.orientations[0].angle_with_outer(xmap.orientations, degrees=True).ravel()


def orix_axes(xmap):
    phase = xmap.phases[xmap.phases.ids[0]]
    return np.stack([(~xmap.rotations * axis).data for axis in (phase.a_axis, phase.b_axis, phase.c_axis)], axis=-1)


def test_every_point_group_is_tried():
    assert len({phase.point_group for phase in CRYSTALS.values()}) == 32


@pytest.mark.parametrize("name", EVERY_CRYSTAL)
def test_a_crystal_map_has_the_true_symmetry_and_axes(reference, caplog, name):
    case = Case(name)
    xmap = to_crystal_map(case.result(reference))
    assert case.misorientation_error_deg(orix_misorientation_deg(xmap), case.rotations) < TOLERANCE_DEG
    assert case.axes_error_deg(orix_axes(xmap), USUAL_AXES) < TOLERANCE_DEG
    assert ("exported on the axes" in caplog.text) == (name.split()[0] in USUAL_AXES)
    is_whole = xmap.phases[0].point_group.size == len(case.phase.point_operations)
    assert is_whole != ("lacks only the inversion" in caplog.text)


@pytest.mark.long
@pytest.mark.parametrize("groups", GROUPS_BY_CELL.values())
def test_a_crystal_map_has_one_colour_for_a_grain_and_is_saved_whole_or_warned_of(reference, tmp_path, caplog, groups):
    for group in groups.split():
        caplog.clear()
        case = Case(group)
        xmap = to_crystal_map(case.result(reference))
        grain = Orientation(xmap.rotations.data[: len(case.laue_rotations)], xmap.phases[0].point_group)
        assert np.ptp(IPFColorKeyTSL(grain.symmetry).orientation2color(grain), axis=0).max() < 1e-3, group
        io.save(tmp_path / "m.h5", xmap, overwrite=True)
        if "cannot load this map again" in caplog.text:
            assert group in ("Pm2m", "P2mm", "P-4m2", "P31m", "P-62m")
            with pytest.raises(ValueError, match="valid point group"):
                io.load(tmp_path / "m.h5")
        else:
            found_deg = orix_misorientation_deg(io.load(tmp_path / "m.h5"))
            assert case.misorientation_error_deg(found_deg, case.rotations) < TOLERANCE_DEG, group


@pytest.mark.parametrize("name", EVERY_CRYSTAL)
def test_orix_reads_its_own_format_rightly(reference, tmp_path, caplog, name):
    case = Case(name)
    export_result(case.result(reference), tmp_path / "m.h5")
    xmap = io.load(tmp_path / "m.h5")
    loses_polarity = name.split()[0] in ("Pm2m", "P2mm", "P-4m2", "P31m", "P-62m")
    assert ("opposite polarities" in caplog.text) == loses_polarity
    rotations = case.laue_rotations if loses_polarity else case.rotations
    assert case.misorientation_error_deg(orix_misorientation_deg(xmap), rotations) < TOLERANCE_DEG
    assert case.axes_error_deg(orix_axes(xmap), USUAL_AXES) < TOLERANCE_DEG
    if not loses_polarity:
        is_whole = xmap.phases[0].point_group.size == len(case.phase.point_operations)
        assert is_whole != ("lacks only the inversion" in caplog.text)
    if "so it gets" not in caplog.text and case.phase.laue_class != "2/m" and "P312" not in name:
        assert xmap.phases[0].space_group.number == case.phase.space_group_number


@pytest.mark.parametrize("name", EVERY_CRYSTAL)
def test_orix_reads_an_ang_rightly(reference, tmp_path, caplog, name):
    case = Case(name)
    export_result(case.result(reference), tmp_path / "m.ang")
    xmap = io.load(tmp_path / "m.ang")
    assert case.misorientation_error_deg(orix_misorientation_deg(xmap), case.laue_rotations) < TOLERANCE_DEG
    assert case.axes_error_deg(orix_axes(xmap), FILE_AXES) < TOLERANCE_DEG
    assert ("exported on the axes" in caplog.text) == (name.split()[0] in FILE_AXES)
    loses_polarity = case.misorientation_error_deg(orix_misorientation_deg(xmap), case.rotations) > TOLERANCE_DEG
    assert ("opposite polarities" in caplog.text) == loses_polarity
    assert "orix" not in caplog.text


@pytest.mark.parametrize("name", EVERY_CRYSTAL)
def test_orix_reads_a_ctf_rightly_or_its_fault_is_warned_of(reference, tmp_path, caplog, name):
    case = Case(name)
    export_result(case.result(reference), tmp_path / "m.ctf")
    if "orix 0.15 cannot read" in caplog.text:
        with pytest.raises(ValueError, match="m3"):
            io.load(tmp_path / "m.ctf")
        return
    xmap = io.load(tmp_path / "m.ctf")
    wrong_symmetry = case.misorientation_error_deg(orix_misorientation_deg(xmap), case.laue_rotations) > TOLERANCE_DEG
    assert ("orix 0.15 misplaces the twofold axes" in caplog.text) == wrong_symmetry
    if not wrong_symmetry:
        error_deg = case.axes_error_deg(orix_axes(xmap), FILE_AXES, TO_OXFORD)
        assert ("orix 0.15 reads a .ctf with x along a" in caplog.text) == (error_deg > TOLERANCE_DEG)


@pytest.fixture(scope="module")
def mtex_maps(reference, made_once):
    """What MTEX reads from the exports of every crystal, by the crystal's name and the file's ending."""
    suffixes = "ang", "ctf", "oh5", "h5oina"
    files = {(name, suffix): f"{number}.{suffix}" for number, name in enumerate(CRYSTALS) for suffix in suffixes}

    def export_and_read(folder):
        folder.mkdir(exist_ok=True)
        for (name, _), file in files.items():
            export_into_map(Case(name).result(reference), folder / file)
        (folder / "read.json").write_text(json.dumps(read_with_mtex(folder / file for file in files.values())))

    maps = json.loads((made_once("mtex", export_and_read) / "read.json").read_text())
    return {key: maps[file] for key, file in files.items()}


@pytest.mark.long
@pytest.mark.parametrize("suffix", ["ang", "ctf", "oh5", "h5oina"])
@pytest.mark.parametrize("name", CRYSTALS)
def test_mtex_reads_rightly_or_its_fault_is_warned_of(reference, mtex_maps, tmp_path, caplog, name, suffix):
    case = Case(name)
    theirs = mtex_maps[name, suffix]
    export_into_map(case.result(reference), tmp_path / f"m.{suffix}")
    rotations = case.laue_rotations if "opposite polarities" in caplog.text else case.rotations
    assert case.misorientation_error_deg(theirs["misorientation_deg"], rotations) < TOLERANCE_DEG
    error_deg = case.axes_error_deg(np.array(theirs["axes"]), H5OINA_AXES if suffix == "h5oina" else FILE_AXES, TO_MAP)
    if suffix in ("ang", "oh5") and case.phase.laue_class == "2/m" and case.phase.lattice:
        assert error_deg == pytest.approx(106 - 90, abs=TOLERANCE_DEG)
        assert "by 16.0°. For MTEX, export a .ctf." in caplog.text
    else:
        assert error_deg < TOLERANCE_DEG
        assert "MTEX" not in caplog.text


@pytest.mark.long
def test_mtex_puts_each_phase_at_its_points(reference, tmp_path):
    """With points that are not indexed, with a last phase that has no points, and on both kinds of grid."""
    phases = [replace(phase, name=f"phase{number}") for number, phase in enumerate(PHASES)]
    staggered = subset(reference, (reference.row % 2 == 0) | (reference.col < 43))
    hexagonal = replace(staggered, run=staggered.run | {"scan": staggered.run["scan"] | {"hexagonal": True}})
    results = {}
    for grid_name, scan in (("square", reference), ("hexagonal", hexagonal)):
        for declared, present in ((1, 1), (2, 1), (4, 3), (4, 4)):
            phase = np.where(scan.indexed, np.arange(len(scan)) % (present + 1) - 1, -1)
            for suffix in ("ang", "ctf", "oh5", "h5oina") if scan is reference else ("ang", "ctf", "oh5"):
                name = f"{grid_name}-{present}-of-{declared}.{suffix}"
                results[name] = with_phases(scan, phases[:declared], phase=phase)
                export_into_map(results[name], tmp_path / name)
    for name, theirs in read_with_mtex(tmp_path / name for name in results).items():
        result = results[name]
        assert theirs["names"] == [f"phase{number}" if number >= 0 else None for number in result.phase], name
        positions = np.transpose(result.grid.with_step(0.5).coordinates())
        np.testing.assert_allclose(theirs["positions"], positions, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("route", ["ang", "crystal map"])
def test_only_the_points_of_a_phase_with_new_axes_are_rotated(reference, tmp_path, route):
    case = Case("R-3m:R")
    phase = np.arange(88) % 3 - 1
    result = with_phases(case.result(reference), [PHASES[0], case.phase], phase=phase)
    before = result.euler_rad.copy()
    export_result(result, tmp_path / "m.ang")
    xmap = io.load(tmp_path / "m.ang") if route == "ang" else to_crystal_map(result)
    found = Rotation.from_euler("ZXZ", xmap.rotations.to_euler())
    assert np.degrees((found.inv() * case.to_sample).magnitude()[phase == 0]).max() < TOLERANCE_DEG
    threefold_axis = case.basis.sum(axis=1) / np.linalg.norm(case.basis.sum(axis=1))
    true_axes = case.to_sample.apply(threefold_axis)
    np.testing.assert_allclose(found.apply([0, 0, 1])[phase == 1], true_axes[phase == 1], atol=1e-4)
    np.testing.assert_array_equal(result.euler_rad, before)


@pytest.mark.parametrize("name", ["P312", "R-3m:R", "P2/m11", "P112/m"])
@pytest.mark.parametrize("suffix", ["ang", "ctf", "oh5", "h5oina"])
def test_the_note_in_the_header_leads_back_to_the_original_axes(reference, tmp_path, name, suffix):
    result = with_phases(Case(name).result(reference), [PHASES[0], CRYSTALS[name]], phase=np.arange(88) % 2)
    path = tmp_path / f"m.{suffix}"
    export_into_map(result, path)
    again = compare_with(result, read_map(path))
    assert again.reference_misorientation_deg.max() < TOLERANCE_DEG
