"""The forward model: master patterns, detector geometry, and projection."""

from indexsvc.forward.detector import PC_CONVENTIONS, Detector, circular_mask
from indexsvc.forward.illumination import fit_black_level
from indexsvc.forward.io.loading import load_master
from indexsvc.forward.master import POLARITIES, Energies, MasterPattern
from indexsvc.forward.model import ForwardModel
from indexsvc.forward.patterns import simulate_patterns
from indexsvc.forward.projection import Projector

__all__ = [
    "PC_CONVENTIONS",
    "POLARITIES",
    "Detector",
    "Energies",
    "ForwardModel",
    "MasterPattern",
    "Projector",
    "circular_mask",
    "fit_black_level",
    "load_master",
    "simulate_patterns",
]
