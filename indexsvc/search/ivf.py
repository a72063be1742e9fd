"""The ivf mode: a FAISS inverted file over the entries' leading components gives a shortlist to rescore.

An inverted file clusters the entries into `nlist` lists. A query reads only the `nprobe` lists that are nearest to it.
"""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from indexsvc.arrays import Array, spans, spread_sample
from indexsvc.dictionary import Dictionary
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.steps import Steps, idle_until

_KEPT_INDEXES = 4
_TRAINING_ENTRIES_PER_LIST = 32
_MIN_TRAINING_ENTRIES = 8192
_KMEANS_ITERATIONS = 8
_FILLING_BLOCK = 65_536  # entries that are unpacked and added at a time


def ivf_vectors(reduced: Array, weights: Array, space: str) -> Array:
    """The FAISS vectors of queries or entries.

    Args:
        reduced: (n, components): compensated patterns in the leading components.
        weights: (n, 2): the weights of the compensated pattern and of the background in each raw pattern.
        space: In raw space, the background's weight takes the place of the weakest component.

    Returns:
        float32 (n, components).
    """
    vectors = reduced.astype(np.float32)
    if space == "raw":
        vectors *= weights[:, :1]
        vectors[:, -1] = weights[:, 1]
    return vectors


class Ivf:
    """The inverted files of one dictionary. Each is trained when first asked for, and the last few used are kept.

    `functools.lru_cache` cannot forget a single key, which a failed or cancelled training needs.
    """

    def __init__(self, dictionary: Dictionary, reduced_entries: Callable[[Array], Array]) -> None:
        self._reduced_entries = reduced_entries
        self._dictionary = dictionary
        # By space and nlist, with the most recently used last.
        self._indexes: OrderedDict[tuple[str, int], Future[Any]] = OrderedDict()
        self._waiting_searches: Counter[Future[Any]] = Counter()
        # The lock is re-entrant because a dropped search may be garbage-collected while the lock is held.
        self._lock = threading.RLock()
        self._trainer = ThreadPoolExecutor(1, thread_name_prefix="indexsvc-ivf")

    def ready(self, space: str, nlist: int) -> Steps[Any]:
        """Wait, in idle steps, until an index is trained. Returns the FAISS index, which is on the CPU."""
        key = space, nlist
        with self._lock:
            if key not in self._indexes:
                self._indexes[key] = self._trainer.submit(self._train, space, nlist)
            self._indexes.move_to_end(key)
            training = self._indexes[key]
            self._waiting_searches[training] += 1
            if len(self._indexes) > _KEPT_INDEXES:
                self._indexes.popitem(last=False)
        try:
            yield from idle_until(training)
        finally:
            with self._lock:
                self._waiting_searches -= Counter([training])  # This removes a count that reaches 0.
                # If every search that wanted the index was dropped before its training began, it is not trained.
                if training not in self._waiting_searches and training.cancel():
                    self._indexes.pop(key, None)
        if training.exception():
            with self._lock:
                self._indexes.pop(key, None)  # The next search tries again.
        return training.result()

    def _train(self, space: str, nlist: int) -> Any:
        faiss = load_faiss()
        count = self._dictionary.description.entries
        length = self._reduced_entries(np.zeros(1, int)).shape[1]
        # Centre the background's weight. Subtracting a constant from it changes no ranking.
        weights = self._dictionary.raw_weights(slice(None))
        weights = weights - np.array([0, weights[:, 1].mean()], np.float32)

        by_residual = False
        index = faiss.IndexIVFScalarQuantizer(
            faiss.IndexFlatIP(length),
            length,
            nlist,
            faiss.ScalarQuantizer.QT_8bit,
            faiss.METRIC_INNER_PRODUCT,
            by_residual,
        )
        index.cp.niter = _KMEANS_ITERATIONS
        index.cp.min_points_per_centroid = 1
        index.cp.spherical = True
        sample = spread_sample(count, max(_MIN_TRAINING_ENTRIES, _TRAINING_ENTRIES_PER_LIST * nlist))
        index.train(ivf_vectors(self._reduced_entries(sample), weights[sample], space))
        for span in spans(count, _FILLING_BLOCK):
            index.add(ivf_vectors(self._reduced_entries(np.arange(span.start, span.stop)), weights[span], space))
        return index


def ivf_shortlist(index: Any, vectors: Array, count: int, nprobe: int) -> Array:
    """The best IDs (n, count) for n `ivf_vectors`, among the `nprobe` nearest lists of an index from `Ivf.ready`.

    −1 pads a short row.
    """
    ids: Array = index.search(vectors, count, params=load_faiss().SearchParametersIVF(nprobe=nprobe))[1]
    return ids
