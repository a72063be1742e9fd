"""`.ang`, `.ctf`, grains and the CrystalMap, against orix."""

import csv
import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from orix import io
from orix.quaternion import Orientation, Rotation, symmetry

from indexsvc.crystal import Phase, euler_from_quaternions, misorientation_deg
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.errors import FormatError, InputError
from indexsvc_client import MapGrid, compare_with, export_result, read_map, save_result, to_crystal_map
from indexsvc_client.analysis.coordinates import grid_from_coordinates
from indexsvc_client.analysis.grains import segment_grains
from indexsvc_client.maps import OrientationMap
from tests.helpers import refused, run
from tests.oracles import orix_error_deg, random_orientations, shared
from tests.vendor_files import ang_text

PHASES = [
    Phase("nickel", "Fm-3m", (3.52, 3.52, 3.52, 90, 90, 90)),
    Phase("α-Ti\n# GRID: x", "P63/mmc", (2.95, 2.95, 4.69, 90, 90, 120)),
    Phase("=quartz", "P3121", (4.91, 4.91, 5.41, 90, 90, 120)),
    Phase("olivine", "Pnma", (10.2, 6, 4.8, 90, 90, 90)),
]


def with_phases(result, phases, **changes):
    dictionary = result.run["dictionary"] | {"phases": [asdict(phase) | {"entries": 1} for phase in phases]}
    return replace(result, run=result.run | {"dictionary": dictionary}, **changes)


def subset(result, kept):
    return replace(result, examples=None, **{name: values[kept] for name, values in result.arrays.items()})


@pytest.fixture(scope="module")
def mixed(reference):
    """Four phases with unrelated orientations, points that are not indexed, and a hole."""
    phase = np.arange(len(reference)) % 5 - 1
    euler = np.where(phase[:, None] >= 0, euler_from_quaternions(random_orientations(len(reference))), np.nan)
    return subset(with_phases(reference, PHASES, phase=phase, euler_rad=euler), np.arange(len(reference)) != 101)


@pytest.mark.parametrize("suffix", ["ang", "ctf"])
def test_orix_reads_the_same_orientations_in_each_frame(mixed, tmp_path, suffix):
    export_result(mixed, tmp_path / f"m.{suffix}", 0.25)
    theirs = io.load(tmp_path / f"m.{suffix}")
    assert (theirs.shape, theirs.dx, theirs.phase_id[101]) == ((36, 44), 0.25, -1)
    assert [name.replace("_", " ") for name in theirs.phases_in_data.names[1:]] == [
        "nickel",
        "alpha-Ti GRID x",
        "quartz",
        "olivine",
    ]
    assert [theirs.phases[n].point_group.laue.name for n in range(1, 5)] == ["m-3m", "6/mmm", "-3m", "mmm"]
    np.testing.assert_array_equal(np.delete(theirs.phase_id, 101), np.where(mixed.indexed, mixed.phase + 1, -1))
    euler = np.delete(theirs.rotations.to_euler(), 101, axis=0)
    if suffix == "ctf":
        euler += np.radians(np.where(np.isin(mixed.phase, (1, 2))[:, None], [90, 0, -30], [90, 0, 0]))
    assert orix_error_deg(euler[mixed.indexed], mixed.euler_rad[mixed.indexed], "C1").max() < 0.01
    again = compare_with(mixed, read_map(tmp_path / f"m.{suffix}"))
    assert again.reference_misorientation_deg[mixed.indexed].max() < 0.01 and again.warnings == ()


@pytest.mark.parametrize(("group", "unusual"), [("R-3m:R", True), ("P2/m11", True), ("R-3m:H", False), ("P2/m", False)])
def test_axes_that_a_map_cannot_state_are_warned_of(reference, tmp_path, caplog, group, unusual):
    export_result(with_phases(subset(reference, slice(88)), [Phase("x", group)]), tmp_path / "m.ang")
    assert ("symmetry axis" in caplog.text) == unusual


@pytest.mark.parametrize("group", ["P-1", "P2/m", "P112/m", "P4/m", "P4/mmm", "P-3", "P6/m", "Pm-3", "F-43m"])
@pytest.mark.parametrize("suffix", ["ang", "ctf"])
def test_every_laue_class_reaches_orix(reference, tmp_path, group, suffix):
    if (group, suffix) == ("Pm-3", "ctf"):
        pytest.skip("orix 0.15 cannot read any .ctf of Laue class 10")
    export_result(with_phases(subset(reference, slice(88)), [Phase("x", group)]), tmp_path / f"m.{suffix}")
    theirs = io.load(tmp_path / f"m.{suffix}").phases[1].point_group.laue
    assert theirs.size == 2 * len(Phase("x", group).laue_symmetry)


