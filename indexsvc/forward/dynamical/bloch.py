"""The backscatter yield along a direction, from the Bloch waves that a plane wave excites in the crystal.

By reciprocity, the yield is the overlap of that wave field with the atoms, averaged over the depths of the sources
(Callahan and De Graef 2013). The amplitudes of its beams obey dψ/dz = iAψ, where

    A[g, h] = γλ (elastic + ½ iγλ absorptive)[g − h]    and    A[g, g] = 2π × the excitation error of g.

The Bloch waves are the eigenvectors of A. Only their sum exp(iAz) ψ(0) is needed, and only to a small depth, so it is
taken from a Chebyshev series instead of from the eigenvectors. The mean absorption is left out, because the
distribution of the depths already has it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import jv

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.forward.dynamical.reflections import Reflections
from indexsvc.forward.dynamical.scattering import mass_ratio, wavelength

_MAX_STRONG, _MAX_WEAK = 256, 1024
_WEAK_SHARE = 1 / 8  # Beams with this share of a strong one's amplitude are weak. The rest are left out.
_INDIRECT = 0.1  # A forbidden reflection is still reached by double diffraction: this share of the strongest coupling.
_COVERED = 0.98  # of the depths

# One stretch of depth is 16 radians of A's largest eigenvalue. Row n sums the series for (n + 1) / 8 of it.
_STRETCH, _SAMPLES, _TERMS = 16.0, 8, 28
_ORDERS = np.arange(_TERMS)
_SERIES = (
    np.where(_ORDERS, 2, 1) * 1j**_ORDERS * jv(_ORDERS, np.arange(1, _SAMPLES + 1)[:, None] * _STRETCH / _SAMPLES)
).astype(np.complex64)
_F = np.float32


class Waves(NamedTuple):
    """What `yields` needs, for one crystal at one energy."""

    vectors: Array
    offsets: Array
    curvature: Array  # πλg²
    reach: Array  # the square of each reflection's coupling to the incident beam, direct or not
    coupling: Array  # a table of A, off its diagonal
    pairs: Array  # a table (n, 4) of the elastic part of that and of the sources, as real numbers
    depths: Array
    density: Array
    width: float  # of a line, in the units of A: 1 / the mean depth
    strong: float


def prepare_waves(
    reflections: Reflections,
    energy_kev: float,
    depths: Array,
    density: Array,
    strong: float,
) -> Waves:
    """For sources with the given `density` at ascending `depths` in Å, the first of which is 0. Beams are strong
    from the amplitude `strong`."""
    middle = len(reflections.elastic) // 2
    # Refraction adds the mean inner potential, of about 20 V.
    inside_kev = energy_kev + 0.047878 * float(reflections.elastic[middle].real)
    strength = mass_ratio(inside_kev) * wavelength(inside_kev)
    elastic = strength * reflections.elastic
    coupling = elastic + 0.5j * strength**2 * reflections.absorptive
    elastic[middle] = coupling[middle] = 0
    squares, direct = np.square(reflections.vectors).sum(axis=0), np.abs(elastic[middle + reflections.offsets])
    kept = max(2, int(np.searchsorted(np.cumsum(density), _COVERED * density.sum())) + 1)
    return Waves(
        reflections.vectors,
        reflections.offsets,
        (np.pi * wavelength(inside_kev) * squares).astype(_F),
        (direct**2 + (_INDIRECT * direct.max() / (1 + squares)) ** 2).astype(_F),
        coupling.astype(np.complex64),
        np.column_stack([elastic, reflections.sources]).astype(np.complex64).view(_F),
        np.array(depths[:kept], float),
        np.array(density[:kept], float),
        float(density.sum() / (density @ depths)),
        strong,
    )


@kernel
def yields(waves: Waves, directions: Array, out: Array) -> None:
    """The overlap with the atoms of a plane wave that travels along each of `directions` (n, 3); 1 without
    diffraction."""
    count = len(waves.offsets)
    errors, amplitudes = np.empty(count, _F), np.empty(count, _F)
    xs, ys, zs, width = waves.vectors[0], waves.vectors[1], waves.vectors[2], _F(waves.width**2)
    curvature, reach = waves.curvature, waves.reach
    for n in range(len(directions)):
        x, y, z = (
            _F(-2 * np.pi * directions[n, 0]),
            _F(-2 * np.pi * directions[n, 1]),
            _F(-2 * np.pi * directions[n, 2]),
        )
        for g in range(count):
            errors[g] = x * xs[g] + y * ys[g] + z * zs[g] - curvature[g]
            amplitudes[g] = reach[g] / (errors[g] * errors[g] + width)
        strong, weak = _choose_beams(amplitudes, waves.strong**2, (_WEAK_SHARE * waves.strong) ** 2)
        matrix, overlap = _matrices(waves, errors, strong)
        _add_weak_beams(waves, errors, strong, weak, matrix, overlap)
        out[n] = _depth_average(matrix, overlap, waves.depths, waves.density)


@kernel
def _choose_beams(squares: Array, strong_from: float, weak_from: float) -> tuple[Array, Array]:
    """The strong beams, with the incident one first, and the weak. Thresholds rise until the numbers are in bounds."""
    listed, count = np.empty(len(squares), np.int32), 0
    for g in range(1, len(squares)):
        listed[count] = g
        count += squares[g] > weak_from
    strong, weak = np.zeros(count + 1, np.int32), np.empty(count, np.int32)
    while True:
        strong_count, weak_count = 1, 0
        for g in listed[:count]:
            strong[strong_count] = weak[weak_count] = g
            strong_count += squares[g] > strong_from
            weak_count += weak_from < squares[g] <= strong_from
        if strong_count <= _MAX_STRONG and weak_count <= _MAX_WEAK:
            return strong[:strong_count], weak[:weak_count]
        strong_from *= 1.1 if strong_count > _MAX_STRONG else 1.0
        weak_from *= 1.1 if weak_count > _MAX_WEAK else 1.0


@kernel
def _matrices(waves: Waves, errors: Array, strong: Array) -> tuple[Array, Array]:
    """A, and the matrix S that makes the overlap ψ*Sψ."""
    offsets, coupling, pairs = waves.offsets, waves.coupling, waves.pairs
    shape = len(strong), len(strong)
    matrix, overlap = np.empty(shape, np.complex64), np.empty(shape, np.complex64)
    for g in range(len(strong)):
        row = len(coupling) // 2 + offsets[strong[g]]
        for h in range(len(strong)):
            at = np.uint32(row - offsets[strong[h]])
            matrix[g, h], overlap[g, h] = coupling[at], complex(pairs[at, 2], pairs[at, 3])
        matrix[g, g] = errors[strong[g]]
    return matrix, overlap


@kernel
def _add_weak_beams(waves: Waves, errors: Array, strong: Array, weak: Array, matrix: Array, overlap: Array) -> None:
    """Bethe's potentials: a weak beam w follows the strong ones, as ψ[w] = −Σ A[w, h] ψ[h] / A[w, w].

    That adds to A, and to S since the weak beams overlap the atoms too. The terms that matter are kept: the diagonal,
    and those with the incident beam.
    """
    pairs, middle = waves.pairs, len(waves.pairs) // 2
    offsets, direct = np.empty(len(weak), np.int32), np.empty((5, len(weak)), _F)
    ur, ui, sr, si, response = direct[0], direct[1], direct[2], direct[3], direct[4]
    for w, beam in enumerate(weak):
        offsets[w], response[w] = waves.offsets[beam], -errors[beam] / (errors[beam] ** 2 + waves.width**2)
        for part in range(4):
            direct[part, w] = response[w] * pairs[middle + offsets[w], part]
    for g in range(len(strong)):
        row = middle + waves.offsets[strong[g]]
        own = own_overlap = real = imaginary = real_overlap = imaginary_overlap = _F(0)
        for w in range(len(weak)):
            at = np.uint32(row - offsets[w])
            a, b, c, d = pairs[at, 0], pairs[at, 1], pairs[at, 2], pairs[at, 3]
            own += response[w] * (a * a + b * b)
            own_overlap += response[w] * (a * c + b * d)
            real += a * ur[w] - b * ui[w]
            imaginary += a * ui[w] + b * ur[w]
            real_overlap += c * ur[w] - d * ui[w] + a * sr[w] - b * si[w]
            imaginary_overlap += c * ui[w] + d * ur[w] + a * si[w] + b * sr[w]
        matrix[g, g] += own
        overlap[g, g] += 2 * own_overlap
        if g:
            matrix[g, 0] += complex(real, imaginary)
            matrix[0, g] += complex(real, -imaginary)
            overlap[g, 0] += complex(real_overlap, imaginary_overlap)
            overlap[0, g] += complex(real_overlap, -imaginary_overlap)


@kernel
def _depth_average(matrix: Array, overlap: Array, depths: Array, density: Array) -> float:
    """The mean of ψ*Sψ over the depths. `matrix` is overwritten."""
    size, low, high = len(matrix), 0.0, 0.0
    for g in range(size):  # Gershgorin's bounds on the eigenvalues
        total = _F(0)
        for h in range(size):
            total += np.sqrt(matrix[g, h].real ** 2 + matrix[g, h].imag ** 2)
        centre = matrix[g, g].real
        low, high = min(low, centre - total + abs(centre)), max(high, centre + total - abs(centre))
    radius = max((high - low) / 2, 3 * _STRETCH / depths[-1])
    for g in range(size):
        matrix[g, g] -= (high + low) / 2  # a phase that all beams share
        for h in range(size):
            matrix[g, h] *= _F(2 / radius)

    step = _STRETCH / _SAMPLES / radius
    count = int(depths[-1] / step) + 1
    fields = np.zeros((count + _SAMPLES, size), np.complex64)
    fields[0, 0] = 1
    terms = np.empty((_TERMS, size), np.complex64)
    for first in range(0, count - 1, _SAMPLES):
        for g in range(size):
            terms[0, g] = fields[first, g]
        for order in range(1, _TERMS):
            term = terms[order]
            np.dot(matrix, terms[order - 1], term)
            for g in range(size):
                term[g] = term[g] - terms[order - 2, g] if order > 1 else term[g] * _F(0.5)
        np.dot(_SERIES, terms, fields[first + 1 : first + 1 + _SAMPLES])

    weighted = np.dot(fields[:count], overlap.T)
    mean = weights = 0.0
    for n in range(count):
        place = n * step / depths[1]
        below = min(int(place), len(density) - 2)
        weight = (density[below] + (place - below) * (density[below + 1] - density[below])) * (1 if n else 0.5)
        for g in range(size):
            mean += weight * (fields[n, g].conjugate() * weighted[n, g]).real
        weights += weight
    return mean / weights
