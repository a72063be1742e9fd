"""Fitting the pattern centre to a few patterns, with a master pattern and no dictionary."""

from indexsvc_client.calibration.fit import calibrate
from indexsvc_client.calibration.outcome import Calibration, load_calibrated_detector

__all__ = ["Calibration", "calibrate", "load_calibrated_detector"]
