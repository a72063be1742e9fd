"""One dictionary, searchable in every mode."""

import functools
import math
from collections import deque
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, spans
from indexsvc.compiled import for_spans, thread_count
from indexsvc.dictionary import Description, Dictionary
from indexsvc.dictionary.rings.dictionary import RingDictionary
from indexsvc.errors import DeviceError
from indexsvc.search.devices import Devices, warn_of_fallback
from indexsvc.search.flat import flat_vectors
from indexsvc.search.gpu_payoff import GpuPayoff
from indexsvc.search.gpu_search import MAX_IVF_SHORTLIST, GpuSearch, IndexName
from indexsvc.search.ivf import Ivf, ivf_shortlist, ivf_vectors
from indexsvc.search.memory import SearchMemory
from indexsvc.search.method import FixedMethod, Method
from indexsvc.search.queries import Searchable
from indexsvc.search.request import MAX_K, Hits, SearchOptions, checked_patterns
from indexsvc.search.rescore import rescore
from indexsvc.search.rings.method import RingMethod
from indexsvc.search.steps import Steps, finish, idle_until

_REMEMBERED_OPTIONS = 64  # resolved options that are cached
_WARM_UP_PATTERNS = 8

# Dividing the work:
_LONG_STEP_WORK = 1e11  # multiplications on each core in a step of `search`, which nothing else waits for
_EXACT_BATCH = 1024  # patterns that meet each page of entries together
_CORE_BLOCK = 64  # queries that one core takes at a time
_QUERY_GROUP = 16  # queries that the 8-bit kernels score together
_MAX_GROUPS_PER_CORE = 64  # in one step
_MIN_GPU_BATCH = 64  # patterns. With fewer, a GPU spends its time reading the entries.
_MAX_GPU_BATCH = 256  # patterns, which other searches of the same GPU wait for
_MIN_GPU_BATCHES = 4  # A search is cut into this many if it can be, so that the CPU and the GPUs work at once.

# The time that a query takes, in float multiplications. It decides the length of a step, and never an answer.
_RESCORING_COST = 16  # for each pixel of each shortlisted entry
_IVF_COST = 1024  # for each entry in the probed lists

# The length of a shortlist:
_EXACT_EXTRA_CANDIDATES = 16  # beyond k
_IVF_CANDIDATES_PER_MATCH = 6
_IVF_MIN_CANDIDATES = 128


class _GpuBatch(NamedTuple):
    """A batch that has been sent to the GPUs: the hits to fill, its queries, and their coming shortlist."""

    hits: Hits
    queries: Searchable
    shortlist: Future[Array]


