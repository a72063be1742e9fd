"""The released address of the calibration. New programs import these names from `indexsvc_client`."""

from indexsvc_client.geometry import Calibration, calibrate, load_calibrated_detector

__all__ = ["Calibration", "calibrate", "load_calibrated_detector"]
