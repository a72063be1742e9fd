import json
import struct

import gemmi
import numpy as np
import pytest
from scipy.special import sph_harm_y

from indexsvc.errors import FormatError
from indexsvc.forward import Detector, Projector, load_master, simulate_patterns
from indexsvc.forward.io.harmonics import synthesise
from indexsvc.forward.lambert import sphere_directions
from indexsvc.forward.symmetry_check import symmetry_correlation
from tests.forward.master_files import write_sht
from tests.oracles import correlations, random_orientations, shared, unit_rows
from tools.fuzz import faults

SHT_NAMES = "austenite ferrite forsterite gallium-arsenide nickel quartz sigma silicon titanium-alpha"


def along(master, directions):
    return Projector(master, directions)(np.eye(4)[:1])[0]


def harmonic_sum(coefficients, directions):
    polar, azimuth = np.arccos(directions[..., 2]), np.arctan2(directions[..., 1], directions[..., 0])
    terms = (
        (2 if m else 1) * coefficients[m, n] * sph_harm_y(n, m, polar, azimuth) for m, n in np.argwhere(coefficients)
    )
    return sum(terms).real


def test_synthesis_matches_scipy():
    coefficients = np.triu(np.random.default_rng(0).normal(size=(9, 9, 2)) @ [1, 1j])
    np.testing.assert_allclose(
        synthesise(coefficients, 21), harmonic_sum(coefficients, sphere_directions(21)), atol=1e-7
    )


def test_a_sht_file_without_the_librarys_fault_is_left_as_it_is(tmp_path):
    # Sharp bands on the planes {101}: by the addition theorem, each is a sum over the harmonics at its normal.
    order, degree = np.indices((96, 96))
    profile = np.where(degree % 2, 0, (-1.0) ** (degree // 2) * np.exp(-((degree / 60) ** 2)) / np.sqrt(degree + 1))
    coefficients = np.triu(
        profile * sum(np.conj(sph_harm_y(degree, order, np.pi / 4, azimuth)) for azimuth in (0, np.pi / 2))
    )
    master = load_master(write_sht(tmp_path / "m.sht", coefficients))
    assert (master.phase.name, master.voltage_kv) == ("test", 20) and master.hemispheres.min() >= 0
    assert (
        np.corrcoef(master.hemispheres.ravel(), synthesise(coefficients, master.hemispheres.shape[1]).ravel())[0, 1]
        > 0.9999
    )
    assert list(faults(write_sht(tmp_path / "m.sht", coefficients[:4, :4] + 0.1), range(200))) == []
    (tmp_path / "m.sht").write_bytes((tmp_path / "m.sht").read_bytes()[:-9] + bytes(9))
    with pytest.raises(FormatError, match="checksum"):
        load_master(tmp_path / "m.sht")


def test_the_librarys_nickel_matches_emsofts(master):
    detector, orientations = Detector((60, 60), (0.5, 0.3, 0.5)), random_orientations(8)
    ours, theirs = (
        simulate_patterns(m, detector, orientations) for m in (load_master(shared("masters/nickel.sht")), master)
    )
    assert correlations(ours, theirs).min() > 0.9


def kinematical(path, phase, directions):
    """Bands from the structure factors of the atoms that the file lists: the truth about its axes and signs."""
    content = path.read_bytes()
    crystal = 48 + sum(-(-length // 8) * 8 for length in struct.unpack_from("<2h", content, 36))
    planes = np.array([hkl for hkl in np.ndindex(19, 19, 19) if hkl > (9, 9, 9)]) - 9
    planes = planes[np.linalg.norm(planes @ np.linalg.inv(phase.basis), axis=1) < 1.05]
    vectors = planes @ np.linalg.inv(phase.basis)
    squares, factors = (vectors**2).sum(axis=1), 0
    for atom in range(struct.unpack_from("<h", content, crystal + 60)[0]):
        *site, occupancy, element = struct.unpack_from("<4f12xb", content, crystal + 72 + 32 * atom)
        operations = gemmi.SpaceGroup(phase.space_group).operations()
        sites = np.unique(np.round([op.apply_to_xyz([x / 24 for x in site]) for op in operations], 4) % 1, axis=0)
        strength = occupancy * np.array([gemmi.Element(element).c4322.calculate_sf(square / 4) for square in squares])
        factors = factors + strength * np.exp(2j * np.pi * planes @ sites.T).sum(axis=1)
    return (np.abs(directions @ vectors.T) < 0.0859 * squares / 2) @ np.abs(factors) ** 2


@pytest.mark.parametrize("name", SHT_NAMES.split())
@pytest.mark.long
def test_every_library_master_has_its_symmetry_and_the_right_axes(name):
    path, directions = shared(f"masters/{name}.sht"), unit_rows(np.random.default_rng(0).normal(size=(8000, 3)))
    master = load_master(path)
    assert symmetry_correlation(master) > 0.95
    bands = kinematical(path, master.phase, directions)
    ours, *rotated = (
        np.corrcoef(bands, along(master, d))[0, 1]
        for d in (directions, directions * [-1, -1, 1], directions[:, [1, 0, 2]])
    )
    assert ours > 0.45 and ours > max(rotated) - 0.01


@pytest.mark.parametrize(("name", "point_group"), [("nickel", 32), ("quartz", 18), ("titanium-alpha", 27)])
@pytest.mark.long
def test_ebsdsim_files_read_as_in_ebsdsim(tmp_path, name, point_group):
    import ebsdsim

    source, half = load_master(shared(f"masters/{name}.sht")), 100
    normals = {
        32: [[0, 1, 0], [1, -1, 0], [-1, 0, 1]],
        18: [[0, 0, 1], [0, 1, 0], [0.866025, 0.5, 0]],
        27: [[0, 0, 1], [0, 1, 0], [0.5, -0.866025, 0]],
    }[point_group]
    north = sphere_directions(2 * half + 1)[0]
    row, col = np.nonzero((north @ unit_rows(normals).T).min(axis=2) > -3 / half)
    a, b, c, alpha, beta, gamma = source.phase.lattice
    cell = {"a_angstrom": a, "b_angstrom": b, "c_angstrom": c, "alpha_deg": alpha, "beta_deg": beta, "gamma_deg": gamma}
    meta = {"halfw": half, "grid_size": 2 * half + 1, "needs_southern_hemisphere": True, "voltage_kv": 20}
    meta["cell"] = cell | {"space_group": source.phase.space_group_number}
    np.savez_compressed(
        tmp_path / "m.npz",
        fundamental_sector=along(source, north[row, col])[None, None],
        fundamental_kij=np.column_stack([col - half, row - half, np.ones_like(row)]),
        fundamental_khat=north[row, col],
        pg_operators=source.phase.point_operations,
        fs_normals=unit_rows(normals),
        bin_voltages_kv=[20],
        bin_weights=[1],
        meta_json=np.frombuffer(json.dumps(meta).encode(), np.uint8),
    )
    ours = load_master(tmp_path / "m.npz")
    assert correlations(ours.hemispheres, ebsdsim.load_master_pattern(tmp_path / "m.npz").data[0, 0]).min() > 0.97
    assert correlations(ours.hemispheres, along(source, sphere_directions(2 * half + 1)).reshape(2, -1)).min() > 0.9
    assert list(faults(tmp_path / "m.npz", range(30))) == []
