"""How an atom scatters fast electrons.

Throughout, `q` is a change of wave vector, 2 sin θ / λ, in 1/Å, and `b_factor` is the Debye-Waller B in Å².
"""

import functools

import gemmi
import numpy as np

from indexsvc.arrays import Array

_REST_ENERGY_KEV = 510.999  # of an electron
_HC_KEV_ANGSTROM = 12.39842  # Planck's constant times the speed of light
_LARGEST_FITTED_Q = 4.0  # The fits of the International Tables (volume C, 4.3.2.2) end here.


def wavelength(energy_kev: float) -> float:
    """An electron's relativistic wavelength, in Å."""
    return float(_HC_KEV_ANGSTROM / np.sqrt(energy_kev * (2 * _REST_ENERGY_KEV + energy_kev)))


def mass_ratio(energy_kev: float) -> float:
    """The relativistic γ: an electron's mass over its rest mass."""
    return 1 + energy_kev / _REST_ENERGY_KEV


def elastic_factor(element: str, q: Array) -> Array:
    """The Born scattering factor at each `q`, in Å. Beyond the tables it falls as Rutherford's does, with 1/q²."""
    fit = gemmi.Element(element).c4322
    q_within_fit = np.minimum(q, _LARGEST_FITTED_Q)
    tabulated = sum(a * np.exp(-b * q_within_fit**2 / 4) for a, b in zip(fit.a, fit.b, strict=True))
    return tabulated * (_LARGEST_FITTED_Q / np.maximum(q, _LARGEST_FITTED_Q)) ** 2


def debye_waller(b_factor: float, q: Array) -> Array:
    """The Debye-Waller factor at each `q`, by which thermal vibration damps a scattered amplitude."""
    return np.exp(-b_factor * q**2 / 4)


def absorptive_factor(element: str, b_factor: float, q: Array) -> Array:
    """The absorption by thermal diffuse scattering at each `q` (Hall and Hirsch 1965).

    For Einstein's oscillators it is ∫ f(p) f(q − p) [D(q) − D(p) D(q − p)] d²p, where f is the elastic factor and D is
    the Debye-Waller factor. Multiplied by γ²λ/2, it is a scattering factor in Å.
    """
    tabulated_q, integrals = _absorptive_table(element, b_factor)
    return np.interp(q, tabulated_q, integrals)


@functools.lru_cache(256)
def _absorptive_table(element: str, b_factor: float) -> tuple[Array, Array]:
    """Values of q, and the integral of `absorptive_factor` at each."""
    q = np.linspace(0, 8, 41)[:, None, None]
    # The integral is taken in polar coordinates about q/2, over one of four equal quadrants.
    radius = np.geomspace(0.01, 20, 128)[:, None]
    angle = (np.arange(16) + 0.5) * np.pi / 32
    squares = radius**2 + q**2 / 4
    cross_term = radius * q * np.cos(angle)
    p = np.sqrt(np.abs(squares + cross_term))
    q_minus_p = np.sqrt(np.abs(squares - cross_term))
    thermal = debye_waller(b_factor, q) - debye_waller(b_factor, p) * debye_waller(b_factor, q_minus_p)
    # The radii are evenly spaced in their logarithm, so d²p = radius² × d(log radius) × d(angle).
    rings = (elastic_factor(element, p) * elastic_factor(element, q_minus_p) * thermal * radius**2).mean(axis=2)
    log_step = np.log(radius[1, 0] / radius[0, 0])
    return q.ravel(), 2 * np.pi * log_step * rings.sum(axis=1)
