"""Writers of the vendors' formats, from their published layouts."""

import struct

import h5py
import numpy as np


def up_bytes(patterns, shape=None, hexagonal=False, extra=0, step=(0.5, 0.5), map_id=b""):
    """An EDAX `.up1` or `.up2` file: of version 1; or 3, with the map's `shape`; or 4, with the 16 bytes of its ID."""
    height, width = patterns.shape[-2:]
    if shape is None:
        header = struct.pack("<4I", 1, width, height, 16)
    else:
        rows, cols = shape
        first = (4 if map_id else 3, width, height, 42 + len(map_id))
        header = struct.pack("<4IBIIBdd", *first, extra, cols, rows, hexagonal, *step) + map_id
    return header + patterns.tobytes()


def ebsp_bytes(patterns, shape, version, order=None, compressed=0, beam=True, step=(0.3, -0.3)):
    """An Oxford `.ebsp` file with the records of the points in `order`, in that order. The others are not stored.

    `step` is how the beam moves from column to column and from row to row. Its y is positive upwards.
    """
    rows, cols = shape
    count = rows * cols
    height, width = patterns.shape[-2:]
    start = b""
    if version >= 1:
        start += struct.pack("<q", -version)
    if version >= 4:
        start += b"\0"
    offsets = np.zeros(count, "<i8")
    records = b""
    for point in range(count) if order is None else order:
        row, col = divmod(point, cols)
        offsets[point] = len(start) + offsets.nbytes + len(records)
        if version >= 5:
            records += struct.pack("<2i", col, row)
        records += struct.pack("<4i", compressed, height, width, patterns[point].nbytes)
        records += patterns[point].tobytes()
        records += _ebsp_footer(version, beam, x=step[0] * col - 7, y=step[1] * row + 2)
    return start + offsets.tobytes() + records


def _ebsp_footer(version, beam, x, y):
    """The beam's position. From version 2 each coordinate follows a flag, and is left out unless `beam`."""
    if version == 0:
        return b""
    if version == 1:
        return struct.pack("<2d", x, y)
    if beam:
        return struct.pack("<?d?d", True, x, True, y)
    return struct.pack("<??", False, False)


def ang_text(x, y, euler, pc_tsl=(0.5, 0.7, 0.6), hexagonal=False, more=""):
    """An EDAX `.ang` file of nickel. `euler` is in radians, and `more` is further lines for the header."""
    grid = "HexGrid" if hexagonal else "SqrGrid"
    header = "".join(f"# {axis}-star  {value}\n" for axis, value in zip("xyz", pc_tsl, strict=True))
    header += f"{more}# Phase 1\n# MaterialName  Nickel é\n# Symmetry 43\n# GRID: {grid}\n#\n"
    lines = (
        f" {phi1:.5f} {phi:.5f} {phi2:.5f} {x_um:.5f} {y_um:.5f} 50.0 0.900 0 1 0.5\n"
        for (phi1, phi, phi2), x_um, y_um in zip(euler, x, y, strict=True)
    )
    return header + "".join(lines)


def ctf_text(x, y, euler, shape, acquisition=(0, 0, 0), conditions="KV\t15\tTiltAngle\t70\tTiltAxis\t0"):
    """An Oxford `.ctf` file of nickel, with Channel's five-digit coordinates. `euler` is in radians."""
    rows, cols = shape
    header = f"Channel Text File\nPrj\tmap\nJobMode\tGrid\nXCells\t{cols}\nYCells\t{rows}\n"
    header += "".join(f"AcqE{number}\t{angle}\n" for number, angle in enumerate(acquisition, 1))
    header += f"Euler angles refer to Sample Coordinate system (CS0)!\tMag\t500\t{conditions}\n"
    header += "Phases\t1\n3.524;3.524;3.524\t90;90;90\tNickel\t11\t225\nPhase\tX\tY\tEuler1\tEuler2\tEuler3\n"
    lines = (
        f"1\t{x_um:.5g}\t{y_um:.5g}\t{phi1:.4f}\t{phi:.4f}\t{phi2:.4f}\n"
        for (phi1, phi, phi2), x_um, y_um in zip(np.degrees(euler), x, y, strict=True)
    )
    return header + "".join(lines)


def pat_bytes(patterns, shape=None, background=None, order=None):
    """A Thermo Fisher `.pat` file with the points in `order`: of a map, or with no `shape` of single points."""
    rows, cols = shape or (0, 0)
    height, width = patterns.shape[-2:]
    content = struct.pack("<5IhBh", 1, cols, rows, width, height, -bool(shape), 16, -(background is not None))
    content += b"" if background is None else background.astype("<u2").tobytes()
    for point in range(len(patterns)) if order is None else order:
        content += struct.pack("<2I", *divmod(point, cols or 7)[::-1]) + patterns[point].astype("<u2").tobytes()
    return content


