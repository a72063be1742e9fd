"""Where backscattered electrons come from and go: Joy's single-scattering Monte Carlo in an amorphous solid.

An electron flies straight between screened Rutherford collisions, and slows continuously by Joy and Luo's form of
Bethe's law. Lengths are in ångström and energies in keV.
"""

import threading
from dataclasses import dataclass

import gemmi
import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import for_spans, kernel
from indexsvc.crystal import Structure
from indexsvc.forward.dynamical.settings import MasterSettings
from indexsvc.forward.lambert import to_square
from indexsvc.progress import Progress, Tally, silent

_SIDE, _COARSE_SIDE, _DEPTHS = 101, 11, 101
_FREE_PATHS = 6  # how deep the histogram reaches
_BATCH, _LANES, _TABLE = 50_000, 256, 2048
_F = np.float32
_AZIMUTHS = np.exp(2j * np.pi * (np.arange(1024) + 0.5) / 1024).astype(np.complex64).view(_F).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Backscatter:
    """Counts of the electrons that leave, each in its nearest bin. Directions are on the sample's Lambert square.

    Attributes:
        by_direction: (energies, side, side).
        by_depth: (energies, depths, side, side), on a coarser grid. An electron's depth is the length of its last
            flight, along which it diffracts.
        depth_step: In Å. The first depth is 0.
    """

    by_direction: Array
    by_depth: Array
    depth_step: float

    def depth_density(self, energy: int) -> Array:
        """How the depths of one energy are distributed. All energies stand in for one that has too few electrons."""
        counts = self.by_depth.sum(axis=(2, 3), dtype=float)
        density = counts[energy] if counts[energy].sum() >= 200 else counts.sum(axis=0)
        return np.concatenate([2 * density[:1], density[1:]])  # The first bin is half as wide.


def _transport(structure: Structure, energies: Array) -> tuple[Array, Array, Array, Array]:
    """The mean free path and the loss per Å at each energy; each element's screening × energy, and the cumulative share
    of the collisions that are with it."""
    numbers = np.array([gemmi.Element(name).atomic_number for name in structure.contents], float)[:, None]
    atoms = np.array(list(structure.contents.values()))[:, None] / structure.volume
    screening = 3.4e-3 * numbers**0.67 / energies
    relativistic = ((energies + 511) / (energies + 1022)) ** 2
    collisions = atoms * 5.21e-5 * (numbers / energies) ** 2 * 4 * np.pi / (screening * (1 + screening)) * relativistic
    ionisation = 1e-3 * np.where(numbers < 13, 11.5 * numbers, 9.76 * numbers + 58.5 * numbers**-0.19)
    loss = 1.3035e-3 * atoms * numbers / energies * np.log(1.166 * (energies / ionisation + 0.85))
    shares = np.cumsum(collisions[:, -1]) / collisions[:, -1].sum()
    return 1 / collisions.sum(axis=0), loss.sum(axis=0), screening[:, -1] * energies[-1], shares


