"""Master-pattern files in other programs' formats."""

import struct

import numpy as np

from indexsvc.forward.io import sht


def write_sht(path, coefficients):
    """A triclinic crystal, with every coefficient stored."""
    values = coefficients[np.triu_indices(len(coefficients))].astype("<c16").tobytes()
    content = struct.pack("<4sbb14xf12x2h", b"*sht", 1, 1, 20, 0, 0) + struct.pack("<b5xh", 1, 0)
    content += (
        struct.pack("<B15x6f4f4x6h", 1, 0.3, 0.3, 0.3, 90, 90, 90, 1, 0, 0, 0, 0, 0, 4, 0, 0, 0) + b"test\0\0\0\0"
    )
    content += struct.pack("<hbbi", len(coefficients), 1, 0, len(values) // 8) + values
    path.write_bytes(content + struct.pack("<I", sht.checksum(content)))
    return path
