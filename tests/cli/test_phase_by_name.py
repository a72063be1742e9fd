"""The README's command, `index SCAN --phase Ni`, on vendors' files. kikuchipy projects their patterns."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from indexsvc.crystal import load_structure
from indexsvc.forward import Detector, circular_mask, load_master
from indexsvc.forward.dynamical import MasterSettings, cached_master
from indexsvc_client import (
    CancelledError,
    Job,
    Run,
    ScanOptions,
    SearchOptions,
    Settings,
    embed_phases,
    index_scan,
    load_result,
)
from tests.client.ring_scans import errors, frames
from tests.helpers import assert_same_result, refused, run
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN, random_orientations, shared
from tests.vendor_files import hdf5_map, under, write_hdf5

DETECTOR = Detector((48, 48), (0.47, 0.25, 0.6))
MAP = 4, 6
TRUTH = random_orientations(24, 4)
LAYOUTS = {
    "oxford": ("Processed Patterns", "Beam Voltage", "Tilt Angle", {"Format Version": [b"7.0"], "Index": [b"1"]}),
    "bruker": ("RawPatterns", "KV", "SampleTilt", {"Manufacturer": [b"Bruker Nano"]}),
}


def vendor_file(path, patterns, kv, detector=DETECTOR, vendor="oxford"):
    """A vendor's HDF5 scan, in which the vendor has indexed nothing."""
    patterns_name, voltage_name, tilt_name, marks = LAYOUTS[vendor]
    datasets = hdf5_map(vendor, np.zeros((24, 3)), MAP, detector.shape, detector.pc)
    tilt = np.radians(detector.sample_tilt_deg) if vendor == "oxford" else detector.sample_tilt_deg
    datasets |= under("1/EBSD/Header", {voltage_name: kv, tilt_name: tilt})
    datasets |= under("1/EBSD/Data", {patterns_name: patterns, "Phase": np.zeros(24, "i4")})
    return write_hdf5(path, datasets | marks)


@pytest.fixture(scope="module")
def nickel_30kv():
    return load_master(cached_master(load_structure("Ni"), MasterSettings(voltage_kv=30)))


@pytest.fixture
def simulations(monkeypatch, master):
    """The voltage and the tilt of each simulation that is asked for. A master pattern of 20 kV stands in for them."""
    asked = []

    def simulate(structure, settings, *rest):
        asked.append((settings.voltage_kv, settings.sample_tilt_deg))
        return master

    monkeypatch.setattr("indexsvc_client.matching.phases.load_cached_master", simulate)
    return asked


def test_the_command_and_python_simulate_at_the_files_voltage_and_agree(nickel_30kv, tmp_path):
    scan = vendor_file(tmp_path / "scan.h5oina", frames(nickel_30kv, DETECTOR, TRUTH), 30)
    said = run("index", scan, "--phase", "Ni", "--out", tmp_path / "result.h5")
    assert "The scan states 30 kV" in said.stderr and re.search("Voltage +30 kV", said.stdout)
    info = json.loads(run("info", tmp_path / "result.h5", "--json").stdout)
    assert (info["kv"], info["findings"], info["indexed"]) == (30, [], 24)
    result = load_result(tmp_path / "result.h5")
    assert errors(result, TRUTH).max() < 0.3 and (tmp_path / "result_ipf.png").exists()

    assert_same_result(Run(Job(scan, "Ni")).execute(), result)
    with embed_phases("Ni") as searcher:  # Settings of one's own leave refinement on.
        assert_same_result(index_scan(scan, searcher, Settings(search=SearchOptions(k=40))), result)


def test_transmission_runs_with_the_master_pattern_for_reflection_and_says_so(nickel_30kv, tmp_path):
    detector = Detector((48, 48), (0.5, -0.1, 0.6), sample_tilt_deg=-20)
    scan = vendor_file(
        tmp_path / "scan.h5oina", frames(nickel_30kv, detector, TRUTH), 30, replace(detector, sample_tilt_deg=70)
    )
    run("index", scan, "--phase", "Ni", "--sample-tilt", -20, "--out", tmp_path / "r.h5", "--no-pictures")
    result = load_result(tmp_path / "r.h5")
    assert [found.code for found in result.findings] == ["master_for_reflection"]
    assert errors(result, TRUTH).max() < 0.5


@pytest.mark.parametrize(
    ("vendor", "kv", "command", "expected"),
    [
        ("oxford", 15, ("index", "--out", "r.h5", "--no-pictures"), (15, 60)),
        ("bruker", 25, ("index", "--out", "r.h5", "--no-pictures", "--follow", "--idle-timeout", 0.2), (25, 60)),
        ("bruker", 25, ("index", "--out", "r.h5", "--no-pictures", "--kv", 12, "--sample-tilt", 65), (12, 65)),
        ("oxford", 200, ("index", "--out", "r.h5", "--no-pictures"), (20, 60)),  # It cannot be simulated.
        ("oxford", 15, ("identify",), (15, 60)),
        pytest.param(
            "oxford", 15, ("compare", "--effort", 1, "--nlist", 16, "--nprobe", 2), (15, 60), marks=pytest.mark.long
        ),
    ],
)
def test_every_command_asks_for_the_scans_voltage_and_tilt(
    master, simulations, tmp_path, monkeypatch, vendor, kv, command, expected
):
    monkeypatch.chdir(tmp_path)
    detector = replace(DETECTOR, sample_tilt_deg=60)
    scan = vendor_file(tmp_path / "scan.h5", frames(master, detector, TRUTH), kv, detector, vendor)
    said = run(command[0], scan, "--phase", "Ni", *command[1:])
    assert simulations == [expected]
    assert f"and the scan was taken at {kv} kV" in said.stderr  # The stand-in is for 20 kV.


