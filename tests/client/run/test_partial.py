"""Runs on a region, or on the points that a vendor left. The vendor's maps are made from the simulation's truth."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from indexsvc.crystal import euler_from_quaternions
from indexsvc_client import (
    Cluster,
    InputError,
    MapGrid,
    OrientationMap,
    Origin,
    PixelClass,
    ScanOptions,
    Settings,
    describe,
    embed,
    export_result,
    index_scan,
    journal_path,
    kernel_average_misorientation,
    load_result,
    open_scan,
    read_map,
    reclassify,
)
from tests.helpers import assert_same_result, refused, run
from tests.oracles import orix_error_deg, random_orientations

SHAPE = 36, 44
REGION = np.s_[5:14, 20:31]
OWN_COLUMNS = "row", "col", "phase", "euler_rad", "score", "error_deg", "neighbor_ids"


@pytest.fixture(scope="module")
def truth(polycrystal):
    return euler_from_quaternions(polycrystal.orientations)


@pytest.fixture(scope="module")
def vendor(polycrystal, truth):
    """AZtec's view of the scan: it misses the anomalies and every 11th point, and gets every 13th wrong."""
    number = np.arange(len(truth))
    wrong = number % 13 == 0
    euler = np.where(wrong[:, None], euler_from_quaternions(random_orientations(len(truth))), truth)
    phase = np.where((number % 11 == 0) | (polycrystal.true_class >= PixelClass.NOISY_BACKGROUND), -1, 3)
    return OrientationMap(
        "aztec.ctf",
        "oxford",
        MapGrid.full(SHAPE),
        phase,
        euler - [np.pi / 2, 0, 0],
        {3: "Nickel"},
        confidence=np.where(wrong, 1.4, 0.4),
        confidence_name="MAD",
    )


@pytest.fixture(scope="module")
def merged(scan_file, searcher, vendor):
    return index_scan(scan_file, searcher, reference=vendor, only="doubtful")


def in_region():
    mask = np.zeros(SHAPE, bool)
    mask[REGION] = True
    return mask


def assert_as_in_whole_run(result, points, reference, its_points):
    for name in OWN_COLUMNS:
        np.testing.assert_array_equal(result.arrays[name][points], reference.arrays[name][its_points], err_msg=name)


def write_ctf(vendor, path):
    header = "Channel Text File\nJobMode\tGrid\nXCells\t44\nYCells\t36\nXStep\t1\nYStep\t1\nPhases\t1\n"
    header += "3.524;3.524;3.524\t90;90;90\tNickel\t11\t225\nPhase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD"
    zeros = np.zeros(len(vendor.phase))
    angles = np.degrees(vendor.euler_rad) % 360
    columns = vendor.phase > 0, vendor.grid.col, vendor.grid.row, zeros, zeros, angles, vendor.confidence
    np.savetxt(path, np.column_stack(columns), "%g", "\t", header=header, comments="")
    return path


def test_a_region_alone_has_the_points_of_a_whole_run_in_their_places(scan_file, searcher, reference):
    result = index_scan(scan_file, searcher, region=REGION)
    assert_as_in_whole_run(result, slice(None), reference, in_region().ravel())
    assert result.origin is None and not result.warnings
    assert dict(describe(result))["Region"] == "99 points in rows 5:14 and columns 20:31"


def test_a_cropped_mask_is_still_compared_with_the_vendor(scan_file, searcher, vendor, reference):
    mask = in_region() & (np.arange(44) % 2 == 0)
    result = index_scan(scan_file, searcher, reference=vendor, region=mask, crop=True)
    assert_as_in_whole_run(result, slice(None), reference, mask.ravel())
    assert result.run_record.reference.median_deg < 1


