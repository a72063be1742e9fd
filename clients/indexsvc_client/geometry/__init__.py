"""Fitting the pattern centre from a scan's own patterns."""

from indexsvc_client.geometry.calibration import Calibration, load_calibrated_detector
from indexsvc_client.geometry.fit_centre import calibrate

__all__ = ["Calibration", "calibrate", "load_calibrated_detector"]
