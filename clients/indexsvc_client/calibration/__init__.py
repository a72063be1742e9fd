"""Fitting the pattern centre from a scan's own patterns."""

from indexsvc_client.calibration.outcome import Calibration, load_calibrated_detector
from indexsvc_client.calibration.procedure import calibrate

__all__ = ["Calibration", "calibrate", "load_calibrated_detector"]
