"""How often a file is read, and the check of its symmetry."""

import shutil

import h5py
import numpy as np
import pytest

from indexsvc.crystal import Phase, Site, Structure, load_structure
from indexsvc.errors import FormatError
from indexsvc.forward import load_master
from indexsvc.forward.dynamical import MasterSettings, simulate_master
from indexsvc.forward.dynamical.sector import Sector
from indexsvc.forward.io.emsoft_writer import MasterFileContents, write_master
from indexsvc.forward.symmetry_check import symmetry_correlation
from tests.forward.groups import point_groups
from tests.forward.reads import count_values_read


def test_loading_by_energy_reads_each_plane_once(own_nickel, monkeypatch):
    values_read = count_values_read(monkeypatch)
    master = load_master(own_nickel, by_energy=True)
    assert values_read["mLPNH"] + values_read["mLPSH"] == master.energies.hemispheres.size

    with h5py.File(own_nickel) as file:
        np.testing.assert_array_equal(master.energies.hemispheres[:, 1], file["EMData/EBSDmaster/mLPSH"][0])
    np.testing.assert_array_equal(master.hemispheres, load_master(own_nickel).hemispheres)


@pytest.mark.parametrize("side", [21, 23])
@pytest.mark.long
def test_the_coarsest_pattern_of_every_point_group_opens(tmp_path, side):
    """Noise with a few bright pixels loses more to interpolation than bands do."""
    rng = np.random.default_rng(0)
    correlations = []
    for symbol in point_groups():
        angles = Phase("any", symbol).cell[3:]
        phase = Phase("noise", symbol, (4, 4, 4, *angles))
        sector = Sector(phase, side)
        pattern = sector.to_hemispheres(rng.normal(size=len(sector.directions)) ** 2)
        contents = MasterFileContents(
            structure=Structure(phase, (Site("Ni", (0, 0, 0), 0.5),)),
            patterns=np.stack([pattern, pattern]),
            energies_kev=np.array([10.0, 20.0]),
            counts_by_direction=np.ones((2, 3, 3), int),
            counts_by_depth=np.ones((2, 2, 3, 3), int),
            depth_step=1.0,
            incident_electrons=100,
            sample_tilt_deg=70.0,
            min_spacing=0.5,
            settings={},
            recipe="noise",
        )
        write_master(tmp_path / "m.h5", contents)
        correlations.append(symmetry_correlation(load_master(tmp_path / "m.h5")))
    assert min(correlations) < 0.7  # A fine grid would be refused for this.


@pytest.mark.parametrize("crystal", ["Al", "Mg"])
def test_the_coarsest_simulation_opens(tmp_path, crystal):
    settings = MasterSettings(side=21, energies=2, electrons=10_000)
    path = simulate_master(load_structure(crystal), tmp_path / "m.h5", settings)
    assert load_master(path).hemispheres.shape == (2, 21, 21)


def test_our_own_file_with_the_wrong_symmetry_is_refused(own_nickel, tmp_path):
    path = shutil.copyfile(own_nickel, tmp_path / "m.h5")
    with h5py.File(path, "r+") as file:
        del file["CrystalData/SpaceGroupSymbol"]
        file["CrystalData/SpaceGroupSymbol"] = [b"P 6/m m m"]
        file["CrystalData/LatticeParameters"][5] = 120
    with pytest.raises(FormatError, match="lacks the symmetry of its space group P 6/m m m"):
        load_master(path)