def osc_bytes(x, y, euler, phase=0, names=("Nickel",), columns=10, step=(1, 1), before_steps="length", unscanned=0):
    """An EDAX `.osc` file. `before_steps` is what its version has there: "length", "zero" or "nothing"."""
    table = np.zeros((len(x) + unscanned, columns), "<f4")
    table[:, :3] = 4 * np.pi
    table[: len(x), :8] = np.column_stack(np.broadcast_arrays(*np.transpose(euler), x, y, 50, 0.9, phase))
    head = struct.pack("<8I", 0, 0, 0, 0, len(set(x)), len(set(y)), len(table), 0).ljust(1860, b"\0")
    head += struct.pack("<4f", 0.5, 0.7, 0.6, 15) + bytes(100) + b"\xb9\x0b\xef\xff\x01\0\0\0" + bytes(8)
    for name in names:
        head += struct.pack("<256si6fi", name.encode() + b"   ", 43, 3.5, 3.5, 3.5, 90, 90, 90, 2)
        head += struct.pack("<6i", 1, 1, 1, 2, 0, 0) + bytes(40)
    first = {"length": struct.pack("<I", 8 + 40 * len(table)), "zero": bytes(4), "nothing": b""}[before_steps]
    return head + b"\xb9\x0b\xef\xff\x02\0\0\0" + first + struct.pack("<2f", *step) + table.tobytes() + bytes(16)


def write_crc(path, euler, shape=None, phase=1, more=""):
    """Write Oxford's `.cpr` and `.crc` of nickel and iron at 15 kV: a map, or with no `shape` single points."""
    codes = [*(() if shape else (1, 2)), 3, 4, 5, 6, 7, 8, 10, 11, 12, 101]
    fields = [(str(code), "u1" if 7 <= code <= 11 else "<f4") for code in codes]
    records = np.ones(len(euler), [("phase", "u1"), *fields])
    records["phase"], records["6"] = phase, 0.4
    records["3"], records["4"], records["5"] = np.transpose(euler)
    job = f"GridDistX=0.2500\nGridDistY=0.2500\nxCells={shape[1]}\nyCells={shape[0]}\n" if shape else ""
    text = f"[General]\nVersion=5.0\nNotes=\n[Job]\nkV=15.00\nTiltAngle=70.00\nTiltAxis=0.00\nNoOfPoints={len(euler)}\n"
    text += f"{job}[SEMFields]\nDOEuler1=0\nDOEuler2=94.5\nDOEuler3=0\n{more}[Fields]\nCount={len(codes)}\n"
    text += "".join(f"Field{number}={code}\n" for number, code in enumerate(codes, 1)) + "[Phases]\nCount=2\n"
    for number, name in enumerate(("Nickel", "Iron bcc"), 1):
        text += f"[Phase{number}]\nStructureName={name}\na=3.5\nb=3.5\nc=3.5\nalpha=90\nbeta=90\ngamma=90\n"
        text += "LaueGroup=11\nSpaceGroup=225\n"
    path.with_suffix(".cpr").write_text(text + "[EDX Windows]\nCount=1\nWindow1=Ni Ka1\n", newline="\r\n")
    records.tofile(path.with_suffix(".crc"))
    return path


def hdf5_map(vendor, euler, shape, pattern_shape, pc, camera_tilt=0):
    """The datasets of a vendor's HDF5 file of nickel at 15 kV, with a step of 0.25 µm and no patterns.

    `euler` is in radians and in the vendor's frame. `pc` is in Bruker's convention, (3,) or (points, 3).
    """
    rows, cols = shape
    height, width = pattern_shape
    ones = np.ones(rows * cols, "i4")
    x, y, z = np.broadcast_to(pc, (rows * cols, 3)).T
    if vendor == "oxford":
        data = {"Euler": euler, "Phase": ones, "Pattern Center X": x, "Pattern Center Y": (1 - y) * height / width}
        data |= {"Detector Distance": z * height / width}
        header = {"X Cells": cols, "Y Cells": rows, "X Step": 0.25, "Y Step": 0.25, "Beam Voltage": 15}
        header |= {"Tilt Angle": np.radians(70), "Detector Orientation Euler": np.radians([[0, 90 + camera_tilt, 0]])}
        header |= {"Pattern Height": height, "Pattern Width": width, "Phases/1/Phase Name": "Nickel"}
    elif vendor == "bruker":
        data = dict(zip(("phi1", "PHI", "phi2"), np.degrees(euler).T, strict=True))
        data |= {"Phase": ones, "PCX": x, "PCY": y, "DD": z}
        header = {"NCOLS": cols, "NROWS": rows, "XSTEP": 0.25, "YSTEP": 0.25, "KV": 15, "SampleTilt": 70}
        header |= {"CameraTilt": camera_tilt, "PatternHeight": height, "PatternWidth": width, "Phases/1/Name": "Nickel"}
    else:
        data = dict(zip(("Phi1", "Phi", "Phi2"), euler.T, strict=True)) | {"Phase": 0 * ones, "CI": 0.9 * ones}
        header = {"nColumns": cols, "nRows": rows, "Step X": 0.25, "Step Y": 0.25, "Sample Tilt": 70}
        header |= {"Camera Elevation Angle": camera_tilt, "Pattern Height": height, "Pattern Width": width}
        stars = {"x-star": x.mean(), "y-star": 1 - y.mean(), "z-star": z.mean() * height / min(pattern_shape)}
        header |= under("Pattern Center Calibration", stars) | {"Phase/1/MaterialName": "Nickel"}
    return under("1/EBSD/Data", data) | under("1/EBSD/Header", header)


