"""Blurs of a master pattern, and the bands that are kept of it."""

from dataclasses import replace

import numpy as np
import pytest

from indexsvc.crystal import Phase
from indexsvc.forward import MasterPattern
from indexsvc.forward.bands import Bands, voltage_for_widths, wavelength_ratio
from indexsvc.forward.gradients import blurred, evenly_blurred_along
from indexsvc.forward.lambert import sphere_directions


@pytest.mark.parametrize("degree", [10, 11])
def test_a_blur_damps_a_spherical_harmonic_as_diffusion_does(degree):
    """An even degree is the same in opposite directions, so only one hemisphere is computed. An odd one is not."""
    directions = sphere_directions(201)
    harmonic = np.polynomial.Legendre.basis(degree)(directions @ [0.48, 0.6, 0.64])
    master = MasterPattern(Phase.from_number("", 1), 2 + harmonic)
    expected = 2 + harmonic * np.exp(-degree * (degree + 1) * np.radians(3) ** 2 / 2)
    np.testing.assert_allclose(evenly_blurred_along(master, 3, directions), expected, atol=0.003)
    np.testing.assert_allclose(blurred(master, 3).hemispheres, expected, atol=0.03)  # Its 48 rotations are less even.


def test_bands_come_back_from_the_cache_and_only_for_their_own_pattern(master, tmp_path, monkeypatch):
    monkeypatch.setenv("INDEXSVC_CACHE", str(tmp_path))
    change = Bands(master).change(1.1, 61)
    np.testing.assert_array_equal(Bands(master).change(1.1, 61), change)
    doubled = Bands(replace(master, hemispheres=2 * master.hemispheres)).change(1.1, 61)
    np.testing.assert_allclose(doubled, 2 * change, atol=1e-3 * np.abs(change).max())
    assert change.any() and len(list((tmp_path / "bands").iterdir())) == 2


@pytest.mark.parametrize(("kv", "factor"), [(20, 0.81), (5, 1.4), (30, 1.0)])
def test_the_voltage_for_some_widths_has_that_wavelength(kv, factor):
    assert wavelength_ratio(voltage_for_widths(kv, factor), kv) == pytest.approx(factor)
