"""One dictionary, searchable in every mode."""

import functools
import logging

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, spans
from indexsvc.compiled import for_spans, thread_count
from indexsvc.compiled.codes import products
from indexsvc.dictionary import Description, Dictionary
from indexsvc.errors import DeviceError
from indexsvc.search.devices import Devices
from indexsvc.search.fast import FastSearch
from indexsvc.search.flat import CpuFlat, GpuFlat, flat_vectors
from indexsvc.search.ivf import Ivf, ivf_vectors
from indexsvc.search.queries import Queries, QueryMaker
from indexsvc.search.request import MAX_K, Hits, SearchOptions, checked_patterns
from indexsvc.search.rescore import rescore
from indexsvc.search.steps import Steps, finish

_log = logging.getLogger(__name__)

_BLOCK = 64  # queries that one core takes at a time
_FLAT_BATCH = 1024
_LONG_STEP = 1e11


class Engine:
    """Searches one dictionary. Several threads may call it at once."""

    def __init__(self, dictionary: Dictionary, devices: Devices | None = None) -> None:
        self.dictionary = dictionary
        devices = devices or Devices()
        self._flat: CpuFlat | GpuFlat
        try:
            self._flat = GpuFlat(dictionary, devices) if devices.gpus else CpuFlat(dictionary)
        except DeviceError as error:
            if not devices.optional:
                raise
            _log.warning("Searching on the CPU instead of the GPU: %s", error)
            self._flat, devices = CpuFlat(dictionary), Devices()
        self.device = "gpu" if devices.gpus else "cpu"
        self.default_mode = "exact" if devices.gpus else "fast"
        resolve = functools.partial(
            SearchOptions.resolved, description=self.description, default_mode=self.default_mode
        )
        self._resolved = functools.lru_cache(64)(resolve)
        self._queries, self._fast, self._ivf = QueryMaker(dictionary), FastSearch(dictionary), Ivf(dictionary, devices)

    @property
    def description(self) -> Description:
        return self.dictionary.description

    def resolve(self, options: SearchOptions) -> SearchOptions:
        """The options with every default filled in; an `InputError` if they do not suit this dictionary."""
        return self._resolved(options)

    def search(self, patterns: ArrayLike, options: SearchOptions | None = None) -> Hits:
        """The best entries for patterns (n, rows, columns). They are masked and normalised, but not otherwise
        prepared."""
        return finish(self.steps(patterns, options or SearchOptions(), _LONG_STEP))

    def warm_up(self) -> None:
        """Get ready for a lot of work and for steps that are all short: read the codes into memory, and compile the
        kernels."""
        if self.default_mode == "fast":
            for name in ("entry_codes", "reduced_codes"):  # A walk is then a fifth quicker, and never waits for a disk.
                self.dictionary.preload(name)
        noise = np.random.default_rng(0).random((8, *self.description.shape), np.float32)
        self.search(noise, SearchOptions(k=1))
        queries, _ = self._queries(noise)
        next(self._flat.shortlist(queries.vectors, 1, "compensated", 0))
        rescore(self.dictionary, queries.vectors, queries.weights, queries.rows[:, None] * 0, 1, "compensated")

    def steps(self, patterns: ArrayLike, options: SearchOptions, step_work: float) -> Steps[Hits]:
        """`search` in steps, each of which takes about as long as `step_work` float multiplications on each core."""
        batch, options = checked_patterns(patterns, self.description), self.resolve(options)
        hits = Hits.blank(len(batch), options, "cpu" if options.mode == "fast" else self.device)
        step_work *= thread_count()
        for span in spans(len(batch), self._batch_size(options, step_work)):
            if span.start:
                yield
            if options.mode == "fast":
                self._search_fast(batch[span], hits[span])
            else:
                yield from self._search_faiss(batch[span], hits[span], step_work)
        return hits

    def _batch_size(self, options: SearchOptions, step_work: float) -> int:
        if options.mode == "exact":
            return _FLAT_BATCH
        pixels, entries = self.description.pixels, self.description.entries
        if options.mode == "ivf":
            work = 16 * pixels * _shortlist_size(options) + 1024 * entries * (options.nprobe or 1) / (
                options.nlist or 1
            )
        elif self._fast.walks(options.k):
            work = 44 * pixels * max(options.k, 40) * (options.effort or 1)
        else:
            work = pixels * entries / 4
        return int(np.clip(round(step_work / work / (16 * thread_count())), 1, 64)) * 16 * thread_count()

    def _search_fast(self, patterns: Array, hits: Hits) -> None:
        def search(span: slice) -> None:
            queries, hits.mean_similarity[span] = self._queries(patterns[span])
            if len(queries.rows):
                _store(hits[span], queries, slice(None), *self._fast(queries, hits.options.k, hits.options.effort or 1))

        for_spans(search, len(patterns), _BLOCK)

    def _search_faiss(self, patterns: Array, hits: Hits, step_work: float) -> Steps[None]:
        options = hits.options
        queries, hits.mean_similarity[:] = self._queries(patterns)
        if not len(queries.rows):
            return
        count = min(_shortlist_size(options), self.description.entries)
        if options.nlist and options.nprobe:
            index = yield from self._ivf.ready(options.space, options.nlist)
            components = self.dictionary.codes("component").first(self.dictionary.arrays["reduced_codes"].shape[1])
            vectors = ivf_vectors(products(queries.codes, components), queries.weights, options.space)
            shortlist = self._ivf.shortlist(index, vectors, count, options.nprobe)
        else:
            vectors = flat_vectors(queries.vectors, queries.weights, options.space)
            shortlist = yield from self._flat.shortlist(vectors, count, options.space, step_work)

        def settle(span: slice) -> None:
            vectors, weights = queries.vectors[span], queries.weights[span]
            found = rescore(self.dictionary, vectors, weights, shortlist[span], options.k, options.space)
            _store(hits, queries, span, *found)

        for_spans(settle, len(shortlist), _BLOCK)


def _shortlist_size(options: SearchOptions) -> int:
    """Flat scores err only by rounding. The components that IVF sees hold about half of a pattern, so it needs more."""
    return min(MAX_K, options.k + 16 if options.mode == "exact" else max(6 * options.k, 128))


def _store(hits: Hits, queries: Queries, span: slice, ids: Array, scores: Array) -> None:
    rows = queries.rows[span]
    hits.ids[rows], hits.scores[rows] = ids, scores
    if hits.options.space == "compensated":
        hits.significance[rows] = scores[:, 0] / queries.spread[span]
