import h5py
import numpy as np
import pytest

from indexsvc.crystal import Phase, Site, Structure, load_structure
from indexsvc.forward import load_master
from indexsvc.forward.dynamical import MasterSettings
from indexsvc.forward.dynamical.monte_carlo import backscatter
from tests.oracles import NICKEL_MASTER

GALLIUM_PHOSPHIDE = Structure(
    Phase("GaP", "F -4 3 m", (5.45, 5.45, 5.45, 90, 90, 90)), (Site("Ga", (0, 0, 0), 0.5), Site("P", (0.25,) * 3, 0.5))
)


def reuter(number):
    """The fit to measured backscatter coefficients at normal incidence and 20 keV."""
    return -0.0254 + 0.016 * number - 1.86e-4 * number**2 + 8.3e-7 * number**3


@pytest.mark.parametrize(
    ("structure", "measured"),
    [
        *((load_structure(name), reuter(number)) for name, number in (("Al", 13), ("Ni", 28), ("W", 74))),
        (GALLIUM_PHOSPHIDE, 0.692 * reuter(31) + 0.308 * reuter(15)),  # by mass
    ],
)
def test_backscatter_coefficients(structure, measured):
    counts = backscatter(
        structure, MasterSettings(sample_tilt_deg=0, electrons=20_000), energies_kev=np.array([0.5, 20])
    )
    assert counts.by_direction.sum() / 20_000 == pytest.approx(measured, rel=0.13)


def test_directions_and_depths_are_emsofts():
    """kikuchipy's file counts the electrons that lost under 0.1 keV."""
    ours = backscatter(load_structure("Ni"), MasterSettings(electrons=3_000_000), energies_kev=np.array([20, 20.1]))
    theirs = load_master(NICKEL_MASTER, by_energy=True).energies.counts[0, ::2, ::2]
    assert np.corrcoef(ours.by_direction.sum(axis=0).ravel(), theirs.ravel())[0, 1] > 0.95
    with h5py.File(NICKEL_MASTER) as file:
        depths = file["EMData/MCOpenCL/accum_z"][()].sum(axis=(0, 1, 3))
    mean = np.average(np.arange(101) * ours.depth_step, weights=ours.by_depth.sum(axis=(0, 2, 3)))
    # EMsoft also charges an electron for the part of its last flight that is outside, which favours short ones.
    assert 1 < mean / np.average(np.arange(101) * 10, weights=depths) < 1.3


def test_the_counts_do_not_depend_on_the_cores(monkeypatch):
    settings = MasterSettings(electrons=110_000)
    usual = backscatter(GALLIUM_PHOSPHIDE, settings)
    monkeypatch.setattr("indexsvc.compiled.threads.thread_count", lambda: 7)
    np.testing.assert_array_equal(backscatter(GALLIUM_PHOSPHIDE, settings).by_depth, usual.by_depth)