def backscatter(
    structure: Structure, settings: MasterSettings, progress: Progress = silent, energies_kev: Array | None = None
) -> Backscatter:
    """Follow electrons until they leave or fall below the lowest energy. The counts do not depend on the cores."""
    energies = settings.energies_kev if energies_kev is None else energies_kev
    free_path, loss, screening, shares = _transport(structure, np.linspace(energies[0], energies[-1], _TABLE))
    reach = np.cumsum(1 / loss) * (energies[-1] - energies[0]) / (_TABLE - 1)
    table = np.column_stack([free_path, loss, reach]).astype(_F)
    counts = Backscatter(
        np.zeros((len(energies), _SIDE, _SIDE), np.int64),
        np.zeros((len(energies), _DEPTHS, _COARSE_SIDE, _COARSE_SIDE), np.int64),
        float(f"{_FREE_PATHS * free_path[-1] / (_DEPTHS - 1):.2g}"),
    )
    followed, lock = Tally(progress, "Following electrons", settings.electrons), threading.Lock()

    def run(span: slice) -> None:
        count = span.stop - span.start
        exits = _follow(
            np.random.default_rng(span.start), count, np.radians(settings.sample_tilt_deg),
            energies[0], energies[-1], table, screening.astype(_F), shares.astype(_F),
        )  # fmt: skip
        a, b, energy, depth = exits.T
        level = np.rint((energy - energies[0]) / (energies[1] - energies[0])).astype(int)
        fine, coarse = (np.rint((np.stack([b, a]) + 1) * (n // 2)).astype(int) for n in (_SIDE, _COARSE_SIDE))
        layer = np.rint(depth / counts.depth_step).astype(int)
        shallow = layer < _DEPTHS
        with lock:
            np.add.at(counts.by_direction, (level, *fine), 1)
            np.add.at(counts.by_depth, (level[shallow], layer[shallow], *coarse[:, shallow]), 1)
        followed.add(count)

    for_spans(run, settings.electrons, _BATCH, _BATCH)
    return counts


@kernel
def _follow(
    rng: np.random.Generator,
    count: int,
    tilt: float,
    lowest: float,
    beam: float,
    table: Array,
    screening: Array,
    shares: Array,
) -> Array:
    """The Lambert coordinates, energy and last flight (n, 4) of those among `count` electrons that leave.

    The sample fills z < 0. One electron's steps each wait for the last, so many are advanced side by side.
    """
    exits, left, started = np.empty((count, 4), _F), 0, 0
    state = np.zeros((5, _LANES), _F)  # A lane with no energy is free.
    x, y, z, height, energy = state[0], state[1], state[2], state[3], state[4]
    polar, across, along = np.zeros(_LANES, _F), np.ones(_LANES, _F), np.zeros(_LANES, _F)
    per_kev, flying = _F((len(table) - 1) / (beam - lowest)), 1
    while flying or started < count:
        flying = 0
        for n in range(_LANES):
            if energy[n] == 0:
                if started == count:
                    continue
                x[n], y[n], z[n], height[n], energy[n] = np.sin(tilt), 0, -np.cos(tilt), 0, beam
                started += 1
            row = np.uint32((energy[n] - _F(lowest)) * per_kev + _F(0.5))
            flight = table[row, 0] * _F(rng.standard_exponential())
            if height[n] + flight * z[n] > 0:
                last = -height[n] / z[n]
                final = energy[n] - last * table[row, 1]
                if final > lowest:
                    a, b = to_square(x[n], y[n], z[n])
                    exits[left, 0], exits[left, 1], exits[left, 2], exits[left, 3] = a, b, final, last
                    left += 1
                energy[n] = 0
                continue
            height[n] += flight * z[n]
            energy[n] -= flight * table[row, 1]
            if energy[n] <= lowest or -height[n] > table[row, 2]:  # too slow, or too deep ever to come back
                energy[n] = 0
                continue
            flying += 1
            # Separate bits of one draw give the element, the polar angle and the azimuth.
            bits, element = np.uint64(rng.random() * 2.0**53), 0
            while shares[element] * 4096 < np.int32(bits >> np.uint64(41)):
                element += 1
            chance, alpha = _F(np.int32(bits & np.uint64(0xFFFFFF)) / 2**24), screening[element] / energy[n]
            polar[n] = _F(2) * alpha * chance / (_F(1) + alpha - chance)
            turn = np.uint32(bits >> np.uint64(24)) & np.uint32(len(_AZIMUTHS) - 1)
            across[n], along[n] = _AZIMUTHS[turn, 0], _AZIMUTHS[turn, 1]
        _deflect(x, y, z, polar, across, along)
    return exits[:left]


@kernel
def _deflect(x: Array, y: Array, z: Array, polar: Array, across: Array, along: Array) -> None:
    """Turn unit vectors by the angle whose 1 − cos is `polar`, toward the azimuth whose cosine and sine follow."""
    for n in range(len(x)):
        cos, sin = _F(1) - polar[n], np.sqrt(abs(polar[n] * (_F(2) - polar[n])))
        # Two axes normal to the vector, with no special case at the poles (Duff et al. 2017)
        sign = _F(1) if z[n] >= 0 else _F(-1)
        a = _F(-1) / (sign + z[n])
        b, u, v = x[n] * y[n] * a, sin * across[n], sin * along[n]
        new_x = cos * x[n] + u * (_F(1) + sign * x[n] * x[n] * a) + v * b
        new_y = cos * y[n] + u * sign * b + v * (sign + y[n] * y[n] * a)
        new_z = cos * z[n] - u * sign * x[n] - v * y[n]
        scale = _F(1) / np.sqrt(new_x * new_x + new_y * new_y + new_z * new_z + _F(1e-20))
        x[n], y[n], z[n] = new_x * scale, new_y * scale, new_z * scale
