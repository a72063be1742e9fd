"""Where backscattered electrons come from and go: Joy's single-scattering Monte Carlo in an amorphous solid.

An electron flies straight between screened Rutherford collisions, and slows continuously by Joy and Luo's form of
Bethe's law. Lengths are in ångström and energies in keV.

The electrons of a batch draw on one stream of random numbers. So if rounding gives one of them a collision more, all
that follow take other paths. The kernels therefore round alike on every processor.
"""

import threading
from dataclasses import dataclass
from typing import NamedTuple

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans, repeatable_kernel
from indexsvc.crystal import Structure
from indexsvc.forward.dynamical.settings import MasterSettings
from indexsvc.forward.lambert import to_square
from indexsvc.progress import Progress, Tally, silent

_F32 = np.float32  # A bare number would widen a kernel's arithmetic to float64.

_DIRECTION_SIDE = 101  # The bins across the Lambert square, in the histogram by direction.
_DEPTH_SIDE = 11  # The bins across the Lambert square, in the histogram by depth.
_DEPTH_BINS = 101
_DEEPEST_FREE_PATHS = 6  # The histogram by depth reaches this many mean free paths, at the beam's energy.
_LEAST_FOR_OWN_DEPTHS = 200  # An energy bin needs this many electrons to have its own distribution of depths.

_BATCH_ELECTRONS = 50_000  # Each batch has its own seed.
_LANES = 256  # This many electrons are advanced side by side.
_TABLE_ENERGIES = 2048  # The transport is tabulated at this many energies.

# The cosines and sines (1024, 2) of evenly spaced azimuths
_AZIMUTHS = np.exp(2j * np.pi * (np.arange(1024) + 0.5) / 1024).astype(np.complex64).view(_F32).reshape(-1, 2)

# The columns of `_Transport.table`
_FREE_PATH = 0  # the mean free path, in Å
_STOPPING_POWER = 1  # the loss of energy, in keV per Å
_RANGE = 2  # the path that is left before the electron has slowed to the lowest energy, in Å


@dataclass(frozen=True, eq=False)
class Backscatter:
    """Counts of the electrons that leave the sample, each in its nearest bin.

    Attributes:
        by_direction: int64 (energies, side, side), on the Lambert square of the sample frame.
        by_depth: int64 (energies, depths, side, side), on a coarser square. An electron's depth is the length of its
            last flight, along which it diffracts.
        depth_step: The step between the depths, in Å. The first depth is 0.
    """

    by_direction: Array
    by_depth: Array
    depth_step: float

    def depth_density(self, energy_bin: int) -> Array:
        """The electrons per step of depth (depths,) in one energy bin, or in all bins if that one has too few."""
        counts = self.by_depth.sum(axis=(2, 3), dtype=float)
        density = counts[energy_bin]
        if density.sum() < _LEAST_FOR_OWN_DEPTHS:
            density = counts.sum(axis=0)
        return np.concatenate([2 * density[:1], density[1:]])  # The first bin is half as wide.


class _Transport(NamedTuple):
    """How a solid scatters and slows electrons."""

    table: Array  # float32 (energies, 3), in even steps from the lowest energy to the beam's
    screening: Array  # float32: each element's screening parameter × the energy
    cumulative_fractions: Array  # float32: the fraction of the collisions that are with each element or an earlier one
    beam_free_path: float  # the mean free path at the beam's energy


