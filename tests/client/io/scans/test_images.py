"""Images: their grey levels, the positions in their names, and AZtec's geometry in their tags."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from indexsvc_client import MapGrid, ScanOptions, open_scan, read_image
from tests.oracles import shared
from tests.vendor_files import aztec_tag

PATTERNS = np.random.default_rng(0).integers(0, 255, (12, 6, 8), dtype=np.uint8)
ROW, COL = np.divmod(np.arange(12), 4)


def save(folder, names, tags=None):
    for number, name in enumerate(names):
        tifffile.imwrite(folder / f"{name}.tif", PATTERNS[number], extratags=[tags[number]] if tags else None)


def assert_map(scan, grid):
    np.testing.assert_array_equal([scan.grid.row, scan.grid.col], [grid.row, grid.col])
    np.testing.assert_array_equal(scan.read(0, 12), PATTERNS[: len(grid)])
    assert scan.grid.hexagonal == grid.hexagonal


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "<f4"])
def test_white_is_zero_is_honoured_in_a_file_a_stack_and_a_folder(tmp_path, dtype, compression):
    bright = PATTERNS[:2].astype(dtype)
    bright[:, 0, 0] = 0
    black = 255 if bright.dtype.kind == "f" else np.iinfo(dtype).max
    options = {"photometric": "miniswhite", "compression": compression, "byteorder": ">" if ">" in dtype else "<"}
    tifffile.imwrite(tmp_path / "stack.tif", black - bright, **options)
    for number, pattern in enumerate(bright):
        tifffile.imwrite(tmp_path / f"p_{number}.tif", black - pattern, **options)
    np.testing.assert_array_equal(read_image(tmp_path / "p_0.tif"), bright[0])
    for name, count in (("p_0.tif", 1), ("stack.tif", 2), ("p_*.tif", 2)):
        with open_scan(tmp_path / name) as scan:
            np.testing.assert_array_equal(scan.read(0, 2), bright[:count])


def test_a_palette_and_an_lzw_negative_are_honoured(tmp_path):
    tifffile.imwrite(
        tmp_path / "palette.tif", 255 - PATTERNS[0], colormap=np.tile(257 * np.arange(256)[::-1], (3, 1)).astype("u2")
    )
    Image.fromarray(PATTERNS[0]).save(tmp_path / "lzw.tif", compression="tiff_lzw", tiffinfo={262: 0})
    for name in ("palette.tif", "lzw.tif"):
        with open_scan(tmp_path / name) as scan:
            np.testing.assert_array_equal(scan.read(0, 1)[0], PATTERNS[0])


@pytest.mark.parametrize("grid", [MapGrid.full((3, 4)), MapGrid.staggered((3, 4))], ids=["square", "hexagonal"])
def test_rounded_positions_in_names(tmp_path, grid):
    save(tmp_path, [f"scan_x{x:.0f}y{y:.0f}" for x, y in zip(*grid.with_step(86.4).coordinates(), strict=True)])
    with open_scan(tmp_path) as scan:
        assert_map(scan, grid)
        assert scan.metadata.warnings == []


def test_positions_on_no_grid_are_read_with_a_warning(tmp_path):
    save(tmp_path, ["p_x0y0", "p_x100y13", "p_x241y90"])
    with open_scan(tmp_path) as scan:
        assert len(scan) == 3 and "no regular grid" in scan.metadata.warnings[0]


@pytest.mark.parametrize(
    ("template", "shape", "is_guess"),
    [
        ("{row}_{col}", None, True),
        ("Ni 20kV {row:03}-{col:03}", None, True),
        ("{row}_{col}", (3, 4), False),
        ("{col}_{row}", (3, 4), False),
        ("p_r{row}c{col}", None, False),
        ("p_Col_{col}_Row_{row}", None, False),
        ("y{row}_x{col}", None, False),
    ],
)
def test_a_row_and_a_column_in_names(tmp_path, template, shape, is_guess):
    save(tmp_path, [template.format(row=row, col=col) for row, col in zip(ROW, COL, strict=True)])
    with open_scan(tmp_path, ScanOptions(map_shape=shape)) as scan:
        assert_map(scan, MapGrid.full((3, 4)))
        assert ["the row and then the column" in text for text in scan.metadata.warnings] == [True] * is_guess


@pytest.mark.parametrize("template", ["{row}_{col}", "{col}_{row}"])
def test_aztecs_tags_give_a_folder_its_order_step_and_pattern_centres(tmp_path, template):
    centres = np.column_stack([0.5 - 0.002 * COL, 0.6 + 0.003 * ROW, 0.75 + 0.0015 * ROW])
    tags = [aztec_tag(pc, (2.5 * col - 4, 3 - 2 * row)) for pc, row, col in zip(centres, ROW, COL, strict=True)]
    save(tmp_path, [template.format(row=row, col=col) for row, col in zip(ROW, COL, strict=True)], tags)
    with open_scan(tmp_path) as scan:
        assert_map(scan, MapGrid.full((3, 4)))
    assert (scan.grid.step_um, scan.metadata.warnings) == ((2.5, 2), [])
    expected = np.column_stack([0.5 - 0.002 * COL, 0.2 - 0.004 * ROW, 1 + 0.002 * ROW])
    np.testing.assert_allclose(scan.metadata.centres, expected)
    np.testing.assert_allclose(scan.detector.pc, expected.mean(axis=0))


def test_the_pattern_centres_of_a_large_folder_follow_from_a_sample(tmp_path):
    row, col = np.divmod(np.arange(60), 10)
    for number in range(60):
        tag = aztec_tag((0.5 - 0.001 * col[number], 0.6, 0.75 + 0.0015 * row[number]))
        tifffile.imwrite(tmp_path / f"{number}.tif", PATTERNS[0], extratags=[tag])
    with open_scan(tmp_path, ScanOptions(map_shape=(6, 10))) as scan:
        np.testing.assert_allclose(scan.metadata.centres[:, ::2].T, [0.5 - 0.001 * col, 1 + 0.002 * row])


@pytest.mark.parametrize("patterns", [PATTERNS[0], PATTERNS], ids=["image", "stack"])
def test_aztecs_tag_in_one_file(tmp_path, patterns):
    tifffile.imwrite(tmp_path / "p.tif", patterns, extratags=[aztec_tag((0.5, 0.6, 0.75), distortion=-0.02)])
    with open_scan(tmp_path / "p.tif") as scan:
        found = scan.detector
    assert found.pc == pytest.approx((0.5, 0.2, 1))
    assert (found.sample_tilt_deg, found.camera_tilt_deg, scan.metadata.voltage_kv) == (69, 6, 15)
    assert "lens distortion" in scan.metadata.notes[0]


def test_a_real_aztec_image():
    with open_scan(shared("real/aztec-tiff/sample_ebsd.tiff")) as scan:
        assert scan.detector.pc == pytest.approx((0.53454, 1 - 0.54713 * 1244 / 1024, 0.61426 * 1244 / 1024), abs=1e-4)
        assert scan.detector.camera_tilt_deg == pytest.approx(6.19, abs=0.02)
