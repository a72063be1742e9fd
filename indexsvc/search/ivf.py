"""The ivf mode: a FAISS inverted file over the entries' leading components gives a shortlist to rescore."""

import threading
from collections import Counter, OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from indexsvc.arrays import Array, spans, spread_sample
from indexsvc.dictionary import Dictionary
from indexsvc.search.devices import Devices
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.steps import Steps

_KEPT_INDEXES = 4
_TRAINING_ROWS_PER_LIST = 32


def ivf_vectors(reduced: Array, weights: Array, space: str) -> Array:
    """The FAISS vectors of queries or entries. In raw space the weakest component gives way to the background's."""
    vectors = reduced.astype(np.float32)
    if space == "raw":
        vectors *= weights[:, :1]
        vectors[:, -1] = weights[:, 1]
    return vectors


class Ivf:
    """The inverted files of one dictionary. Each is trained when first asked for, and the latest few are kept."""

    def __init__(self, dictionary: Dictionary, devices: Devices) -> None:
        self._dictionary, self._devices = dictionary, devices
        self._indexes: OrderedDict[tuple[str, int], Future[list[Any]]] = OrderedDict()
        self._waiters: Counter[Future[list[Any]]] = Counter()
        self._lock = threading.RLock()  # A dropped search may be collected while the lock is held.
        self._trainer = ThreadPoolExecutor(1, thread_name_prefix="indexsvc-ivf")

    def ready(self, space: str, nlist: int) -> Steps[list[Any]]:
        """The index, as one copy for each GPU if there are any. Steps are idle while it is being trained."""
        with self._lock:
            if (space, nlist) not in self._indexes:
                self._indexes[space, nlist] = self._trainer.submit(self._train, space, nlist)
            self._indexes.move_to_end((space, nlist))
            training = self._indexes[space, nlist]
            self._waiters[training] += 1
            if len(self._indexes) > _KEPT_INDEXES:
                self._indexes.popitem(last=False)
        try:
            while wait([training], timeout=0.005).not_done:
                yield
        finally:
            with self._lock:
                self._waiters -= Counter([training])
                if training not in self._waiters and training.cancel():  # Every search that wanted it was dropped.
                    self._indexes.pop((space, nlist), None)
        if training.exception():
            with self._lock:
                self._indexes.pop((space, nlist), None)
        return training.result()

    def _train(self, space: str, nlist: int) -> list[Any]:
        faiss = load_faiss()
        reduced, weights = self._dictionary.codes("reduced"), self._dictionary.arrays["raw_weights"]
        weights = weights - np.array([0, weights[:, 1].mean()], np.float32)  # A constant changes no ranking.
        count, length = reduced.values.shape
        index = faiss.IndexIVFScalarQuantizer(
            faiss.IndexFlatIP(length), length, nlist, faiss.ScalarQuantizer.QT_8bit, faiss.METRIC_INNER_PRODUCT, False
        )
        index.cp.niter, index.cp.min_points_per_centroid, index.cp.spherical = 8, 1, True
        sample = spread_sample(count, max(8192, _TRAINING_ROWS_PER_LIST * nlist))
        index.train(ivf_vectors(reduced.decoded(sample), weights[sample], space))
        for span in spans(count, 65_536):
            index.add(ivf_vectors(reduced.decoded(span), weights[span], space))
        return [gpu.copy_ivf(index) for gpu in self._devices.gpus] or [index]

    def shortlist(self, copies: list[Any], vectors: Array, count: int, nprobe: int) -> Array:
        """The best `count` IDs for each vector, among its `nprobe` nearest lists."""
        faiss = load_faiss()
        settings = faiss.SearchParametersIVF(nprobe=nprobe)
        gpus = self._devices.gpus
        if not gpus:
            return copies[0].search(vectors, count, params=settings)[1]
        shares = spans(len(vectors), -(-len(vectors) // len(gpus)))
        with ThreadPoolExecutor(len(gpus)) as pool:
            found = [
                pool.submit(gpu.search, index, vectors[share], count, settings)
                for gpu, index, share in zip(gpus, copies, shares, strict=False)
            ]
        return np.concatenate([part.result()[1] for part in found])
