"""How an atom scatters fast electrons. `q` is a change of wave vector, 2 sin θ / λ, in 1/Å."""

import functools

import gemmi
import numpy as np

from indexsvc.arrays import Array

_REST_KEV = 510.999
_FITTED_Q = 4.0  # where the fits of the International Tables (volume C, 4.3.2.2) end


def wavelength(energy_kev: float) -> float:
    """In Å."""
    return float(12.39842 / np.sqrt(energy_kev * (2 * _REST_KEV + energy_kev)))


def mass_ratio(energy_kev: float) -> float:
    """The relativistic γ."""
    return 1 + energy_kev / _REST_KEV


def elastic_factor(element: str, q: Array) -> Array:
    """The Born scattering factor in Å. Beyond the tables it falls as Rutherford's does."""
    fit, inside = gemmi.Element(element).c4322, np.minimum(q, _FITTED_Q)
    tabulated = sum(a * np.exp(-b * inside**2 / 4) for a, b in zip(fit.a, fit.b, strict=True))
    return tabulated * (_FITTED_Q / np.maximum(q, _FITTED_Q)) ** 2


def debye_waller(b_factor: float, q: Array) -> Array:
    return np.exp(-b_factor * q**2 / 4)


def absorptive_factor(element: str, b_factor: float, q: Array) -> Array:
    """What thermal diffuse scattering takes from the waves (Hall and Hirsch 1965); times γ²λ/2 it is a factor in Å.

    For Einstein's oscillators it is ∫ f(p) f(q − p) [D(q) − D(p) D(q − p)] d²p, where D is the Debye-Waller factor.
    """
    return np.interp(q, *_absorptive_table(element, b_factor))


@functools.lru_cache(256)
def _absorptive_table(element: str, b_factor: float) -> tuple[Array, Array]:
    q = np.linspace(0, 8, 41)[:, None, None]
    radius, turn = np.geomspace(0.01, 20, 128)[:, None], (np.arange(16) + 0.5) * np.pi / 32
    # Polar coordinates about q/2, over one of four equal quadrants
    first, second = (np.sqrt(np.abs(radius**2 + q**2 / 4 + sign * radius * q * np.cos(turn))) for sign in (1, -1))
    thermal = debye_waller(b_factor, q) - debye_waller(b_factor, first) * debye_waller(b_factor, second)
    rings = (elastic_factor(element, first) * elastic_factor(element, second) * thermal * radius**2).mean(axis=2)
    return q.ravel(), 2 * np.pi * np.log(radius[1, 0] / radius[0, 0]) * rings.sum(axis=1)
