"""EMSphInx's `.sht` master patterns, as specified by EMsoft-org/SHTfile: spherical harmonics behind a few headers."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.crystal import Phase
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, reading
from indexsvc.forward.harmonics import synthesise
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.projection import sample_hemispheres

MAGIC = b"*sht"
MAX_BANDWIDTH = 1024
_MAX_BYTES = 9 << 20
_EVEN_DEGREES, _EVEN_SUMS, _REAL, _ALTERNATING = 1, 2, 4, 8
_CONTRAST = 0.2  # The files hold a pattern with its mean taken out. This is about the deviation that masters have.


def checksum(content: bytes) -> int:
    """The format's CRC-32C. It shifts right with the unreflected polynomial, so no library computes it."""
    table = list(range(256))
    for _ in range(8):
        table = [(value >> 1) ^ (0x1EDC6F41 if value & 1 else 0) for value in table]
    value = 0xFFFFFFFF
    for byte in content:
        value = (value >> 8) ^ table[(value ^ byte) & 0xFF]
    return value ^ 0xFFFFFFFF


class _Blocks:
    def __init__(self, path: PathLike, content: bytes) -> None:
        self._path, self._content, self.offset = path, content, 0

    def take(self, size: int) -> bytes:
        if size < 0 or self.offset + size > len(self._content):
            raise FormatError(f"{self._path} is truncated or damaged: it is shorter than its header says.")
        self.offset += size
        return self._content[self.offset - size : self.offset]

    def fields(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def strings(self, lengths: Any) -> list[str]:
        return [self.take(-(-length // 8) * 8)[:length].decode("utf-8", "replace") for length in lengths]


def read_master(path: PathLike) -> MasterPattern:
    content = first_bytes(path, _MAX_BYTES)
    blocks = _Blocks(path, content)
    with reading(path, "a .sht master pattern"):
        major, minor, voltage_kv, *lengths = blocks.fields("<4xbb14xf12x2h")
        if (major, minor) != (1, 1):
            raise FormatError(f"{path} is a .sht file of version {major}.{minor}. Only 1.1 can be read.")
        blocks.strings(lengths)
        crystals, record_size = blocks.fields("<b5xh")
        if crystals != 1:
            raise FormatError(f"{path} averages {crystals} crystals. A master pattern must be of one.")
        number, *values = blocks.fields("<B15x6f4f4x6h")
        (a, b, c, alpha, beta, gamma), rotation, (atoms, *lengths) = values[:6], values[6:10], values[10:]
        blocks.take(32 * atoms)
        formula, name, *_ = blocks.strings(lengths)
        blocks.take(record_size)
        bandwidth, fold, flags, count = blocks.fields("<hbbi")
        if not 2 <= bandwidth <= MAX_BANDWIDTH:
            raise FormatError(f"{path} has a bandwidth of {bandwidth}. It must be 2 to {MAX_BANDWIDTH:,}.")
        packed = np.frombuffer(blocks.take(8 * count), "<f8")
        if checksum(content[: blocks.offset]) != blocks.fields("<I")[0]:
            raise FormatError(f"{path} is damaged: its checksum is wrong. Copy it again.")
        if abs(rotation[0]) < 1 - 1e-6:
            raise FormatError(
                f"The pattern in {path} is rotated away from its crystal's frame, which is not supported."
            )
        lattice = round(10 * a, 5), round(10 * b, 5), round(10 * c, 5), alpha, beta, gamma  # from nanometres
        phase = Phase.from_number(name or formula or Path(path).stem, number, lattice)
        coefficients, side = _unpack(packed, bandwidth, max(fold, 1), flags), 2 * max(round(0.65 * bandwidth), 50) + 1
        # The files of the public library, EMsoft-org/SHTdatabase, have every feature one ring of the transform's grid
        # too near the equator. That is 0.47°, which breaks cubic symmetry and would bias orientations. Nothing in a
        # file says whether it has the fault, but a band is straight, and so sharp, only in the right reading.
        readings = [_lifted(synthesise(coefficients, side, shift)) for shift in (0, np.pi / bandwidth)]
        return max((MasterPattern(phase, reading, voltage_kv) for reading in readings), key=band_sharpness)


def _lifted(values: Array) -> Array:
    """Intensities with a mean of 1 and none negative."""
    return 1 + (values - values.mean()) / max(values.std() / _CONTRAST, values.mean() - values.min(), 1e-30)


def band_sharpness(master: MasterPattern) -> float:
    """The steepness of the profiles across the bands of low-index planes, each averaged around its great circle."""
    planes = np.array([hkl for hkl in np.ndindex(5, 5, 3) if hkl[2] and hkl[:2] != (2, 2)]) - [2, 2, 0]
    normal = unit(planes @ np.linalg.inv(master.phase.basis))[:, None, None]
    first = unit(np.cross(normal, [0, 0, 1]))
    offset, turn = np.radians(np.arange(-4, 4, 0.2))[:, None, None], np.radians(np.arange(0, 360, 2.0))[:, None]
    directions = unit(first * np.cos(turn) + np.cross(normal, first) * np.sin(turn) + normal * offset)
    profiles = sample_hemispheres(master.hemispheres, directions).mean(axis=2)
    return float(np.square(np.diff(profiles, axis=1)).mean() / master.hemispheres.var())


def _unpack(packed: Array, bandwidth: int, fold: int, flags: int) -> Array:
    """Coefficients [m, l]. Those that symmetry makes zero are not stored, and nor is a part that it makes zero."""
    order, degree = np.indices((bandwidth, bandwidth))
    stored = (order % fold == 0) & (degree >= order)
    if flags & _EVEN_DEGREES:
        stored &= degree % 2 == 0
    if flags & _EVEN_SUMS:
        stored &= (degree + order) % 2 == 0
    values = packed if flags & (_REAL | _ALTERNATING) else packed.view("<c16")
    if len(values) != stored.sum():
        raise ValueError(f"it holds {len(values):,} harmonics where its flags call for {stored.sum():,}")
    coefficients = np.zeros(order.shape, complex)
    coefficients[stored] = values
    if flags & _ALTERNATING:
        coefficients[fold :: 2 * fold] *= 1j
    return coefficients