def test_a_hexagonal_grid_keeps_its_shape(reference, tmp_path):
    result = subset(reference, (reference.row % 2 == 0) | (reference.col < 43))
    result = replace(result, run=result.run | {"scan": result.run["scan"] | {"hexagonal": True}})
    for name in ("m.ang", "m.ctf"):
        export_result(result, tmp_path / name, 0.2)
        grid = read_map(tmp_path / name).grid
        assert grid.hexagonal and grid.step_um == pytest.approx((0.2, 0.173205))
        np.testing.assert_array_equal([grid.row, grid.col], [result.row, result.col])
    assert "# NCOLS_ODD: 44\n# NCOLS_EVEN: 43\n" in (tmp_path / "m.ang").read_text()


def test_crystal_map(mixed):
    xmap = to_crystal_map(mixed)
    assert (xmap.size, xmap.shape, xmap.phases[2].space_group.number) == (len(mixed), (36, 44), 152)
    np.testing.assert_array_equal(xmap.phase_id, mixed.phase)
    np.testing.assert_array_equal(xmap.prop["score"], mixed.score)
    assert orix_error_deg(xmap.rotations.to_euler()[mixed.indexed], mixed.euler_rad[mixed.indexed], "C1").max() < 0.01


@pytest.mark.parametrize(
    ("name", "shape", "points", "hexagonal"),
    [
        ("Test_1.ang", (4, 40), 160, False),
        ("Test_US_1.ctf", (5, 40), 200, False),
        ("Test_European_1.ctf", (5, 40), 200, False),
        ("copper-hex.ang", (231, 104), 23909, True),
        ("sdss_ferrite_austenite.ang", (100, 117), 11700, False),
    ],
)
def test_every_public_map_reads(name, shape, points, hexagonal):
    path = shared(f"maps/{name}")
    summary, ours = json.loads(run("info", path, "--json").stdout), read_map(path)
    assert (tuple(summary["map_shape"]), summary["points"], summary["hexagonal"]) == (shape, points, hexagonal)
    theirs = io.load(shared(f"maps/{name.replace('European', 'US')}"))
    known = ours.phase >= 0
    assert orix_error_deg(ours.euler_rad[known], theirs.rotations.to_euler()[known], "C1").max(initial=0) < 1e-3
    assert (theirs.phase_id[known] >= 0).all() and known.sum() == np.count_nonzero(
        theirs.is_indexed & (np.abs(ours.euler_rad) < 7).all(axis=1)
    )


@pytest.mark.parametrize("suffix", ["ang", "ctf"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
        lambda text: text.replace(".", ",").replace("nickel", "níquel").encode("cp1252"),
        lambda text: text.upper().encode(),
        lambda text: ("\n" + text.lower().replace("\n", " \n\n")).encode(),
    ],
)
def test_maps_as_people_save_them(mixed, tmp_path, suffix, resave):
    export_result(subset(mixed, slice(88)), path := tmp_path / f"m.{suffix}", 0.25)
    expected = read_map(path)
    (tmp_path / "other").write_bytes(resave(path.read_text()))
    found = read_map(tmp_path / "other")
    np.testing.assert_array_equal(found.euler_rad, expected.euler_rad)
    np.testing.assert_array_equal(found.phase, expected.phase)
    assert (found.grid.step_um, found.geometry) == ((0.25, 0.25), expected.geometry)


def test_unreadable_maps_name_their_cause(mixed, tmp_path):
    export_result(mixed, tmp_path / "m.ang")
    lines = (tmp_path / "m.ang").read_text().splitlines(keepends=True)
    for text, cause in (
        ("".join(lines[:-50]), "truncated: it has 1,534 points"),
        ("".join(lines)[:-30], f"Line {len(lines)} .* has 6 columns"),
        ("".join([*lines, "total;3\n"]), "'total;3' where a number belongs"),
        ("".join([*lines, lines[-1]]), "Two points"),
        (ang_text([0, 1], [0, 0], [[100, 40, 30]] * 2), "radians"),
        (ang_text([0, 1, 2.4], [0, 0, 0], np.ones((3, 3))), "regular grid"),
    ):
        (tmp_path / "bad.ang").write_text(text, encoding="utf-8")
        with pytest.raises(FormatError, match=cause):
            read_map(tmp_path / "bad.ang")


@pytest.mark.parametrize("seed", range(20))
def test_grids_are_found_from_rounded_shuffled_coordinates_with_holes(seed):
    rng = np.random.default_rng(seed)
    full = replace(MapGrid.full((9, 700)), hexagonal=seed % 2 == 1).with_step(rng.uniform(0.01, 3))
    kept = np.append(0, rng.permutation(np.arange(1, len(full)))[:5000])
    x, y = (np.round(values[kept] - 17.3, 4).astype(np.float32) for values in full.coordinates())
    found = grid_from_coordinates(x, y)
    assert found.hexagonal == full.hexagonal and found.step_um == pytest.approx(full.step_um, rel=2e-3)
    np.testing.assert_array_equal([found.row, found.col], [full.row[kept], full.col[kept]])


