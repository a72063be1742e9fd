"""EMSphInx's `.sht` master patterns, as specified by EMsoft-org/SHTfile: a few headers, then spherical harmonics."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.compiled import inner_kernel
from indexsvc.crystal import Phase
from indexsvc.errors import FormatError
from indexsvc.files import PathLike, first_bytes, reading
from indexsvc.forward.io.harmonics import synthesise
from indexsvc.forward.master import MasterPattern
from indexsvc.forward.projection import sample_hemispheres

#: The first bytes of a file.
MAGIC = b"*sht"
#: The most degrees of harmonics that a file may have.
MAX_BANDWIDTH = 1024

_MAX_BYTES = 9 << 20  # This holds every coefficient of the largest bandwidth, and the headers.
_ATOM_BYTES = 32
_CRC_POLYNOMIAL = 0x1EDC6F41
_HALF_SIDE_PER_BANDWIDTH = 0.65  # The pixels from pole to equator of the grid, over the bandwidth.
_LEAST_HALF_SIDE = 50  # in pixels
# The files hold a pattern with its mean taken out. This is about the usual ratio of standard deviation to mean.
_CONTRAST = 0.2

# These flags say which coefficients, or parts of them, are left out because symmetry makes them zero.
_EVEN_DEGREES = 1  # Only even degrees l are stored.
_EVEN_SUMS = 2  # Only even l + m are stored.
_REAL = 4  # The coefficients are real.
_ALTERNATING = 8  # The stored orders are alternately real and imaginary.


class _Cursor:
    """Reads a file's content from its start, and refuses to go past its end."""

    def __init__(self, path: PathLike, content: bytes) -> None:
        self._path = path
        self._content = content
        self.offset = 0

    def take(self, size: int) -> bytes:
        """The next `size` bytes."""
        start, end = self.offset, self.offset + size
        if size < 0 or end > len(self._content):
            raise FormatError(f"{self._path} is truncated or damaged: it is shorter than its header says.")
        self.offset = end
        return self._content[start:end]

    def fields(self, layout: str) -> tuple[Any, ...]:
        """The next values, in a layout of the module `struct`."""
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def strings(self, lengths: Sequence[int]) -> list[str]:
        """The next strings, each of which is padded to a multiple of 8 bytes."""
        strings = []
        for length in lengths:
            padding = -length % 8
            strings.append(self.take(length + padding)[:length].decode("utf-8", "replace"))
        return strings


def read_master(path: PathLike) -> MasterPattern:
    """Read the harmonics, and sum them onto a Lambert grid as intensities with a mean of 1."""
    content = first_bytes(path, _MAX_BYTES)
    cursor = _Cursor(path, content)
    with reading(path, "a .sht master pattern"):
        # The file's header
        major, minor, voltage_kv, *string_lengths = cursor.fields("<4xbb14xf12x2h")
        if (major, minor) != (1, 1):
            raise FormatError(f"{path} is a .sht file of version {major}.{minor}. Only 1.1 can be read.")
        cursor.strings(string_lengths)
        crystal_count, simulation_record_bytes = cursor.fields("<b5xh")
        if crystal_count != 1:
            raise FormatError(f"{path} averages {crystal_count} crystals. A master pattern must be of one.")

        # The crystal, and the record of its simulation
        (space_group_number,) = cursor.fields("<B15x")
        a_nm, b_nm, c_nm, alpha, beta, gamma = cursor.fields("<6f")
        rotation = cursor.fields("<4f4x")
        atom_count, *string_lengths = cursor.fields("<6h")
        cursor.take(_ATOM_BYTES * atom_count)
        formula, name, *_ = cursor.strings(string_lengths)
        cursor.take(simulation_record_bytes)

        # The harmonics, and the checksum of all that precedes it
        bandwidth, z_fold, flags, value_count = cursor.fields("<hbbi")
        if not 2 <= bandwidth <= MAX_BANDWIDTH:
            raise FormatError(f"{path} has a bandwidth of {bandwidth}. It must be 2 to {MAX_BANDWIDTH:,}.")
        packed = np.frombuffer(cursor.take(8 * value_count), "<f8")
        computed_checksum = checksum(content[: cursor.offset])
        (stored_checksum,) = cursor.fields("<I")
        if computed_checksum != stored_checksum:
            raise FormatError(f"{path} is damaged: its checksum is wrong. Copy it again.")

        if abs(rotation[0]) < 1 - 1e-6:
            raise FormatError(
                f"The pattern in {path} is rotated away from its crystal's frame, which is not supported."
            )
        lattice = round(10 * a_nm, 5), round(10 * b_nm, 5), round(10 * c_nm, 5), alpha, beta, gamma
        phase = Phase.from_number(name or formula or Path(path).stem, space_group_number, lattice)
        coefficients = _unpack(packed, bandwidth, max(z_fold, 1), flags)
        return _sharpest_synthesis(coefficients, phase, voltage_kv)


