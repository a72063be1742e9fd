"""Top-k search of a dictionary: exact, ivf and fast, on the CPU or on GPUs.

Importing this package does not import FAISS, so clients can share its types.
"""

from indexsvc.search.devices import Devices
from indexsvc.search.engine import Engine
from indexsvc.search.request import MAX_K, MODES, SPACES, Hits, SearchOptions

__all__ = ["MAX_K", "MODES", "SPACES", "Devices", "Engine", "Hits", "SearchOptions"]
