"""The main routes on small inputs. test_bounds.py runs this as a script, with numba's bounds checks on."""

import sys
from pathlib import Path

import numpy as np
import pytest

from indexsvc.compiled import inner_kernel, kernel
from indexsvc.compiled.vectors import LANES, load, total
from indexsvc.crystal import load_structure, misorientation_deg
from indexsvc.dictionary import build_dictionary, build_ring_dictionary
from indexsvc.forward import Detector, circular_mask, load_master
from indexsvc.forward.dynamical import MasterSettings, simulate_master
from indexsvc_client import Geometry, Microstructure, Settings, SimulatedScan, embed, index_scan

# No size is a multiple of a vector's length, so every loop has a remainder.
DETECTOR = Detector((37, 43), (0.47, 0.22, 0.55))
MAP = Microstructure(shape=(7, 9), grains=3, signal=0.9, anomaly_fraction=0.03)


@kernel
def element(values, index):
    return values[index]


@inner_kernel
def vector_sum(values, start):
    return total(load(values, start))


def checks_are_on():
    values = np.ones(4 * LANES, np.float32)[LANES : 2 * LANES]  # A read just outside is harmless, and so goes unseen.
    assert (element(values, LANES - 1), vector_sum(values, 0)) == (1, LANES)
    for read, index in ((element, LANES), (vector_sum, 1), (vector_sum, -1)):
        with pytest.raises(IndexError):
            read(values, index)


def every_mode_agrees(dictionary):
    """Each mode finds an entry from its own pattern. The first and the last entry are among them."""
    ids = np.linspace(0, dictionary.description.entries - 1, 21).astype(int)
    with embed(dictionary, "cpu") as searcher:
        for mode in ("exact", "ivf", "fast"):
            hits = searcher.search(dictionary.patterns(ids), k=7, mode=mode)
            assert np.mean(hits.ids[:, 0] == ids) > 0.8, mode


def main(folder):
    checks_are_on()
    print("checks")

    settings = MasterSettings(side=101, energies=2, electrons=10_000, strong_beams=0.05)
    master = load_master(simulate_master(load_structure("Ni"), folder / "Ni.h5", settings))
    print("master")

    rings = build_ring_dictionary(master, folder / "rings", grid=50)
    every_mode_agrees(rings)
    print("rings")

    scan = SimulatedScan(master, DETECTOR, MAP)
    result = index_scan(scan, embed(rings, "cpu"), Settings(refine=True, geometry=Geometry(pc=(0.48, 0.21, 0.56))))
    errors_deg = misorientation_deg(result.orientations, scan.orientations, master.phase.symmetry)
    assert result.indexed.mean() > 0.9 and np.median(errors_deg[result.indexed]) < 1
    print("index")

    every_mode_agrees(build_dictionary(master, DETECTOR, folder / "fixed", grid=19, mask=circular_mask(DETECTOR.shape)))
    print("fixed")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