def test_grains_match_the_planted_ones(reference, polycrystal):
    large = np.flatnonzero(reference.grains.points > 5)
    assert len(large) == 7 and reference.grains.points.sum() == reference.indexed.sum()
    for grain in large:
        members = reference.grain_id == grain
        assert np.bincount(polycrystal.grain[members]).max() > 0.95 * members.sum()
        theirs = Orientation(reference.orientations[members], symmetry.Oh)
        angles = theirs.angle_with(Orientation.from_euler(reference.grains.euler_rad[grain], symmetry.Oh), degrees=True)
        assert reference.grains.spread_deg[grain] == pytest.approx(angles.mean(), abs=0.01) and angles.mean() < 0.4


def test_grains_across_a_zone_face_phases_corners_and_small_ones():
    grid, cubic = MapGrid.full((4, 6)), PHASES[0]
    turns = np.radians(np.column_stack([0 * grid.col, 0 * grid.col, 42.5 + grid.col]))  # crosses the face at 45°
    operations = cubic.symmetry[np.random.default_rng(0).integers(24, size=24)]
    euler, phase = euler_from_quaternions(multiply(operations, quaternions_from_vectors(turns))), np.zeros(24, int)
    phase[[0, 7]], phase[[5, 11]] = 1, -1
    ids, grains = segment_grains(euler, phase, [cubic, cubic], grid.neighbours())
    assert ids[:12].tolist() == [0, 1, 1, 1, 1, -1, 1, 2, 1, 1, 1, -1] and grains.points.tolist() == [1, 20, 1]
    ids, grains = segment_grains(euler, 0 * phase, [cubic], grid.neighbours())
    assert orix_error_deg(grains.euler_rad, np.radians([[45, 0, 0]]))[0] < 1e-3 and grains.spread_deg[
        0
    ] == pytest.approx(1.5)
    assert len(segment_grains(euler, 0 * phase, [cubic], grid.neighbours(), angle=0.5)[1]) == 6
    assert segment_grains(euler, phase, [cubic, cubic], grid.neighbours(), least_points=2)[0][[0, 1, 7]].tolist() == [
        -1,
        0,
        -1,
    ]


def test_export_on_the_command_line(reference, tmp_path):
    save_result(with_phases(reference, [replace(PHASES[0], name='=HYPERLINK("x"),\n')]), tmp_path / "r.h5")
    run("export", tmp_path / "r.h5", "--out", tmp_path / "g.csv", "--step", 2)
    with (tmp_path / "g.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(reference.grains) and rows[0]["phase_name"] == '\'=HYPERLINK("x"),\n'
    assert float(rows[0]["area_um2"]) == 4 * reference.grains.points[0]
    for _ in range(2):
        assert "--step" in run("export", tmp_path / "r.h5", "--out", tmp_path / "m.ang").stderr
    (tmp_path / "vendor.ang").write_text(ang_text([0], [0], [[1, 1, 1]]), encoding="utf-8")
    assert "--force" in refused("export", tmp_path / "r.h5", "--out", tmp_path / "vendor.ang")
    assert ".ang, .ctf and .csv" in refused("export", tmp_path / "r.h5", "--out", tmp_path / "m.osc")


@pytest.mark.parametrize(
    ("number", "change", "words"),
    [
        (0, lambda euler: euler + np.radians([90, 0, 0]), "90.0° about the sample normal;"),
        (1, lambda euler: euler + np.radians([0, 0, 30]), "offset of 30° about the crystal's c axis"),
        (1, lambda euler: euler + np.radians([-90, 0, 30]), "90.0° about the sample normal and 30° about"),
        (
            0,
            lambda euler: (Rotation.from_euler(euler) * Rotation.from_axes_angles([0, 1, 0], 0.04)).to_euler(),
            "2.3° about the tilt axis",
        ),
        (0, lambda euler: euler[::-1], "no constant offset"),
    ],
)
def test_a_constant_offset_is_pointed_out(reference, number, change, words):
    phase, ours = PHASES[number], random_orientations(len(reference))
    result = with_phases(reference, [phase], phase=np.zeros(len(ours), int), euler_rad=euler_from_quaternions(ours))
    rng = np.random.default_rng(0)
    blurred = multiply(ours, quaternions_from_vectors(rng.normal(0, 0.002, (len(ours), 3))))
    theirs = change(
        euler_from_quaternions(multiply(phase.symmetry[rng.integers(len(phase.symmetry), size=len(ours))], blurred))
    )
    theirs[::10] = 1  # some that are simply wrong
    compared = compare_with(result, OrientationMap("v.ang", "edax", result.grid, result.phase + 1, theirs))
    assert words in compared.warnings[0]
    expected = misorientation_deg(ours, Rotation.from_euler(theirs).data, phase.symmetry)
    np.testing.assert_allclose(compared.reference_misorientation_deg, expected, atol=1e-3)
    with pytest.raises(InputError, match="2×3 square map, but the scan is a 36×44"):
        compare_with(result, OrientationMap("v.ang", "edax", MapGrid.full((2, 3)), np.ones(6), np.ones((6, 3))))
