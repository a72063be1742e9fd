"""The ivf mode: a FAISS inverted file over the entries' leading components gives a shortlist to rescore.

An inverted file clusters the entries into `nlist` lists. A query reads only the `nprobe` lists that are nearest to it.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from indexsvc.arrays import Array, spans, spread_sample
from indexsvc.dictionary import Dictionary
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.memory import Need, SearchMemory

_TRAINING_ENTRIES_PER_LIST = 32
_MIN_TRAINING_ENTRIES = 8192
_KMEANS_ITERATIONS = 8
_FILLING_BLOCK = 16_384  # entries that are unpacked and added at a time
_VECTOR_BYTES = 4 * 512  # of a reduced entry in float32
_ENTRY_BYTES = 640  # in a list: 512 codes and an ID, and the room that the list has taken to grow in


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
    """The inverted files of one dictionary. Each is trained when it is first asked for, and kept in `memory`.

    `held_bytes` is what the dictionary itself takes of that memory.
    """

    def __init__(
        self, dictionary: Dictionary, reduced_entries: Callable[[Array], Array], memory: SearchMemory, held_bytes: int
    ) -> None:
        self._reduced_entries = reduced_entries
        self._dictionary = dictionary
        self._memory = memory
        self._held_bytes = held_bytes

    def holding(self, space: str, nlist: int) -> AbstractContextManager[Future[Any]]:
        """A context that gives the training of an index, which is on the CPU, and keeps that index meanwhile."""
        description = self._dictionary.description
        training_entries = min(description.entries, _training_entries(nlist))
        need = Need(
            (description.fingerprint, space, nlist),
            f"The ivf mode for {description.name}",
            functools.partial(self._train, space, nlist),
            _ENTRY_BYTES * description.entries + _VECTOR_BYTES * nlist,
            _VECTOR_BYTES * (2 * training_entries + 3 * min(description.entries, _FILLING_BLOCK)),
            self._held_bytes,
        )
        return self._memory.holding(need, is_slow=True)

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
        sample = spread_sample(count, _training_entries(nlist))
        index.train(ivf_vectors(self._reduced_entries(sample), weights[sample], space))
        for span in spans(count, _FILLING_BLOCK):
            index.add(ivf_vectors(self._reduced_entries(np.arange(span.start, span.stop)), weights[span], space))
        return index


def _training_entries(nlist: int) -> int:
    return max(_MIN_TRAINING_ENTRIES, _TRAINING_ENTRIES_PER_LIST * nlist)


def ivf_shortlist(index: Any, vectors: Array, count: int, nprobe: int) -> Array:
    """The best IDs (n, count) for n `ivf_vectors`, among the `nprobe` nearest lists of an index from `Ivf.holding`.

    −1 pads a short row.
    """
    ids: Array = index.search(vectors, count, params=load_faiss().SearchParametersIVF(nprobe=nprobe))[1]
    return ids