def test_the_vendor_gives_what_lies_outside_a_region(scan_file, searcher, vendor, reference):
    result = index_scan(scan_file, searcher, reference=vendor, region=REGION)
    inside = in_region().ravel()
    np.testing.assert_array_equal(result.origin, np.where(inside, Origin.THIS_RUN, Origin.VENDOR))
    np.testing.assert_array_equal(result.indexed[~inside], vendor.phase[~inside] >= 0)
    assert_as_in_whole_run(result, inside, reference, inside)
    assert result.run_record.reference.points <= inside.sum()  # The vendor is not held against itself.


def test_doubtful_points_are_put_right_and_the_others_come_into_our_frame(merged, vendor, truth, reference):
    searched = (vendor.phase < 0) | (vendor.confidence > 1)
    np.testing.assert_array_equal(merged.origin == Origin.THIS_RUN, searched)
    assert_as_in_whole_run(merged, searched, reference, searched)
    assert (merged.phase[~searched] == 0).all() and np.isnan(merged.score[~searched]).all()
    assert orix_error_deg(merged.euler_rad[~searched], truth[~searched]).max() < 1e-3
    assert not merged.warnings


def test_the_merged_map_has_the_true_grains_and_classes(merged, polycrystal):
    assert np.count_nonzero(merged.grains.points > 3) == 7
    for kind in PixelClass.GRAIN_INTERIOR, PixelClass.GRAIN_BOUNDARY, *list(PixelClass)[3:]:
        assert np.mean(merged.pixel_class[polycrystal.true_class == kind] == kind) > 0.85, kind
    assert_same_result(reclassify(merged), merged)


def test_only_unindexed_keeps_even_the_wrong_points_and_a_region_narrows_it(scan_file, searcher, vendor):
    result = index_scan(scan_file, searcher, reference=vendor, only="unindexed", region=REGION)
    np.testing.assert_array_equal(result.origin == Origin.THIS_RUN, in_region().ravel() & (vendor.phase < 0))
    cropped = index_scan(scan_file, searcher, reference=vendor, only="unindexed", region=REGION, crop=True)
    np.testing.assert_array_equal(cropped.euler_rad, result.euler_rad[in_region().ravel()])


def test_points_are_matched_by_position_and_a_hole_is_unindexed(scan_file, searcher, vendor, merged):
    order = np.random.default_rng(0).permutation(np.flatnonzero(vendor.phase >= 0))
    arrays = {name: getattr(vendor, name)[order] for name in ("phase", "euler_rad", "confidence")}
    shuffled = replace(vendor, grid=MapGrid(vendor.grid.row[order], vendor.grid.col[order]), **arrays)
    assert_same_result(index_scan(scan_file, searcher, reference=shuffled, only="doubtful"), merged)


def test_a_region_of_a_hexagonal_map_keeps_its_neighbours(scan_file, searcher):
    with open_scan(scan_file, ScanOptions(hexagonal=True)) as scan:
        whole = index_scan(scan, searcher)
        part = index_scan(scan, searcher, region=REGION)
    inner = np.s_[6:13, 21:30]
    np.testing.assert_array_equal(
        part.neighborhood_similarity.reshape(9, 11)[1:-1, 1:-1], whole.neighborhood_similarity.reshape(SHAPE)[inner]
    )
    assert part.grid.corner == (4, 20)  # Row 5 is shifted, and must stay so when it is counted from the corner.
    x, y = np.subtract(part.grid.coordinates(), part.grid.cropped().coordinates())
    assert np.ptp(x) < 1e-9 and np.ptp(y) < 1e-9


def test_a_map_in_another_frame_or_upside_down_is_refused(scan_file, searcher, vendor):
    with pytest.raises(InputError, match=r"cannot be merged.*constant offset of (89|90)\.\d° about the sample normal"):
        index_scan(scan_file, searcher, reference=replace(vendor, frame="edax"), only="doubtful")
    flipped = replace(vendor, grid=MapGrid(35 - vendor.grid.row, vendor.grid.col))
    with pytest.raises(InputError, match=r"cannot be merged.*`crop=True`"):
        index_scan(scan_file, searcher, reference=flipped, region=REGION)


