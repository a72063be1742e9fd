"""The backscatter yield along a direction, from the Bloch waves that a plane wave excites in the crystal.

By reciprocity, the yield is the overlap of that wave field with the atoms, averaged over the depths of the sources
(Callahan and De Graef 2013). The amplitudes of its beams obey dψ/dz = iAψ, where

    A[g, h] = γλ (elastic + ½ iγλ absorptive)[g − h]    and    A[g, g] = 2π × the excitation error of g.

The overlap is ψ*Sψ, where S[g, h] = sources[g − h].

The Bloch waves are the eigenvectors of A. Only their sum exp(iAz) ψ(0) is needed, and only to a small depth, so it is
taken from a Chebyshev series, which is quicker than finding the eigenvectors. The mean absorption is left out, because
the distribution of the depths already includes it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import jv

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.forward.dynamical.reflections import Reflections
from indexsvc.forward.dynamical.scattering import mass_ratio, wavelength

_F32 = np.float32  # A bare number would widen a kernel's arithmetic to float64.

_MAX_STRONG_BEAMS = 256
_MAX_WEAK_BEAMS = 1024
_THRESHOLD_GROWTH = 1.1  # While there are too many beams, the threshold on their intensity rises by this factor.
_WEAK_FRACTION = 1 / 8  # Beams above this fraction of a strong one's amplitude are weak. The rest are left out.
# A forbidden reflection is still reached by double diffraction, with up to this fraction of the strongest coupling.
_DOUBLE_DIFFRACTION = 0.1
_SOURCE_FRACTION = 0.98  # The waves are followed to the depth above which this fraction of the sources lies.
_POTENTIAL_KV = 0.047878  # h²/(2π m e) in kV Å², which converts an elastic coefficient to a potential.

# The waves are advanced through the crystal one slab at a time.
_SLAB_RADIANS = 16.0  # A slab is as thick as this phase of A's largest eigenvalue.
_DEPTHS_PER_SLAB = 8
_SERIES_TERMS = 28


def _chebyshev_series() -> Array:
    """The coefficients (depths, terms) of exp(iθx) = Σ cₖ Tₖ(x). Row n is for n + 1 steps of depth into a slab."""
    orders = np.arange(_SERIES_TERMS)
    phases = np.arange(1, _DEPTHS_PER_SLAB + 1)[:, None] * _SLAB_RADIANS / _DEPTHS_PER_SLAB
    multiplicity = np.where(orders == 0, 1, 2)
    return (multiplicity * 1j**orders * jv(orders, phases)).astype(np.complex64)


_SERIES = _chebyshev_series()


class Waves(NamedTuple):
    """What `yields` needs, for one crystal at one energy. The tables are laid out as in `Reflections`.

    Attributes:
        vectors: The reflections (3, n), in 1/Å.
        offsets: The reflections' places (n,) in the tables.
        curvature: πλg² (n,), the part of A[g, g] that comes from the curvature of the Ewald sphere.
        incident_coupling: The square (n,) of each reflection's coupling to the incident beam, direct or not.
        coupling: The complex table of A, off its diagonal.
        elastic_and_sources: A table with four columns: the real and imaginary parts of A's elastic part, then of S.
        depths: The depths of the sources, in Å.
        density: The density of the sources at those depths.
        line_width: The width of a Kikuchi line in the units of A, which is 1 / the mean depth.
        strong_amplitude: The amplitude above which a beam is strong.
    """

    vectors: Array
    offsets: Array
    curvature: Array
    incident_coupling: Array
    coupling: Array
    elastic_and_sources: Array
    depths: Array
    density: Array
    line_width: float
    strong_amplitude: float


def prepare_waves(
    reflections: Reflections, energy_kev: float, depths: Array, density: Array, strong_amplitude: float
) -> Waves:
    """Scale a crystal's coefficients for one energy.

    Args:
        reflections: The crystal's reflections.
        energy_kev: The electrons' energy outside the crystal.
        depths: Depths (n,) in Å, ascending in even steps from 0.
        density: The density (n,) of the sources at those depths, on any scale.
        strong_amplitude: The amplitude above which a beam is solved for.
    """
    middle = len(reflections.elastic) // 2
    # Refraction adds the mean inner potential, of about 20 V.
    inside_kev = energy_kev + _POTENTIAL_KV * float(reflections.elastic[middle].real)
    gamma_lambda = mass_ratio(inside_kev) * wavelength(inside_kev)
    elastic = gamma_lambda * reflections.elastic
    coupling = elastic + 0.5j * gamma_lambda**2 * reflections.absorptive
    elastic[middle] = 0
    coupling[middle] = 0

    g_squared = np.square(reflections.vectors).sum(axis=0)
    direct = np.abs(elastic[middle + reflections.offsets])
    indirect = _DOUBLE_DIFFRACTION * direct.max() / (1 + g_squared)
    deepest = int(np.searchsorted(np.cumsum(density), _SOURCE_FRACTION * density.sum()))
    depth_count = max(2, deepest + 1)
    return Waves(
        vectors=reflections.vectors,
        offsets=reflections.offsets,
        curvature=(np.pi * wavelength(inside_kev) * g_squared).astype(_F32),
        incident_coupling=(direct**2 + indirect**2).astype(_F32),
        coupling=coupling.astype(np.complex64),
        elastic_and_sources=np.column_stack([elastic, reflections.sources]).astype(np.complex64).view(_F32),
        depths=np.array(depths[:depth_count], float),
        density=np.array(density[:depth_count], float),
        line_width=float(density.sum() / (density @ depths)),
        strong_amplitude=strong_amplitude,
    )


@kernel
def yields(waves: Waves, directions: Array, out: Array) -> None:
    """Fill `out` (n,) with the overlap with the atoms of a plane wave that travels along each of `directions` (n, 3).

    Without diffraction, the overlap would be 1.
    """
    count = len(waves.offsets)
    excitation = np.empty(count, _F32)  # A[g, g]
    intensities = np.empty(count, _F32)  # A first estimate, which only serves to choose the beams.
    gx, gy, gz = waves.vectors[0], waves.vectors[1], waves.vectors[2]
    width_squared = _F32(waves.line_width**2)
    curvature = waves.curvature
    incident_coupling = waves.incident_coupling
    for n in range(len(directions)):
        x = _F32(-2 * np.pi * directions[n, 0])
        y = _F32(-2 * np.pi * directions[n, 1])
        z = _F32(-2 * np.pi * directions[n, 2])
        for g in range(count):
            excitation[g] = x * gx[g] + y * gy[g] + z * gz[g] - curvature[g]
            intensities[g] = incident_coupling[g] / (excitation[g] * excitation[g] + width_squared)
        strong_threshold = waves.strong_amplitude**2
        weak_threshold = (_WEAK_FRACTION * waves.strong_amplitude) ** 2
        strong, weak = _choose_beams(intensities, strong_threshold, weak_threshold)
        matrix, overlap = _strong_beam_matrices(waves, excitation, strong)
        _add_weak_beams(waves, excitation, strong, weak, matrix, overlap)
        out[n] = _depth_average(matrix, overlap, waves.depths, waves.density)


@kernel
def _choose_beams(intensities: Array, strong_threshold: float, weak_threshold: float) -> tuple[Array, Array]:
    """The strong beams, with the incident one first, and the weak beams. The thresholds rise until both are few enough.

    To avoid branches, every beam is written at the end of a list, and the list grows only if the beam belongs in it.
    """
    candidates = np.empty(len(intensities), np.int32)
    count = 0
    for g in range(1, len(intensities)):
        candidates[count] = g
        count += intensities[g] > weak_threshold
    strong = np.zeros(count + 1, np.int32)
    weak = np.empty(count, np.int32)
    while True:
        strong_count = 1
        weak_count = 0
        for g in candidates[:count]:
            strong[strong_count] = g
            weak[weak_count] = g
            strong_count += intensities[g] > strong_threshold
            weak_count += weak_threshold < intensities[g] <= strong_threshold
        if strong_count <= _MAX_STRONG_BEAMS and weak_count <= _MAX_WEAK_BEAMS:
            return strong[:strong_count], weak[:weak_count]
        if strong_count > _MAX_STRONG_BEAMS:
            strong_threshold *= _THRESHOLD_GROWTH
        if weak_count > _MAX_WEAK_BEAMS:
            weak_threshold *= _THRESHOLD_GROWTH


@kernel
def _strong_beam_matrices(waves: Waves, excitation: Array, strong: Array) -> tuple[Array, Array]:
    """A and S, for the strong beams alone."""
    offsets = waves.offsets
    coupling = waves.coupling
    table = waves.elastic_and_sources
    shape = len(strong), len(strong)
    matrix = np.empty(shape, np.complex64)
    overlap = np.empty(shape, np.complex64)
    for g in range(len(strong)):
        row = len(coupling) // 2 + offsets[strong[g]]
        for h in range(len(strong)):
            at = np.uint32(row - offsets[strong[h]])
            coefficient = coupling[at]
            source = complex(table[at, 2], table[at, 3])
            matrix[g, h] = coefficient
            overlap[g, h] = source
        matrix[g, g] = excitation[strong[g]]
    return matrix, overlap


@kernel
def _add_weak_beams(waves: Waves, excitation: Array, strong: Array, weak: Array, matrix: Array, overlap: Array) -> None:
    """Add Bethe's potentials: a weak beam w follows the strong ones, as ψ[w] = −Σ A[w, h] ψ[h] / A[w, w].

    That adds to A, and also to S, because the weak beams overlap the atoms too. Only the terms that matter are kept:
    the diagonal, and those with the incident beam. Complex products are written out in real (re) and imaginary (im)
    parts.
    """
    table = waves.elastic_and_sources
    middle = len(table) // 2
    offsets = np.empty(len(weak), np.int32)
    by_weak_beam = np.empty((5, len(weak)), _F32)
    a_w0_re, a_w0_im = by_weak_beam[0], by_weak_beam[1]  # response × A[w, 0]
    s_w0_re, s_w0_im = by_weak_beam[2], by_weak_beam[3]  # response × S[w, 0]
    response = by_weak_beam[4]  # −1 / A[w, w], kept finite by the width of a line
    for w, beam in enumerate(weak):
        offsets[w] = waves.offsets[beam]
        response[w] = -excitation[beam] / (excitation[beam] ** 2 + waves.line_width**2)
        for part in range(4):
            by_weak_beam[part, w] = response[w] * table[middle + offsets[w], part]

    for g in range(len(strong)):
        row = middle + waves.offsets[strong[g]]
        # What the weak beams add to A[g, g], S[g, g], A[g, 0] and S[g, 0]
        a_gg = _F32(0)
        s_gg = _F32(0)
        a_g0_re, a_g0_im = _F32(0), _F32(0)
        s_g0_re, s_g0_im = _F32(0), _F32(0)
        for w in range(len(weak)):
            at = np.uint32(row - offsets[w])
            a_re, a_im = table[at, 0], table[at, 1]  # A[g, w]
            s_re, s_im = table[at, 2], table[at, 3]  # S[g, w]
            a_gg += response[w] * (a_re * a_re + a_im * a_im)
            s_gg += response[w] * (a_re * s_re + a_im * s_im)
            a_g0_re += a_re * a_w0_re[w] - a_im * a_w0_im[w]
            a_g0_im += a_re * a_w0_im[w] + a_im * a_w0_re[w]
            s_g0_re += s_re * a_w0_re[w] - s_im * a_w0_im[w] + a_re * s_w0_re[w] - a_im * s_w0_im[w]
            s_g0_im += s_re * a_w0_im[w] + s_im * a_w0_re[w] + a_re * s_w0_im[w] + a_im * s_w0_re[w]
        matrix[g, g] += a_gg
        overlap[g, g] += 2 * s_gg
        if g:
            matrix[g, 0] += complex(a_g0_re, a_g0_im)
            matrix[0, g] += complex(a_g0_re, -a_g0_im)
            overlap[g, 0] += complex(s_g0_re, s_g0_im)
            overlap[0, g] += complex(s_g0_re, -s_g0_im)


@kernel
def _depth_average(matrix: Array, overlap: Array, depths: Array, density: Array) -> float:
    """The mean of ψ*Sψ over the depths of the sources. `matrix` is overwritten."""
    size = len(matrix)

    # Bound the eigenvalues by Gershgorin's theorem, and scale them into [−2, 2] for the Chebyshev recurrence.
    low, high = 0.0, 0.0
    for g in range(size):
        row_sum = _F32(0)
        for h in range(size):
            row_sum += np.sqrt(matrix[g, h].real ** 2 + matrix[g, h].imag ** 2)
        diagonal = matrix[g, g].real
        low = min(low, diagonal - row_sum + abs(diagonal))
        high = max(high, diagonal + row_sum - abs(diagonal))
    radius = max((high - low) / 2, 3 * _SLAB_RADIANS / depths[-1])  # There are at least three slabs.
    for g in range(size):
        matrix[g, g] -= (high + low) / 2  # This only changes a phase that is common to all the beams.
        for h in range(size):
            matrix[g, h] *= _F32(2 / radius)

    # Find ψ at even steps of depth, one slab at a time.
    step = _SLAB_RADIANS / _DEPTHS_PER_SLAB / radius
    count = int(depths[-1] / step) + 1
    psi = np.zeros((count + _DEPTHS_PER_SLAB, size), np.complex64)
    psi[0, 0] = 1
    terms = np.empty((_SERIES_TERMS, size), np.complex64)
    for top in range(0, count - 1, _DEPTHS_PER_SLAB):
        for g in range(size):
            terms[0, g] = psi[top, g]
        for order in range(1, _SERIES_TERMS):
            term = terms[order]
            np.dot(matrix, terms[order - 1], term)
            for g in range(size):
                term[g] = term[g] - terms[order - 2, g] if order > 1 else term[g] * _F32(0.5)
        np.dot(_SERIES, terms, psi[top + 1 : top + 1 + _DEPTHS_PER_SLAB])

    # Weight ψ*Sψ at each step by the density of the sources, which is interpolated linearly.
    s_psi = np.dot(psi[:count], overlap.T)
    total = 0.0
    total_weight = 0.0
    for n in range(count):
        position = n * step / depths[1]
        index = min(int(position), len(density) - 2)
        local_density = density[index] + (position - index) * (density[index + 1] - density[index])
        weight = local_density * (1 if n else 0.5)  # The step at the surface is half as thick.
        for g in range(size):
            total += weight * (psi[n, g].conjugate() * s_psi[n, g]).real
        total_weight += weight
    return total / total_weight
