"""FAISS's approximate searches beside `fast`, on the same ring dictionary. Each is swept, to be read at equal recall.

HNSW and IVF both get the same 512 leading components, and an exact rescoring. Over all the cap's values they would read
eight times as much for each entry that they visit.
"""

import functools

import numpy as np

from indexsvc.arrays import Array, spans
from indexsvc.compiled import for_spans
from indexsvc.dictionary.rings.cache import cached_rings
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.rescore import rescore
from indexsvc.search.rings.components import REDUCED_LENGTH
from indexsvc.search.rings.method import RingMethod
from indexsvc_client import embed
from tools.benchmark.baseline import K, numpy_rate, recalls
from tools.benchmark.measuring import timed
from tools.benchmark.tables import Table, decimals
from tools.benchmark.workload import ring_queries
from tools.benchmark.workspace import LONG_RUN, Workspace

_PATTERNS = 2000
_HNSW_LINKS = 16  # FAISS's M


def run(work: Workspace) -> None:
    """Print the suite's table."""
    dictionary = cached_rings(work.nickel_master)
    assert isinstance(dictionary, RingDictionary)
    queries = ring_queries(work, _PATTERNS)
    table = Table("Nickel, signal 0.5", "Patterns/s", "× NumPy", "Recall@1", "Recall@40")
    with embed(dictionary, "cpu") as searcher:
        searcher.expect(LONG_RUN)
        true_ids = searcher.search(queries, mode="exact").ids

        def report(name: str, ids: Array, seconds: float) -> None:
            rate = len(ids) / seconds
            table.row(name, f"{rate:,.0f}", f"{rate / numpy_rate():.0f}", *decimals(recalls(ids, true_ids)))

        hnsw = _Hnsw(dictionary)
        for ef_search in (128, 512):
            report(f"HNSW, M {_HNSW_LINKS}, efSearch {ef_search}", *timed(hnsw.search, queries, ef_search))
        searcher.search(queries[:8], mode="ivf")  # trains the index
        for nprobe in (32, 256):
            hits, seconds = timed(searcher.search, queries, mode="ivf", nprobe=nprobe)
            report(f"IVF (`ivf`), nlist {hits.options.nlist}, nprobe {nprobe}", hits.ids, seconds)
        for effort in (0.25, 1):
            hits, seconds = timed(searcher.search, queries, mode="fast", effort=effort)
            report(f"`fast`, effort {effort}", hits.ids, seconds)


class _Hnsw:
    """FAISS's HNSW graph over the dictionary's leading components."""

    def __init__(self, dictionary: RingDictionary) -> None:
        faiss = load_faiss()
        self._dictionary = dictionary
        self._method = RingMethod(dictionary)
        self._index = faiss.IndexHNSWFlat(REDUCED_LENGTH, _HNSW_LINKS, faiss.METRIC_INNER_PRODUCT)
        ids = np.random.default_rng(0).permutation(dictionary.description.entries)
        for span in spans(len(ids), 65_536):
            self._index.add(self._method.reduced_entries(ids[span]))
        self._ids = np.append(ids, -1)  # A graph is better for being built in random order.

    def search(self, patterns: Array, ef_search: int) -> Array:
        """The best IDs (n, k) of a shortlist of `ef_search` for each pattern, by their exact scores."""
        queries, _ = self._method.queries(patterns)
        self._index.hnsw.efSearch = ef_search
        _, shortlist = self._index.search(self._method.reduced_queries(queries), ef_search)
        ids = np.empty((len(patterns), K), np.int32)

        def keep_best(span: slice) -> None:
            score = functools.partial(self._method.scores, queries, span)
            ids[span], _ = rescore(
                self._dictionary, score, queries.weights[span], self._ids[shortlist[span]], K, "compensated"
            )

        for_spans(keep_best, len(ids), 64)
        return ids