def checksum(content: bytes) -> int:
    """The format's CRC-32C. It shifts right with the unreflected polynomial, so no library computes it."""
    table = list(range(256))
    for _ in range(8):
        table = [(entry >> 1) ^ (_CRC_POLYNOMIAL if entry & 1 else 0) for entry in table]
    return _remainder(np.frombuffer(content, np.uint8), np.array(table))


@inner_kernel
def _remainder(content: Array, table: Array) -> int:
    value = 0xFFFFFFFF
    for byte in content:
        value = (value >> 8) ^ table[(value ^ byte) & 0xFF]
    return value ^ 0xFFFFFFFF


def _unpack(packed: Array, bandwidth: int, z_fold: int, flags: int) -> Array:
    """The complex coefficients [m, l]. A `z_fold` axis leaves only the orders m that are its multiples."""
    order, degree = np.indices((bandwidth, bandwidth))
    stored = (order % z_fold == 0) & (degree >= order)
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
        coefficients[z_fold :: 2 * z_fold] *= 1j
    return coefficients


def _sharpest_synthesis(coefficients: Array, phase: Phase, voltage_kv: float) -> MasterPattern:
    """Sum the harmonics with and without a correction in latitude, and keep the pattern with the sharper bands.

    The files of the public library, EMsoft-org/SHTdatabase, have every feature one ring of the transform's grid too
    near the equator. That is 0.47°, which breaks cubic symmetry and would bias orientations. Nothing in a file says
    whether it has this fault. But a band follows its great circle, and so has a sharp mean profile, only in the right
    one of the two patterns.
    """
    bandwidth = len(coefficients)
    half_side = max(round(_HALF_SIDE_PER_BANDWIDTH * bandwidth), _LEAST_HALF_SIDE)
    candidates = []
    for shift_rad in (0, np.pi / bandwidth):
        intensities = _as_intensities(synthesise(coefficients, 2 * half_side + 1, shift_rad))
        candidates.append(MasterPattern(phase, intensities, voltage_kv))
    return max(candidates, key=_band_sharpness)


def _as_intensities(values: Array) -> Array:
    """Scale to a mean of 1 and the usual contrast, or less contrast if a value would otherwise be negative."""
    mean = values.mean()
    scale = max(values.std() / _CONTRAST, mean - values.min(), 1e-30)
    return 1 + (values - mean) / scale


def _band_sharpness(master: MasterPattern) -> float:
    """The steepness of the profiles across the bands of low-index planes, each averaged around its great circle."""
    # The planes have h and k from −2 to 2, but not both 0, and l of 1 or 2.
    planes = np.array([(h, k, third) for h in range(-2, 3) for k in range(-2, 3) for third in (1, 2) if h or k])
    normal = unit(planes @ np.linalg.inv(master.phase.basis))[:, None, None]
    first_axis = unit(np.cross(normal, [0, 0, 1]))
    second_axis = np.cross(normal, first_axis)
    across_band = np.radians(np.arange(-4, 4, 0.2))[:, None, None]
    along_band = np.radians(np.arange(0, 360, 2.0))[:, None]
    directions = unit(first_axis * np.cos(along_band) + second_axis * np.sin(along_band) + normal * across_band)
    profiles = sample_hemispheres(master.hemispheres, directions).mean(axis=2)
    return float(np.square(np.diff(profiles, axis=1)).mean() / master.hemispheres.var())
