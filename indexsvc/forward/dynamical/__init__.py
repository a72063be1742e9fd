"""Master patterns from crystal structures: the physical forward model of Callahan and De Graef (2013)."""

from indexsvc.forward.dynamical.cache import cached_master
from indexsvc.forward.dynamical.settings import MasterSettings
from indexsvc.forward.dynamical.simulation import estimate_seconds, simulate_master

__all__ = ["MasterSettings", "cached_master", "estimate_seconds", "simulate_master"]