def apex_map(matrices, shape, phase=0, confidence=0.9, pc_tsl=(0.5, 0.7, 0.6), hexagonal=False):
    """The datasets of one map of an APEX project, of nickel and iron at 15 kV, by their paths from the map's group.

    `matrices` (points, 3, 3) take the sample to the crystal. `phase` counts from 0.
    """
    fields = [("Orientations", "f8", 9), ("IQ", "f4"), ("CI", "f4"), ("Phase", "i4"), ("Fit", "f4"), ("Valid", "i4")]
    table = np.zeros(len(matrices), fields)
    table["Orientations"] = np.reshape(matrices, (-1, 9))
    table["CI"] = confidence
    table["Phase"] = phase
    sample = {"Number Of Rows": shape[0], "Number Of Columns": shape[1], "Step X": 0.25, "Sample Tilt": 69}
    sample |= {"Step Y": 0.25 * (0.75**0.5 if hexagonal else 1), "Grid Type": b"HexGrid" if hexagonal else b"SqrGrid"}
    values = under("Sample", sample) | {"Camera/Elevation Angle": 4, "Camera/Azimuthal Angle": 1, "Column/SemKV": 15}
    header = under("Pattern Center Calibration", dict(zip(("X-Star", "Y-Star", "Z-Star"), pc_tsl, strict=True)))
    for number, name in enumerate((b"Nickel", b"Iron"), 1):
        cell = dict.fromkeys("ABC", 3.5) | dict.fromkeys(("Alpha", "Beta", "Gamma"), 90.0)
        lattice = {f"Lattice Constant {constant}": value for constant, value in cell.items()}
        header |= under(f"Phase/{number}", {"Material Name": name, "Symmetry": 43, **lattice})
    values |= under("EBSD/ANG/HEADER", header)
    return {name: [value] for name, value in values.items()} | {"EBSD/ANG/DATA/DATA": table}


def write_apex(path, maps):
    """Write an APEX project from the datasets of `apex_map`, by each map's ID, and return its path."""
    with h5py.File(path, "w") as file:
        for number, (map_id, datasets) in enumerate(maps.items(), 1):
            group = file.create_group(f"Project/Sample/Area 1/OIM Map {number}")
            group.attrs["Id"] = np.array([map_id], h5py.string_dtype())
            group.update(datasets)
    return path


def aztec_tag(pc_oxford=(0.5, 0.6, 0.7), beam=(0, 0), distortion=0):
    """AZtec's tag for a camera that is tilted by 6°, as one of tifffile's `extratags`."""
    values = dict(zip(("pattern-center-x-pu", "pattern-center-y-pu", "detector-distance-pu"), pc_oxford, strict=True))
    values |= {f"detector-orientation-euler{number}-deg": angle for number, angle in enumerate((0, 96, 0), 1)}
    values |= {"sem-acc-voltage-kv": 15, "specimen-tilt-deg": 69, "specimen-tilt-axis": "X"}
    values |= {
        "lens-distortion": distortion,
        "beam-position-offset-x-um": beam[0],
        "beam-position-offset-y-um": beam[1],
    }
    elements = "".join(f"\n<{name}>{value}</{name}>" for name, value in values.items())
    return 51122, "s", 0, f'<oina-image image-type="ebsp"><ebsp-image>{elements}</ebsp-image></oina-image>', False


def write_hdf5(path, datasets):
    """Write an HDF5 file from a dictionary of values by their paths, and return its path."""
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            file[name] = value
    return path


def under(prefix, datasets):
    """The same datasets, inside the group `prefix`."""
    return {f"{prefix}/{name}": value for name, value in datasets.items()}
