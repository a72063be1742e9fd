"""Taking a scan's geometry and camera from a calibration, or from the result of another scan."""

from dataclasses import asdict

import h5py

from indexsvc.errors import InputError
from indexsvc.files import PathLike
from indexsvc.forward import Detector
from indexsvc_client.calibration import load_calibrated_detector
from indexsvc_client.camera import Camera
from indexsvc_client.geometry.stated import Geometry
from indexsvc_client.result.storage import read_result_file


def calibrated_geometry(path: PathLike) -> Geometry:
    """The geometry for a further scan with the same camera, from a good scan's result or from a saved calibration.

    A result gives the pattern centre at its map's middle, the tilts, the camera, and the voltage to try first. The run
    weighs them against its own patterns. So one grain or one pattern gets the camera that a whole map has shown.

    Args:
        path: A result file, or a JSON file from `calibrate`.

    Returns:
        The geometry, for `Settings`.

    Raises:
        FormatError: The file cannot be read, or is neither a result nor a calibration that succeeded.
        InputError: The result is unsound, or has no geometry.

    Example:
        >>> from indexsvc_client import Settings, calibrated_geometry
        >>> settings = Settings(geometry=calibrated_geometry("result.h5"))
        >>> settings.geometry.sample_tilt_deg
        70.0
    """
    detector, camera = _detector_and_camera(path)
    stated = asdict(detector)
    del stated["shape"]
    return Geometry(**stated, camera=camera)


def calibrated_detector(path: PathLike) -> Detector:
    """The detector of a result or of a saved calibration, for building a dictionary.

    Args:
        path: A result file, or a JSON file from `calibrate`.

    Returns:
        The detector, in the shape that was matched or calibrated.

    Raises:
        FormatError: The file cannot be read, or is neither a result nor a calibration that succeeded.
        InputError: The result is unsound, or has no geometry.

    Example:
        >>> from indexsvc_client import calibrated_detector
        >>> calibrated_detector("result.h5").shape
        (60, 60)
    """
    return _detector_and_camera(path)[0]


def _detector_and_camera(path: PathLike) -> tuple[Detector, Camera | None]:
    if not h5py.is_hdf5(path):
        return load_calibrated_detector(path), None
    result = read_result_file(path)
    if result.verdict == "unsound":
        raise InputError(f"{path} is unsound, so it cannot calibrate another scan. {result.verdict.reasons[0]}")
    if result.detector is None:
        raise InputError(f"{path} has no geometry: its dictionary was imported without one.")
    geometry = result.run_record.geometry
    return result.detector, geometry.camera if geometry else None