def backscatter(
    structure: Structure, settings: MasterSettings, progress: Progress = silent, energies_kev: Array | None = None
) -> Backscatter:
    """Follow electrons until they leave the sample or slow to the lowest energy, and count those that leave.

    The counts do not depend on the number of cores.

    Args:
        structure: The crystal, of which only the composition and the density matter.
        settings: The sample tilt, the number of electrons and the energies.
        progress: Receives the number of electrons that have been followed.
        energies_kev: Evenly spaced energy bins in place of those of `settings`. The last is the beam's energy.
    """
    if energies_kev is None:
        energies_kev = settings.energies_kev
    lowest_kev, beam_kev = energies_kev[0], energies_kev[-1]
    tilt_rad = np.radians(settings.sample_tilt_deg)
    transport = _transport(structure, lowest_kev, beam_kev)
    depth_step = _DEEPEST_FREE_PATHS * transport.beam_free_path / (_DEPTH_BINS - 1)
    counts = Backscatter(
        by_direction=np.zeros((len(energies_kev), _DIRECTION_SIDE, _DIRECTION_SIDE), np.int64),
        by_depth=np.zeros((len(energies_kev), _DEPTH_BINS, _DEPTH_SIDE, _DEPTH_SIDE), np.int64),
        depth_step=float(f"{depth_step:.2g}"),
    )
    tally = Tally(progress, "Following electrons", settings.electrons)
    lock = threading.Lock()

    def follow_batch(span: slice) -> None:
        count = span.stop - span.start
        rng = np.random.default_rng(span.start)
        exits = _follow(
            rng,
            count,
            tilt_rad,
            lowest_kev,
            beam_kev,
            transport.table,
            transport.screening,
            transport.cumulative_fractions,
        )
        a, b, energy, depth = exits.T
        energy_bin = np.rint((energy - lowest_kev) / (energies_kev[1] - lowest_kev)).astype(int)
        depth_bin = np.rint(depth / counts.depth_step).astype(int)
        fine_bins = _lambert_bins(a, b, _DIRECTION_SIDE)
        coarse_bins = _lambert_bins(a, b, _DEPTH_SIDE)
        shallow = depth_bin < _DEPTH_BINS
        with lock:
            np.add.at(counts.by_direction, (energy_bin, *fine_bins), 1)
            np.add.at(counts.by_depth, (energy_bin[shallow], depth_bin[shallow], *coarse_bins[:, shallow]), 1)
        tally.add(count)

    for_spans(follow_batch, settings.electrons, _BATCH_ELECTRONS, _BATCH_ELECTRONS)
    return counts


