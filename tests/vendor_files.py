"""Writers of the makers' formats, from their published layouts."""

import struct

import h5py
import numpy as np


def up_bytes(patterns, shape=None, hexagonal=False, extra=0, step=(0.5, 0.5)):
    height, width = patterns.shape[-2:]
    if shape is None:
        return struct.pack("<4I", 1, width, height, 16) + patterns.tobytes()
    return (
        struct.pack("<4IBIIBdd", 3, width, height, 42, extra, shape[1], shape[0], hexagonal, *step) + patterns.tobytes()
    )


def ebsp_bytes(patterns, shape, version, order=None, compressed=0, beam=True):
    """The records of the points in `order`, in that order. The others are not stored."""
    count, (height, width) = shape[0] * shape[1], patterns.shape[-2:]
    start = b"" if version == 0 else struct.pack("<q", -version) + b"\0" * (version >= 4)
    offsets, records = np.zeros(count, "<i8"), b""
    for point in range(count) if order is None else order:
        row, col = divmod(point, shape[1])
        offsets[point] = len(start) + 8 * count + len(records)
        records += struct.pack("<2i", col, row) * (version >= 5)
        records += struct.pack("<4i", compressed, height, width, patterns[point].nbytes) + patterns[point].tobytes()
        x, y = 0.3 * col - 7, 0.3 * row + 2
        if version:
            records += (
                struct.pack("<2d", x, y) if version == 1 else struct.pack("<?d?d", 1, x, 1, y) if beam else b"\0\0"
            )
    return start + offsets.tobytes() + records


def ang_text(x, y, euler, pc_tsl=(0.5, 0.7, 0.6), hexagonal=False, more=""):
    header = "".join(f"# {axis}-star  {value}\n" for axis, value in zip("xyz", pc_tsl, strict=True))
    header += (
        f"{more}# Phase 1\n# MaterialName  Nickel é\n# Symmetry 43\n# GRID: {'Hex' if hexagonal else 'Sqr'}Grid\n#\n"
    )
    rows = (
        f" {a:.5f} {b:.5f} {c:.5f} {u:.5f} {v:.5f} 50.0 0.900 0 1 0.5\n"
        for (a, b, c), u, v in zip(euler, x, y, strict=True)
    )
    return header + "".join(rows)


def write_hdf5(path, datasets):
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            file[name] = value
    return path


def under(prefix, datasets):
    return {f"{prefix}/{name}": value for name, value in datasets.items()}
