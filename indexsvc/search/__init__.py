"""Finding the k dictionary entries that best match each pattern, in the modes exact, ivf and fast.

Importing this package does not import FAISS, so clients can use its types.
"""

from indexsvc.search.devices import Devices
from indexsvc.search.engine import Engine
from indexsvc.search.gpu_check import check_gpu
from indexsvc.search.request import MAX_K, MODES, SPACES, Hits, SearchOptions

__all__ = ["MAX_K", "MODES", "SPACES", "Devices", "Engine", "Hits", "SearchOptions", "check_gpu"]