def test_a_small_offset_is_kept_and_named(scan_file, searcher, vendor):
    rotated = replace(vendor, euler_rad=vendor.euler_rad + np.radians([2, 0, 0]))
    (warning,) = index_scan(scan_file, searcher, reference=rotated, only="doubtful").warnings
    assert "lie a median of 2." in warning or "lie a median of 1.9" in warning


@pytest.mark.long
def test_a_phase_that_disagrees_is_never_taken(scan_file, searcher, vendor, polycrystal):
    other = (polycrystal.grain == polycrystal.grain[0]) & (vendor.phase >= 0)
    two = replace(
        vendor,
        phase=np.where(other, 1, vendor.phase),
        euler_rad=vendor.euler_rad + 0.4 * other[:, None],
        phase_names={1: "Iron", 3: "Nickel"},
    )
    result = index_scan(scan_file, searcher, reference=two, only="doubtful")
    assert (result.origin[other] == Origin.THIS_RUN).all()
    assert result.run_record.vendor.phases == {"Iron": None, "Nickel": result.phases[0].name}
    result = index_scan(scan_file, searcher, reference=two, region=REGION)
    assert not result.indexed[other & ~in_region().ravel()].any()
    assert any("No phase of this run is Iron" in warning for warning in result.warnings)


def test_two_phases_that_become_one_are_named(scan_file, searcher, vendor):
    phase = np.where((vendor.grid.row < 9) & (vendor.phase >= 0), 1, vendor.phase)
    two = replace(vendor, phase=phase, phase_names={1: "Copper", 3: "Nickel"})
    (warning,) = index_scan(scan_file, searcher, reference=two, only="doubtful").warnings
    assert "Copper and Nickel" in warning


def test_all_that_follows_copes_with_points_that_have_no_scores(merged, tmp_path):
    figures = json.loads(json.dumps(merged.summary(), allow_nan=False))
    assert figures["origins"]["vendor"] == np.isnan(merged.score).sum()
    assert "nan" not in str(describe(merged)).lower()
    assert np.isfinite(merged.score[merged.examples.point]).all()
    assert np.nanmedian(kernel_average_misorientation(merged).angle_deg) < 1
    for name in "out.ang", "out.ctf":
        export_result(merged, tmp_path / name)
        np.testing.assert_array_equal(read_map(tmp_path / name).phase >= 0, merged.indexed)


def test_it_copes_even_if_no_searched_point_is_indexed(scan_file, searcher, vendor):
    patterns = np.load(scan_file)
    patterns[(vendor.phase < 0).reshape(SHAPE)] = 0
    result = index_scan(patterns, searcher, Settings(refine=True), reference=vendor, only="unindexed")
    np.testing.assert_array_equal(result.indexed, vendor.phase >= 0)
    assert "nan" not in str(describe(result)).lower()


@pytest.mark.long
def test_resuming_and_what_is_in_the_way(scan_file, searcher, vendor, merged, reference, tmp_path):
    def stop(stage, done, total):
        if stage == "Classifying":
            raise KeyboardInterrupt

    out = tmp_path / "r.h5"
    index = functools.partial(index_scan, scan_file, searcher, reference=vendor, out=out)
    with pytest.raises(KeyboardInterrupt):
        index(only="doubtful", progress=stop)
    with pytest.raises(InputError, match="same `region`"):
        index(region=REGION, resume=True)
    assert_same_result(index(only="doubtful", resume=True), merged)
    assert not journal_path(out).exists()
    written = out.stat().st_mtime_ns
    assert_same_result(index(only="doubtful", resume=True), merged)
    assert out.stat().st_mtime_ns == written

    whole = index(resume=True)
    assert whole.origin is None
    assert_as_in_whole_run(whole, slice(None), reference, slice(None))
    index(region=REGION, crop=True)
    assert any(load_result(path).run == json.loads(json.dumps(whole.run)) for path in tmp_path.glob("r.backup-*.h5"))


