"""The voltage and the second crystal in each export."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from orix import io

from indexsvc_client import export_result, read_map, to_crystal_map
from tests.client.vendor_scans import export_into_map
from tests.oracles import orix_error_deg


@pytest.fixture
def overlapping(reference):
    has_second = np.arange(len(reference)) % 3 == 0
    euler_rad = np.random.default_rng(0).uniform(0.1, 3, (len(reference), 3))
    return replace(
        reference,
        second_phase=np.where(has_second, 0, -1).astype(np.int32),
        second_euler_rad=np.where(has_second[:, None], euler_rad, np.nan),
        second_fraction=np.float32(0.3) * has_second,
    )


def test_a_ctf_has_the_voltage_and_says_what_it_has_no_room_for(overlapping, tmp_path, caplog):
    export_result(overlapping, tmp_path / "m.ctf")
    assert read_map(tmp_path / "m.ctf").voltage_kv == 20 and "no room for the second crystal" in caplog.text


def test_orix_gets_the_second_crystal(overlapping, tmp_path):
    export_result(overlapping, tmp_path / "m.h5")
    for crystal_map in (io.load(tmp_path / "m.h5"), to_crystal_map(overlapping)):
        angles = np.column_stack([crystal_map.prop[f"second_{name}"] for name in ("phi1", "Phi", "phi2")])
        np.testing.assert_allclose(angles, overlapping.second_euler_rad)


@pytest.mark.parametrize(("suffix", "offset_rad"), [(".h5oina", -np.pi / 2), (".oh5", 0)])
def test_a_copy_has_the_second_crystal_in_its_vendors_frame(overlapping, tmp_path, suffix, offset_rad):
    export_into_map(overlapping, tmp_path / f"m{suffix}")
    with h5py.File(tmp_path / f"m{suffix}") as file:
        names = "Phase", "Fraction", "Phi1", "Phi", "Phi2"
        phase, fraction, *angles = (file[f"1/EBSD/Data/indexsvc Second {name}"][()] for name in names)
    assert (phase == overlapping.second_phase + 1).all() and (fraction == overlapping.second_fraction).all()
    expected = overlapping.second_euler_rad + np.array([offset_rad, 0, 0])
    assert orix_error_deg(np.transpose(angles)[::3], expected[::3], "C1").max() < 0.01