def test_each_scan_of_a_series_has_its_own_voltage(master, simulations, tmp_path):
    patterns = frames(master, DETECTOR, TRUTH)
    scans = [vendor_file(tmp_path / f"{n}.h5oina", patterns, kv) for n, kv in enumerate((15, 30, 15))]
    run("index", *scans, "--phase", "Ni", "--out", tmp_path / "series", "--no-pictures")
    assert simulations == [(15, 70), (30, 70)]


@pytest.mark.parametrize(("kv", "expected"), [(15, [(15, 70)]), (None, [])])
def test_a_live_run_simulates_ahead_of_its_scan_only_if_the_voltage_is_given(simulations, tmp_path, kv, expected):
    with embed_phases("Ni", kv=kv, grid=24) as searcher, pytest.raises(CancelledError):
        waiting = Run(Job(tmp_path / "absent.h5", follow=True), searcher, on_event=lambda event: waiting.cancel())
        waiting.execute()
    assert simulations == expected


def test_a_damaged_scan_is_reported_before_anything_is_simulated(simulations, tmp_path):
    (tmp_path / "scan.h5oina").write_bytes(NICKEL_SCAN.read_bytes()[:5000])
    assert "scan.h5oina" in refused("index", tmp_path / "scan.h5oina", "--phase", "Ni", "--out", tmp_path / "r.h5")
    assert simulations == [] and [path.name for path in tmp_path.iterdir()] == ["scan.h5oina"]


@pytest.mark.parametrize(
    ("flags", "job"),
    [
        ((), {}),
        (
            ("--kv", 15, "--mask", "circle", "--background", "none", "-k", 20, "--no-refine", "--step", 2, "--resume"),
            {
                "kv": 15,
                "mask": "circle",
                "background": "none",
                "settings": Settings(search=SearchOptions(k=20), refine=False),
                "options": ScanOptions(step_um=2),
                "resume": True,
            },
        ),
    ],
)
def test_the_command_makes_the_job_that_python_does(monkeypatch, tmp_path, flags, job):
    class SeenError(Exception):
        pass

    def stop(self):
        raise SeenError(self.job)

    monkeypatch.setattr(Run, "execute", stop)
    with pytest.raises(SeenError) as seen:
        run("index", NICKEL_SCAN, "--phase", "Ni", "--out", tmp_path / "r.h5", *flags)
    assert seen.value.args[0] == Job(str(NICKEL_SCAN), "Ni", out=tmp_path / "r.h5", **job)


def test_a_mask_keeps_a_flaw_of_the_screen_out(master, tmp_path):
    patterns = frames(master, DETECTOR, TRUTH)
    patterns[:, :, 24:] = patterns[::-1, :, 24:]  # The right half of the screen shows another grain.
    scan = vendor_file(tmp_path / "scan.h5oina", patterns, 20)
    drawn = np.zeros((96, 96), np.uint8)
    drawn[:, :48] = 255
    Image.fromarray(drawn).save(tmp_path / "mask.png")
    command = (
        "index",
        scan,
        "--phase",
        NICKEL_MASTER,
        "--geometry",
        "given",
        "--out",
        tmp_path / "r.h5",
        "--no-pictures",
    )
    wrong = {}
    for mask, pixels in (
        ("none", 48 * 48),
        ("circle", circular_mask((48, 48)).sum()),
        (tmp_path / "mask.png", 48 * 24),
    ):
        run(*command, "--mask", mask)
        result = load_result(tmp_path / "r.h5")
        assert result.sources.detector_mask.sum() == pixels
        wrong[mask] = np.count_nonzero(~(errors(result, TRUTH) < 1))
    assert wrong["none"] > 5 and wrong[tmp_path / "mask.png"] == 0

    Image.fromarray(0 * drawn).save(tmp_path / "mask.png")
    assert "--mask leaves 0 pixels" in refused(*command, "--mask", tmp_path / "mask.png")
    assert "There is no file" in refused(*command, "--mask", "oval")


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "kv", "codes"),
    [
        ("voltage-30kv/30kV.h5oina", 30, ["other_voltage"]),  # Its header says 30 kV, but its patterns are of 20 kV.
        ("tkd-off-axis/tkd-off-axis.h5oina", 20, ["master_for_reflection"]),
    ],
)
def test_the_reported_files(case, kv, codes, tmp_path):
    scan = shutil.copyfile(shared(f"cases/{case}"), tmp_path / "scan.h5oina")
    result = Run(Job(scan, "Ni")).execute()
    assert result.run_record.kv == kv and result.indexed.mean() > 0.95
    assert [found.code for found in result.findings] == codes
