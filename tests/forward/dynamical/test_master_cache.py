"""The cache of master patterns mends damage, and does no work twice."""

from unittest.mock import Mock

import h5py
import numpy as np
import pytest

from indexsvc.crystal import load_structure
from indexsvc.errors import StorageError
from indexsvc.forward import load_master
from indexsvc.forward.dynamical import MasterSettings, cached_master, simulation
from indexsvc.forward.dynamical.cache import cache_path, load_cached_master
from tests.forward.reads import count_values_read

ALUMINIUM = load_structure("Al")
QUICK = MasterSettings(side=21, energies=2, electrons=10_000)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path))


def test_a_cached_pattern_is_read_once(monkeypatch):
    cached_master(ALUMINIUM, QUICK)
    values_read = count_values_read(monkeypatch)
    before_simulating = Mock()
    master = load_cached_master(ALUMINIUM, QUICK, before_simulating=before_simulating, by_energy=True)
    assert values_read["mLPNH"] + values_read["mLPSH"] == master.energies.hemispheres.size
    before_simulating.assert_not_called()


@pytest.mark.parametrize("dataset", ["EBSDmaster/mLPNH", "EBSDmaster/mLPSH", "MCOpenCL/accum_e"])
def test_damage_is_found_and_mended_by_both_functions(dataset):
    expected = load_cached_master(ALUMINIUM, QUICK).hemispheres
    path = cache_path(ALUMINIUM, QUICK)
    for find in (cached_master, load_cached_master):
        with h5py.File(path) as file:
            start = file["EMData"][dataset].id.get_chunk_info(0).byte_offset
        with path.open("r+b") as file:
            file.seek(start + 100)
            file.write(b"rot")
        before_simulating = Mock()
        find(ALUMINIUM, QUICK, before_simulating=before_simulating)
        before_simulating.assert_called_once()
        np.testing.assert_array_equal(load_master(path).hemispheres, expected)


def test_the_estimate_and_the_simulation_list_the_reflections_once(monkeypatch):
    list_reflections = Mock(wraps=simulation.list_reflections)
    monkeypatch.setattr(simulation, "list_reflections", list_reflections)
    estimates = []
    load_cached_master(ALUMINIUM, QUICK, before_simulating=lambda planned: estimates.append(planned.estimate_seconds()))
    assert estimates[0] > 0
    list_reflections.assert_called_once()


@pytest.mark.parametrize("find", [cached_master, load_cached_master])
def test_a_cache_that_cannot_be_written_names_its_variable_before_any_work(find, tmp_path, monkeypatch):
    (tmp_path / "home").touch()  # A file in the folder's place stops every user, whereas permissions do not stop root.
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path / "home/cache"))
    progress = Mock()
    with pytest.raises(StorageError, match=r"home is not a folder\. Set the environment variable INDEXSVC_CACHE"):
        find(ALUMINIUM, QUICK, progress)
    progress.assert_not_called()