def _lambert_bins(a: Array, b: Array, side: int) -> Array:
    """The nearest rows and columns (2, n) for coordinates on the Lambert square."""
    return np.rint((np.stack([b, a]) + 1) * (side // 2)).astype(int)


def _transport(structure: Structure, lowest_kev: float, beam_kev: float) -> _Transport:
    """Tabulate Joy's formulae. Arrays have the elements along their rows and the energies along their columns."""
    energies = np.linspace(lowest_kev, beam_kev, _TABLE_ENERGIES)
    z = np.array([gemmi.Element(name).atomic_number for name in structure.contents], float)[:, None]
    atom_density = np.array(list(structure.contents.values()))[:, None] / structure.volume  # in 1/Å³

    # The screened Rutherford cross-section gives the collisions per Å.
    screening = 3.4e-3 * z**0.67 / energies
    relativistic = ((energies + 511) / (energies + 1022)) ** 2
    collisions = atom_density * 5.21e-5 * (z / energies) ** 2 * 4 * np.pi / (screening * (1 + screening)) * relativistic
    free_path = 1 / collisions.sum(axis=0)
    cumulative_fractions = np.cumsum(collisions[:, -1]) / collisions[:, -1].sum()

    # Bethe's law gives the loss of energy, from each element's mean ionisation potential.
    ionisation_kev = 1e-3 * np.where(z < 13, 11.5 * z, 9.76 * z + 58.5 * z**-0.19)
    losses = 1.3035e-3 * atom_density * z / energies * np.log(1.166 * (energies / ionisation_kev + 0.85))
    stopping_power = losses.sum(axis=0)
    remaining_range = np.cumsum(1 / stopping_power) * (beam_kev - lowest_kev) / (_TABLE_ENERGIES - 1)

    return _Transport(
        table=np.column_stack([free_path, stopping_power, remaining_range]).astype(_F32),
        screening=(screening[:, -1] * energies[-1]).astype(_F32),
        cumulative_fractions=cumulative_fractions.astype(_F32),
        beam_free_path=free_path[-1],
    )


@repeatable_kernel
def _follow(
    rng: np.random.Generator,
    count: int,
    tilt_rad: float,
    lowest_kev: float,
    beam_kev: float,
    table: Array,
    screening: Array,
    cumulative_fractions: Array,
) -> Array:
    """Follow `count` electrons. For those that leave, give (n, 4) two Lambert coordinates, energy and last flight.

    The sample lies below a height of 0. Each step of an electron depends on the one before it, so many electrons are
    advanced side by side, each in its own lane.
    """
    exits = np.empty((count, 4), _F32)
    exit_count = 0
    started = 0
    state = np.zeros((5, _LANES), _F32)
    x, y, z = state[0], state[1], state[2]  # the direction of flight
    height = state[3]
    energy = state[4]  # A lane with no energy is free.
    one_minus_cos = np.zeros(_LANES, _F32)  # of the polar angle of the next deflection
    cos_azimuth = np.ones(_LANES, _F32)
    sin_azimuth = np.zeros(_LANES, _F32)
    rows_per_kev = _F32((len(table) - 1) / (beam_kev - lowest_kev))
    flying = 1
    while flying or started < count:
        flying = 0
        for n in range(_LANES):
            if energy[n] == 0:
                if started == count:
                    continue
                x[n], y[n], z[n] = np.sin(tilt_rad), 0, -np.cos(tilt_rad)
                height[n] = 0
                energy[n] = beam_kev
                started += 1

            row = np.uint32((energy[n] - _F32(lowest_kev)) * rows_per_kev + _F32(0.5))
            flight = table[row, _FREE_PATH] * _F32(rng.standard_exponential())
            if height[n] + flight * z[n] > 0:  # The electron reaches the surface.
                last_flight = -height[n] / z[n]
                exit_energy = energy[n] - last_flight * table[row, _STOPPING_POWER]
                if exit_energy > lowest_kev:
                    exits[exit_count, 0], exits[exit_count, 1] = to_square(x[n], y[n], z[n])
                    exits[exit_count, 2] = exit_energy
                    exits[exit_count, 3] = last_flight
                    exit_count += 1
                energy[n] = 0
                continue
            height[n] += flight * z[n]
            energy[n] -= flight * table[row, _STOPPING_POWER]
            if energy[n] <= lowest_kev or -height[n] > table[row, _RANGE]:  # It is too slow, or too deep to come back.
                energy[n] = 0
                continue
            flying += 1

            # One draw of 53 bits gives the element (the top 12), the polar angle (the lowest 24) and the azimuth (the
            # 10 above those).
            bits = np.uint64(rng.random() * 2.0**53)
            element = 0
            while cumulative_fractions[element] * 4096 < np.int32(bits >> np.uint64(41)):
                element += 1
            uniform = _F32(np.int32(bits & np.uint64(0xFFFFFF)) / 2**24)
            alpha = screening[element] / energy[n]
            one_minus_cos[n] = _F32(2) * alpha * uniform / (_F32(1) + alpha - uniform)
            azimuth = np.uint32(bits >> np.uint64(24)) & np.uint32(len(_AZIMUTHS) - 1)
            cos_azimuth[n], sin_azimuth[n] = _AZIMUTHS[azimuth, 0], _AZIMUTHS[azimuth, 1]
        _deflect(x, y, z, one_minus_cos, cos_azimuth, sin_azimuth)
    return exits[:exit_count]


@repeatable_kernel
def _deflect(x: Array, y: Array, z: Array, one_minus_cos: Array, cos_azimuth: Array, sin_azimuth: Array) -> None:
    """Deflect each unit vector (x, y, z) in place, by a polar angle and towards an azimuth."""
    for n in range(len(x)):
        cos = _F32(1) - one_minus_cos[n]
        sin = np.sqrt(abs(one_minus_cos[n] * (_F32(2) - one_minus_cos[n])))
        # u and v lie along two axes normal to the vector, which need no special case at the poles (Duff et al. 2017).
        sign = _F32(1) if z[n] >= 0 else _F32(-1)
        a = _F32(-1) / (sign + z[n])
        b = x[n] * y[n] * a
        u = sin * cos_azimuth[n]
        v = sin * sin_azimuth[n]
        new_x = cos * x[n] + u * (_F32(1) + sign * x[n] * x[n] * a) + v * b
        new_y = cos * y[n] + u * sign * b + v * (sign + y[n] * y[n] * a)
        new_z = cos * z[n] - u * sign * x[n] - v * y[n]
        scale = _F32(1) / np.sqrt(new_x * new_x + new_y * new_y + new_z * new_z + _F32(1e-20))
        x[n], y[n], z[n] = new_x * scale, new_y * scale, new_z * scale
