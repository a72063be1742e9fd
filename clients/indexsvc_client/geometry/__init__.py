"""A scan's geometry: what is stated of it, its fit to the patterns, and the judgement of both."""

from indexsvc_client.geometry.calibrating import calibrate
from indexsvc_client.geometry.calibration import Calibration, load_calibrated_detector

__all__ = ["Calibration", "calibrate", "load_calibrated_detector"]
