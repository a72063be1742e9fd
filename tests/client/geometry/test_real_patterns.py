"""The route that users take, `index --phase NAME`, on real patterns."""

import numpy as np
import pytest

from indexsvc.crystal import load_structure, misorientation_deg
from indexsvc.errors import GeometryError
from indexsvc.forward import Detector
from indexsvc.forward.bands import Bands, voltage_for_widths, wavelength_ratio
from indexsvc.forward.dynamical import MasterSettings
from indexsvc.forward.dynamical.cache import load_cached_master
from indexsvc_client import Geometry, Job, Run, Settings, Update, describe, embed_phases, load_result, open_scan
from indexsvc_client.geometry.voltage import likeliest_setting
from tests.imperfect_cameras import clean_patterns, recorded
from tests.oracles import NICKEL_SCAN, orix_error_deg, random_orientations, shared, stored_nickel_euler
from tests.real_map import superalloy, with_shot_noise

long = pytest.mark.long


def codes(result):
    return [found.code for found in result.findings]


@pytest.fixture(scope="module")
def nickel():
    with embed_phases("Ni", device="cpu") as searcher:
        yield searcher


@pytest.fixture(scope="module")
def patterns():
    return superalloy(shared("real/superalloy"), slice(40, 100), slice(120, 200))


@pytest.fixture(scope="module")
def whole(patterns, nickel):
    return Run(Job(patterns), nickel).execute()


def test_wavelengths_are_the_tabulated_ones():
    assert wavelength_ratio(30, 20) == pytest.approx(6.979 / 8.589, abs=2e-4)  # picometres
    assert voltage_for_widths(20, 12.205 / 8.589) == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize(
    ("shown", "setting"), [(17.6, 20), (22.5, 20), (24, 25), (28, 30), (12.2, 12), (3, 5), (60, 40)]
)
def test_a_voltage_near_a_usual_one_is_taken_for_it(shown, setting):
    assert likeliest_setting(shown) == setting


@long
def test_stretched_bands_are_like_those_simulated_at_another_voltage():
    low, high = (load_cached_master(load_structure("Ni"), MasterSettings(voltage_kv=kv)) for kv in (20.0, 30.0))
    stretched = low.hemispheres + Bands.of(low).change(wavelength_ratio(30, 20), low.hemispheres.shape[1])
    before, after = (np.corrcoef(own.ravel(), high.hemispheres.ravel())[0, 1] for own in (low.hemispheres, stretched))
    assert before < 0.85 and after > 0.92


@long
def test_the_real_maps_voltage_and_camera_are_found(whole):
    geometry = whole.run_record.geometry
    assert whole.summary()["kv"] == 30 and "fitted" in dict(describe(whole))["Voltage"]
    assert 0.01 < geometry.camera.distortion < 0.025 and geometry.camera.tone < -0.2 and geometry.camera.screen
    assert np.nanmedian(whole.refined_score) > 0.73 and whole.indexed.mean() > 0.99 and whole.verdict != "unsound"
    assert np.nanmedian(whole.precision_deg) < 0.15 < 0.3 < np.nanmedian(whole.error_deg) < 0.6


@long
@pytest.mark.parametrize("corner", [(0, 0), (30, 50)])
def test_a_crop_agrees_with_the_map_within_its_bounds(patterns, whole, nickel, corner):
    part = np.s_[corner[0] : corner[0] + 30, corner[1] : corner[1] + 30]
    crop = Run(Job(patterns[part]), nickel).execute()
    apart = orix_error_deg(crop.euler_rad, whole.euler_rad.reshape(60, 80, 3)[part].reshape(-1, 3))
    assert crop.run_record.kv == 30 and np.nanmedian(apart) < 0.5 and np.mean(apart <= crop.error_deg) > 0.9


@long
def test_the_centre_of_a_noisy_real_map_is_found(patterns, whole, nickel):
    noisy = Run(Job(with_shot_noise(patterns[:30], 2.6)), nickel).execute()
    apart = orix_error_deg(noisy.euler_rad, whole.euler_rad[: len(noisy)])
    assert np.mean(apart < 2) > 0.9 and np.mean(apart > 2) < 0.01


@long
def test_a_stated_voltage_is_used_and_tested(patterns):
    result = Run(Job(patterns[::3, ::3], "Ni", kv=20)).execute()
    assert result.run_record.kv == 20 and "other_voltage" in codes(result) and "kv=30" in " ".join(result.warnings)


@long
def test_a_resumed_run_has_the_voltage_that_was_fitted(patterns, whole, nickel, tmp_path):
    job = Job(patterns, out=tmp_path / "result.h5", resume=True)
    first = Run(job, nickel, on_event=lambda event: isinstance(event, Update) and first.cancel())
    assert len(first.execute()) <= len(whole)
    Run(job, nickel).execute()
    resumed = load_result(job.out)
    assert resumed.run_record.geometry == whole.run_record.geometry
    np.testing.assert_array_equal(resumed.euler_rad, whole.euler_rad)


@long
def test_emsofts_patterns_keep_their_20_kv(master, nickel):
    frames = recorded(clean_patterns(master, Detector((60, 60), (0.5, 0.25, 0.6)), random_orientations(30)))
    result = Run(Job(frames), nickel).execute()
    assert result.run_record.kv == 20 and result.run_record.geometry.kv_source == "fitted" and not result.findings


@long
def test_one_real_pattern_does_not_lightly_overrule_its_stated_centre(nickel):
    with open_scan(NICKEL_SCAN) as scan:
        frames, centres, static = scan.read(0, 9), scan.metadata.centres, scan.metadata.static_background
    for frame, pc, euler in zip(frames, centres, stored_nickel_euler(), strict=True):
        settings = Settings(geometry=Geometry(pc=tuple(pc.tolist())))
        result = Run(Job(frame[None], settings=settings, background=static), nickel).execute()
        assert orix_error_deg(result.euler_rad, euler[None])[0] < result.error_deg[0] < 1
        assert result.run_record.kv == 20


@long
def test_one_real_pattern_with_no_centre_is_inside_its_bound_or_refused(nickel):
    """Each of these matches fairly well at a wrong centre, 5 to 10° from its orientation."""
    patterns = superalloy(shared("real/superalloy"))
    sparse = Run(Job(patterns[::5, ::5]), nickel).execute()
    known = Settings(geometry=Geometry(pc=sparse.detector.pc, fit=False))
    refused = 0
    for point in (16265, 10872, 11086, 16458):
        frame = patterns[divmod(point, 200)][None]
        try:
            alone = Run(Job(frame), nickel).execute()
        except GeometryError:
            refused += 1
            continue
        truth = Run(Job(frame, settings=known), nickel).execute()
        assert (
            misorientation_deg(alone.orientations, truth.orientations, truth.phases[0].symmetry) < alone.error_deg < 2
        )
    assert refused <= 1