class Engine:
    """Searches one dictionary, in this process. Several threads may call it at once.

    This is the search alone, which a server and an embedded searcher both run. It does not bin patterns or correct
    their background, and it does not estimate orientations.

    Args:
        dictionary: An open dictionary.
        devices: Where the exact and ivf modes run. By default that is the CPU.

    Attributes:
        dictionary: The dictionary.
        device: "cpu" or "gpu": where the exact and ivf modes run. `Hits.device` tells if one search ran on the CPU
            all the same.
        default_mode: The mode for options that name none, in compensated space. It is "fast", which is the quickest,
            unless GPUs were asked for: then it is "exact", which uses them.

    Raises:
        DeviceError: The dictionary does not fit the GPUs or one of them fails, unless `devices.optional` is set.

    Example:
        >>> import numpy as np
        >>> from indexsvc.dictionary import open_dictionary
        >>> from indexsvc.search import Engine, SearchOptions
        >>> engine = Engine(open_dictionary("nickel"))
        >>> patterns = engine.dictionary.patterns(np.array([100, 200]))
        >>> hits = engine.search(patterns, SearchOptions(k=5))
        >>> hits.ids.shape, hits.options.mode
        ((2, 5), 'fast')
    """

    def __init__(self, dictionary: Dictionary, devices: Devices | None = None) -> None:
        self.dictionary = dictionary
        devices = devices or Devices()
        self._gpus: GpuSearch | None = None
        self._gpus_optional = devices.optional
        self._left_to_cpu: set[IndexName] = set()  # the indexes that optional GPUs have failed with
        try:
            self._gpus = GpuSearch(dictionary, devices) if devices.gpus else None
        except DeviceError as error:
            if not devices.optional:
                raise
            warn_of_fallback(error)
        self.device = "gpu" if self._gpus else "cpu"
        self.default_mode = "exact" if self._gpus and not devices.optional else "fast"
        resolve = functools.partial(
            SearchOptions.resolved, description=self.description, default_mode=self.default_mode
        )
        self._resolve = functools.lru_cache(_REMEMBERED_OPTIONS)(resolve)
        self._method: Method = (
            RingMethod(dictionary) if isinstance(dictionary, RingDictionary) else FixedMethod(dictionary)
        )
        self._payoff = GpuPayoff(self._method.queries_per_gpu_load)
        self._ivf = Ivf(dictionary, self._method.reduced_entries, SearchMemory(), 0)

    def _sharing(self, memory: SearchMemory, held_bytes: int = 0) -> "Engine":
        """This engine, with its inverted files in a server's memory, of which it takes `held_bytes` itself."""
        self._ivf = Ivf(self.dictionary, self._method.reduced_entries, memory, held_bytes)
        return self

    @property
    def description(self) -> Description:
        """The description of the dictionary."""
        return self.dictionary.description

    def resolve(self, options: SearchOptions) -> SearchOptions:
        """Fill in the defaults that depend on this dictionary and device.

        Args:
            options: The options of a search.

        Returns:
            The options that the search would use.

        Raises:
            InputError: `k` or `nlist` exceeds the number of entries, or a setting belongs to another mode.
        """
        return self._resolve(options)

    def search(self, patterns: ArrayLike, options: SearchOptions | None = None) -> Hits:
        """Find the entries that best match each pattern.

        Args:
            patterns: Integers or floats (n, rows, columns), or one pattern (rows, columns), of the dictionary's shape.
                They are masked, normalised and, in compensated space, compensated, but not otherwise prepared.
            options: How to search. By default, the 40 best are found in the default mode.

        Returns:
            One row of hits for each pattern. It does not depend on the other patterns.

        Raises:
            InputError: The patterns are not numbers of the dictionary's shape, or `resolve` refuses the options.
            DeviceError: A GPU fails, or has no room for the index that these options need, unless the GPUs are
                optional.
        """
        return finish(self.steps(patterns, options or SearchOptions(), _LONG_STEP_WORK))

    def warm_up(self) -> None:
        """Prepare for a lot of work, and for steps that are all short.

        This compiles the kernels. It also reads the default mode's entries into memory, or onto the GPUs.
        """
        if self.default_mode == "fast":
            self._method.preload()
        noise = np.random.default_rng(0).random((_WARM_UP_PATTERNS, *self.description.shape), np.float32)
        self.search(noise, SearchOptions(k=1))

        # One step of an exact search and one rescoring load all that the exact mode needs.
        queries, _ = self._method.queries(noise)
        next(self._method.exact_shortlist(queries, 1, "compensated", 0))
        self._method.scores(queries, slice(None), np.zeros((len(queries.rows), 1), np.int32))

    def steps(self, patterns: ArrayLike, options: SearchOptions, step_work: float) -> Steps[Hits]:
        """Run `search` in short steps, so that a scheduler can interleave searches or drop one.

        Args:
            patterns: As for `search`.
            options: How to search.
            step_work: A step takes about as long as this many float multiplications on each core.

        Yields:
            None, between steps. The generator's return value is the `Hits`.

        Raises:
            InputError: As for `search`, in the first step.
            DeviceError: As for `search`.
        """
        checked = checked_patterns(patterns, self.description)
        options = self.resolve(options)
        with ExitStack() as held:
            trained = None
            # Resolved options have lists in the ivf mode only. With no patterns, only a GPU has anything to load.
            if options.nlist and (len(checked) or self._gpus):
                training = held.enter_context(self._ivf.holding(options.space, options.nlist))
                yield from idle_until(training)
                trained = training.result()
            return (yield from self._search(checked, options, trained, step_work * thread_count()))

    def _search(self, checked: Array, options: SearchOptions, trained: Any, total_step_work: float) -> Steps[Hits]:
        """Search on the device that suits. `trained` is the inverted file of the ivf mode."""
        hits = Hits.blank(len(checked), options, "cpu")
        if self._gpus and self._suits_gpus(options, len(checked)):
            try:
                yield from self._search_gpus(self._gpus, checked, hits, trained, total_step_work)
                return replace(hits, device="gpu")
            except DeviceError as error:
                if not self._gpus_optional:
                    raise
                self._leave_to_cpu(IndexName.of(options), error)
        for batch in spans(len(checked), self._batch_size(options, total_step_work)):
            if batch.start > 0:
                yield
            if options.mode == "fast":
                self._search_fast(checked[batch], hits[batch])
            else:
                yield from self._search_by_shortlist(checked[batch], hits[batch], trained, total_step_work)
        if options.mode == "exact":
            self._payoff.note_search_ended()
        return hits

    def _suits_gpus(self, options: SearchOptions, patterns: int) -> bool:
        """Whether a search of this many patterns should go to the GPUs."""
        if options.mode == "fast" or IndexName.of(options) in self._left_to_cpu:
            return False
        if options.mode == "ivf":
            return _shortlist_size(options) <= MAX_IVF_SHORTLIST
        return not self._gpus_optional or self._payoff.wants_gpus(options.space, patterns)

    def _leave_to_cpu(self, name: IndexName, error: DeviceError) -> None:
        """Search one index on the CPU from now on."""
        if name not in self._left_to_cpu:
            self._left_to_cpu.add(name)
            warn_of_fallback(error)
        if name == IndexName("compensated"):
            self.device = "cpu"

    def _batch_size(self, options: SearchOptions, total_step_work: float) -> int:
        """How many patterns to search at a time. The exact mode keeps its steps short by paging the entries instead."""
        if options.mode == "exact":
            return _EXACT_BATCH
        affordable_queries = total_step_work / self._query_cost(options)
        one_group_per_core = _QUERY_GROUP * thread_count()
        groups = np.clip(round(affordable_queries / one_group_per_core), 1, _MAX_GROUPS_PER_CORE)
        return int(groups) * one_group_per_core

    def _query_cost(self, options: SearchOptions) -> float:
        """About how many float multiplications take as long as one query in the ivf or the fast mode."""
        pixels = self.description.pixels
        entries = self.description.entries
        if options.mode == "ivf":
            rescoring = _RESCORING_COST * pixels * _shortlist_size(options)
            probing = _IVF_COST * entries * (options.nprobe or 1) / (options.nlist or 1)
            return rescoring + probing
        return self._method.fast_cost(options)

    def _search_fast(self, patterns: Array, hits: Hits) -> None:
        """Fill `hits` in the fast mode. Each core takes a block of patterns from start to finish."""
        options = hits.options

        def search_block(span: slice) -> None:
            queries, mean_similarity = self._method.queries(patterns[span])
            hits.mean_similarity[span] = mean_similarity
            if len(queries.rows):
                ids, scores = self._method.fast(queries, options.k, options.effort or 1)
                _fill_hits(hits[span], queries, slice(None), ids, scores)

        for_spans(search_block, len(patterns), self._method.fast_block)

    def _search_by_shortlist(self, patterns: Array, hits: Hits, trained: Any, total_step_work: float) -> Steps[None]:
        """Fill `hits` in the exact or the ivf mode: a shortlist is found, and then rescored at full precision."""
        options = hits.options
        queries = self._queries(patterns, hits)
        if not len(queries.rows):
            return
        count = min(_shortlist_size(options), self.description.entries)
        if options.nprobe:
            shortlist = ivf_shortlist(trained, self._faiss_vectors(queries, options), count, options.nprobe)
        else:
            shortlist = yield from self._method.exact_shortlist(queries, count, options.space, total_step_work)
        self._rescore(queries, shortlist, hits)

    def _search_gpus(
        self, gpus: GpuSearch, patterns: Array, hits: Hits, trained: Any, total_step_work: float
    ) -> Steps[None]:
        """Fill `hits` on the GPUs. While they search one batch, the CPU rescores the last and prepares the next."""
        options = hits.options
        name = IndexName.of(options)
        count = min(_shortlist_size(options), self.description.entries)
        if not len(patterns):  # Callers search for nothing to learn the device, so find out whether the index fits.
            loading = gpus.load(name, trained)
            yield from idle_until(loading)
            return loading.result()

        size = int(np.clip(math.ceil(len(patterns) / _MIN_GPU_BATCHES), _MIN_GPU_BATCH, _MAX_GPU_BATCH))
        size = min(size, self._batch_size(options, total_step_work))
        sent: deque[_GpuBatch] = deque()
        try:
            for batch in spans(len(patterns), size):
                queries = self._queries(patterns[batch], hits[batch])
                if len(queries.rows):
                    vectors = self._faiss_vectors(queries, options)
                    shortlist = gpus.shortlist(name, trained, vectors, count, options.nprobe)
                    sent.append(_GpuBatch(hits[batch], queries, shortlist))
                is_last = batch.stop == len(patterns)
                while len(sent) > (0 if is_last else 1):
                    yield
                    yield from idle_until(sent[0].shortlist)
                    oldest = sent.popleft()
                    self._rescore(oldest.queries, oldest.shortlist.result(), oldest.hits)
        finally:
            for dropped in sent:
                dropped.shortlist.cancel()

    def _queries(self, patterns: Array, hits: Hits) -> Searchable:
        """Make the queries of some patterns, and fill in their mean similarity."""
        queries, mean_similarity = self._method.queries(patterns)
        hits.mean_similarity[:] = mean_similarity
        return queries

    def _faiss_vectors(self, queries: Searchable, options: SearchOptions) -> Array:
        if options.mode == "exact":
            return flat_vectors(self._method.whole_queries(queries), queries.weights, options.space)
        return ivf_vectors(self._method.reduced_queries(queries), queries.weights, options.space)

    def _rescore(self, queries: Searchable, shortlist: Array, hits: Hits) -> None:
        """Fill `hits` with the best of each query's shortlist, by its scores at full precision."""
        options = hits.options

        def rescore_block(span: slice) -> None:
            score = functools.partial(self._method.scores, queries, span)
            ids, scores = rescore(
                self.dictionary, score, queries.weights[span], shortlist[span], options.k, options.space
            )
            _fill_hits(hits, queries, span, ids, scores)

        for_spans(rescore_block, len(shortlist), _CORE_BLOCK)


def _shortlist_size(options: SearchOptions) -> int:
    """How many candidates to rescore.

    The exact mode's scores err only by rounding. The components that ivf sees hold about half of a pattern, so it needs
    more candidates.
    """
    if options.mode == "exact":
        candidates = options.k + _EXACT_EXTRA_CANDIDATES
    else:
        candidates = max(_IVF_CANDIDATES_PER_MATCH * options.k, _IVF_MIN_CANDIDATES)
    return min(MAX_K, candidates)


def _fill_hits(hits: Hits, queries: Searchable, span: slice, ids: Array, scores: Array) -> None:
    """Copy the matches of a span of the queries into the rows of their patterns."""
    rows = queries.rows[span]
    hits.ids[rows] = ids
    hits.scores[rows] = scores
    if hits.options.space == "compensated":
        hits.significance[rows] = scores[:, 0] / queries.spread[span]
