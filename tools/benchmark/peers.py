"""Other searches on the same queries. Each approximate one is swept, so that it can be read at equal recall.

FAISS's IVF and HNSW are given the dictionary's leading components and an exact rescoring. Over all 3,600 pixels
they would read seven to fourteen times as much for each entry that they visit.
"""

import functools

import kikuchipy
import numpy as np
from orix.crystal_map import CrystalMap
from orix.quaternion import Rotation

from indexsvc.arrays import Array, spans
from indexsvc.compiled import for_spans
from indexsvc.dictionary import Dictionary
from indexsvc.search.faiss_setup import load_faiss
from indexsvc.search.queries import QueryMaker
from indexsvc.search.rescore import rescore
from indexsvc_client import embed
from tools.benchmark.baseline import compensated_queries
from tools.benchmark.common import SQUARE, Table, Workspace, silenced, timed
from tools.benchmark.search import HEADINGS, figures
from tools.benchmark.workload import UNRELATED, workload

_K = 40


def run(work: Workspace) -> None:
    load, dictionary, table = workload(work, SQUARE), work.dictionary(), Table("60×60, unrelated", *HEADINGS)
    queries = load.queries[UNRELATED]

    def report(name: str, ids: Array, seconds: float) -> None:
        table.row(name, *figures(load, UNRELATED, ids, seconds))

    report("kikuchipy", *_kikuchipy(dictionary, queries[:600]))
    report("FAISS flat", *_flat(dictionary, queries[:600]))
    hnsw = _Hnsw(dictionary)
    for breadth in (128, 512, 2048):
        report(f"FAISS HNSW, M 16, efSearch {breadth}", *timed(functools.partial(hnsw, queries[:1500], breadth)))
    with embed(dictionary, "cpu") as searcher:
        searcher.expect(10**6)
        searcher.search(queries[:8], mode="ivf")
        for nprobe in (32, 128, 512):
            hits, seconds = timed(functools.partial(searcher.search, queries[:1500], mode="ivf", nprobe=nprobe))
            report(f"FAISS IVF (`ivf`), nlist {hits.options.nlist}, nprobe {nprobe}", hits.ids, seconds)
        for effort in (0.25, 1, 4):
            hits, seconds = timed(functools.partial(searcher.search, queries, mode="fast", effort=effort))
            report(f"`fast`, effort {effort}", hits.ids, seconds)


def _kikuchipy(dictionary: Dictionary, queries: Array) -> tuple[Array, float]:
    """Its metric removes each pattern's mean and not the first component, so its recall is not quite 1."""
    entries = kikuchipy.signals.EBSD(dictionary.compensated(slice(None)).reshape(-1, *SQUARE))
    entries.xmap = CrystalMap(Rotation(np.array(dictionary.orientations)), x=np.arange(len(entries.data)))
    signal = kikuchipy.signals.EBSD(queries.astype(np.float32))
    with silenced():
        found, seconds = timed(lambda: signal.dictionary_indexing(entries, keep_n=_K, n_per_iteration=20_000))
    return found.simulation_indices, seconds


def _flat(dictionary: Dictionary, queries: Array) -> tuple[Array, float]:
    index = load_faiss().IndexFlatIP(dictionary.description.pixels)
    index.add(dictionary.compensated(slice(None)))
    return timed(lambda: index.search(compensated_queries(dictionary, queries), _K)[1])


class _Hnsw:
    def __init__(self, dictionary: Dictionary) -> None:
        faiss, reduced = load_faiss(), dictionary.codes("reduced")
        self._dictionary, self._queries = dictionary, QueryMaker(dictionary)
        length = len(dictionary.arrays["component_variances"])
        self._index = faiss.IndexHNSWFlat(length, 16, faiss.METRIC_INNER_PRODUCT)
        for span in spans(len(reduced.scales), 65_536):
            self._index.add(np.ascontiguousarray(reduced.decoded(span)[:, :length]))

    def __call__(self, patterns: Array, breadth: int) -> Array:
        queries, ids = self._queries(patterns)[0], np.empty((len(patterns), _K), np.int32)
        self._index.hnsw.efSearch = breadth
        shortlist = self._index.search(queries.reduced, breadth)[1]

        def settle(span: slice) -> None:
            ids[span] = rescore(
                self._dictionary, queries.vectors[span], queries.weights[span], shortlist[span], _K, "compensated"
            )[0]

        for_spans(settle, len(ids), 64)
        return ids