@pytest.mark.long
def test_averaging_and_workers_give_the_same_points(scan_file, searcher, fine, vendor, merged):
    settings = Settings(nlpar_radius=1)
    part = index_scan(scan_file, searcher, settings, reference=vendor, region=REGION)
    inside = in_region().ravel()
    assert_as_in_whole_run(part, inside, index_scan(scan_file, searcher, settings), inside)
    with Cluster("local", functools.partial(embed, fine.path, "cpu")) as cluster:
        assert_same_result(index_scan(scan_file, searcher, reference=vendor, only="doubtful", cluster=cluster), merged)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"region": np.s_[0:40, 0:10]}, "rows 0:40 .* map's 0:36"),
        ({"region": np.s_[5:5, :]}, "rows 5:5"),
        ({"region": np.s_[:, -3:]}, "columns -3:44"),
        ({"region": np.s_[::2, :]}, "no step"),
        ({"region": (0, 5, 0, 5)}, "two slices"),
        ({"region": np.ones((44, 36), bool)}, "is 44×36"),
        ({"region": np.zeros(SHAPE, bool)}, "holds no point"),
        ({"only": "bad"}, "unindexed or doubtful"),
        ({"only": "unindexed"}, "Give them as `reference`"),
        ({"crop": True}, "Add `region`"),
        ({"doubt_limit": 1}, "only='doubtful'"),
        ({"update": "r.h5", "only": "doubtful"}, "takes no"),
    ],
)
def test_bad_selections_are_refused(scan_file, searcher, arguments, message):
    with pytest.raises(InputError, match=message):
        index_scan(scan_file, searcher, **arguments)


def test_each_kind_of_confidence_has_its_direction(scan_file, searcher, vendor, merged):
    index = functools.partial(index_scan, scan_file, searcher, only="doubtful")
    sure = np.where(vendor.confidence > 1, 0.05, 0.1).astype(np.float32)
    assert_same_result(index(reference=replace(vendor, confidence=sure, confidence_name="CI")), merged)
    with pytest.raises(InputError, match="Give `doubt_limit`"):
        index(reference=replace(vendor, confidence_name="score"))
    with pytest.raises(InputError, match="does not say how sure"):
        index(reference=replace(vendor, confidence=None))
    with pytest.raises(InputError, match="MAD above 2°"):
        index(reference=replace(vendor, phase=np.full(len(sure), 3)), doubt_limit=2)


@pytest.mark.long
def test_the_command_merges_a_ctf_and_draws_it(scan_file, fine, vendor, merged, tmp_path):
    ctf = write_ctf(vendor, tmp_path / "aztec.ctf")
    command = "index", scan_file, "--dictionary", fine.path, "--reference", ctf, "--out", tmp_path / "r.h5"
    assert "MAD above 1°" in run(*command, "--only", "doubtful").stdout
    result = load_result(tmp_path / "r.h5")
    np.testing.assert_array_equal(result.origin, merged.origin)
    assert orix_error_deg(result.euler_rad[merged.indexed], merged.euler_rad[merged.indexed]).max() < 0.01
    run(*command, "--region", "5:14,20:31", "--crop")


def test_the_command_takes_spans_or_an_image(scan_file, fine, tmp_path):
    command = "index", scan_file, "--dictionary", fine.path, "--out", tmp_path / "r.h5", "--no-pictures"
    Image.fromarray(in_region().astype(np.uint8) * 255).save(tmp_path / "mask.png")
    for region in "5:14,20:31", tmp_path / "mask.png":
        assert "99 points in rows 5:14 and columns 20:31" in run(*command, "--region", region).stdout
    assert "such as 10:50,20:80" in refused(*command, "--region", "5,14,20,31")
    assert "Add --only doubtful" in refused(*command, "--doubt-limit", 0)
    assert "takes no --region" in refused(*command, "--region", ":5,:", "--follow")


def test_the_help_opens_with_the_common_options():
    text = run("index", "--help").stdout
    common = text[text.index("Common options:") : text.index("Other options:")]
    assert "--phase" in common and "--region" in common and common.count("\n  --") <= 8
    assert text.count("--out RESULT.h5") == 1
