"""The exact mode: FAISS flat inner-product search, a page of the dictionary at a time."""

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.dictionary import Dictionary
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.steps import Steps

_MIN_CPU_PAGE = 256  # entries
_MAX_CPU_PAGE = 4096  # entries
_MIN_COST_QUERIES = 64  # A page is sized for at least this many queries, because unpacking it takes time too.


def entry_vectors(dictionary: Dictionary, space: str, span: slice, buffer: Array | None = None) -> Array:
    """The float32 FAISS vectors of a page of entries, in the first rows of `buffer` if there is one.

    Raw scores all lie near 1, where float32 sums lose the digits that rank them. A raw entry a·c + b·background, where
    c is the compensated entry, is therefore searched as (a·c, b − 1), which ranks the same.
    """
    weights = dictionary.raw_weights(span)
    pixels = dictionary.description.pixels
    length = pixels + 1 if space == "raw" else pixels
    vectors = np.empty((len(weights), length), np.float32) if buffer is None else buffer[: len(weights)]
    if space == "raw":
        vectors[:, -1] = weights[:, 1] - 1
        return dictionary.compensated(span, weights[:, 0], vectors)
    return dictionary.compensated(span, None, vectors)


def flat_vectors(vectors: Array, weights: Array, space: str) -> Array:
    """The FAISS vectors of queries, from the `vectors` and `weights` of `Queries`.

    Returns:
        float32 (n, pixels). In raw space there is one more column, for the weight of the background.
    """
    if space == "compensated":
        return vectors
    return np.concatenate([vectors * weights[:, :1], weights[:, 1:]], axis=1)


class CpuFlat:
    """Exact search on the CPU. It unpacks one page at a time, so the dictionary is never in memory as float32."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary

    def shortlist(self, vectors: Array, count: int, space: str, step_work: float) -> Steps[Array]:
        """The best IDs (n, count) for n `flat_vectors`. A step is one page, of about `step_work` multiplications."""
        faiss = load_faiss()
        queries, length = vectors.shape
        best = faiss.ResultHeap(queries, count, keep_max=True)
        work_per_entry = length * max(queries, _MIN_COST_QUERIES)
        page_size = int(np.clip(step_work / work_per_entry, _MIN_CPU_PAGE, _MAX_CPU_PAGE))
        buffer = np.empty((page_size, length), np.float32)
        for page in spans(self._dictionary.description.entries, page_size):
            entries = entry_vectors(self._dictionary, space, page, buffer)
            scores, rows = faiss.knn(vectors, entries, min(count, len(entries)), faiss.METRIC_INNER_PRODUCT)
            best.add_result(scores, rows + page.start)
            yield
        best.finalize()
        return best.I
