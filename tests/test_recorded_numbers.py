"""Fingerprints and the caches' keys stand for numbers that they do not hash. So those numbers are recorded here.

If a change is meant to alter them, raise the version that the failure names, and add its numbers beside the earlier
ones. Never change the numbers of a released version.
"""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from indexsvc.crystal import Phase, Site, Structure
from indexsvc.dictionary import build_ring_dictionary
from indexsvc.dictionary.rings.build import BUILD_VERSION, ring_recipe
from indexsvc.forward import MasterPattern, load_master
from indexsvc.forward.dynamical import MasterSettings, simulate_master
from indexsvc.forward.dynamical.recipe import MODEL_VERSION
from indexsvc.forward.io.loading import READERS_VERSION
from indexsvc.forward.lambert import sphere_directions
from tests.forward.master_files import write_sht
from tests.oracles import ROOT

RECORDED = json.loads((ROOT / "tests/recorded_numbers.json").read_text(encoding="utf-8"))
#: Rounding moves a summary by less than this fraction of its array's root mean square.
TOLERANCE = 1e-4

#: A crystal of two elements that is polar, is not cubic, and has a site that is not full.
POLAR = Structure(
    Phase("GaN", "P 63 m c", (3.189, 3.189, 5.185, 90, 90, 120)),
    (Site("Ga", (1 / 3, 2 / 3, 0), b_factor=0.3), Site("N", (1 / 3, 2 / 3, 0.377), b_factor=0.5, occupancy=0.9)),
)
SMALL = MasterSettings(side=31, energies=3, electrons=60_000)


def summary(array):
    """The root mean square, and two sums with irregular weights that show a change in any part or in the order."""
    values = np.ravel(array).astype(float)
    steps = np.arange(len(values))
    sums = [values @ np.cos(rate * steps**1.5) / np.sqrt(len(values)) for rate in (1, 2)]
    return [float(f"{number:.7g}") for number in (np.sqrt(np.mean(values**2)), *sums)]


def assert_as_recorded(constant, version, arrays):
    found = {name: summary(array) for name, array in arrays.items()}
    recorded = RECORDED[constant].get(str(version), {})
    changed = [
        name
        for name in sorted(found.keys() | recorded.keys())
        if name not in found.keys() & recorded.keys()
        or not np.allclose(found[name], recorded[name], rtol=0, atol=TOLERANCE * recorded[name][0])
    ]
    assert not changed, f"{changed} differ from {constant} {version}. Raise it, and record: {json.dumps(found)}"


def smooth_master(space_group):
    x, y, z = np.moveaxis(sphere_directions(101), -1, 0)
    values = 3 + np.sin(15 * x + 1) * np.cos(14 * y) + np.sin(16 * z + 2 * x * y)
    return MasterPattern(Phase("smooth", space_group), values, 15)


def simulated_arrays(folder):
    master = load_master(simulate_master(POLAR, folder / "master.h5", SMALL), by_energy=True)
    energies = master.energies
    arrays = {"hemispheres": master.hemispheres, "energies": energies.hemispheres}
    # The last bit of an electron's exit direction may put it in the next bin, so only the totals are exact.
    return master, arrays | {"counts": energies.counts.sum(axis=(1, 2))}


def test_the_simulation_gives_the_numbers_of_its_version(tmp_path):
    master, arrays = simulated_arrays(tmp_path)
    assert_as_recorded("MODEL_VERSION", MODEL_VERSION, arrays)
    assert ring_recipe([master], 100, "physical") == RECORDED["fingerprints"][f"{MODEL_VERSION}, {BUILD_VERSION}"]


@pytest.mark.long
def test_another_processor_and_thread_count_simulate_the_same(tmp_path):
    script = "import pathlib, sys\nfrom tests.test_recorded_numbers import simulated_arrays\n"
    script += "simulated_arrays(pathlib.Path(sys.argv[1]))"
    # A generic processor has no fused multiplication and addition, and the shortest vectors.
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "INDEXSVC_THREADS": "3"}
    subprocess.run([sys.executable, "-c", script, tmp_path / "other"], env=environment, cwd=ROOT, check=True)
    other = load_master(tmp_path / "other/master.h5", by_energy=True)
    own, arrays = simulated_arrays(tmp_path)
    np.testing.assert_array_equal(other.energies.counts.sum(axis=(1, 2)), arrays["counts"])
    np.testing.assert_allclose(other.hemispheres, own.hemispheres, atol=TOLERANCE * own.hemispheres.mean())


def test_the_ring_build_gives_the_numbers_of_its_version(tmp_path):
    rings = build_ring_dictionary([smooth_master("F -4 3 m"), smooth_master("P 6 2 2")], tmp_path / "rings", grid=26)
    description = rings.description
    sampling = [*description.phase_entries, description.cap.size, rings.angles]
    ids = np.arange(0, description.entries, 97)
    entries = {"orientations": rings.orientations[ids], "patterns": rings.patterns(ids), "sampling": sampling}
    arrays = rings.arrays | entries
    # Near an axis, two copies of a direction are equally far away, and rounding chooses which is linked first.
    arrays["link_turns"] = np.minimum(arrays["link_turns"] % rings.angles, -arrays["link_turns"] % rings.angles)
    assert_as_recorded("BUILD_VERSION", BUILD_VERSION, arrays)


def test_the_readers_give_the_numbers_of_their_version(tmp_path):
    order, degree = np.indices((12, 12))
    harmonics = write_sht(tmp_path / "m.sht", np.triu(np.exp(1j * order * degree) / (1 + degree)))

    row, col = np.indices((21, 21)).reshape(2, -1) - 10
    cell = {f"{edge}_angstrom": 4 for edge in "abc"} | {f"{angle}_deg": 90 for angle in ("alpha", "beta", "gamma")}
    meta = json.dumps({"halfw": 10, "voltage_kv": 20, "cell": cell | {"space_group": 2}})
    np.savez(
        tmp_path / "m.npz",
        fundamental_sector=(3 + np.cos(row / 3) + np.sin(col * row / 20))[None, None],
        fundamental_kij=np.column_stack([col, row, np.ones_like(row)]),
        pg_operators=[np.eye(3), -np.eye(3)],
        fs_normals=[[0, 0, 1]],
        meta_json=np.frombuffer(meta.encode(), np.uint8),
    )
    arrays = {path.suffix: load_master(path).hemispheres for path in (harmonics, tmp_path / "m.npz")}
    assert_as_recorded("READERS_VERSION", READERS_VERSION, arrays)
