"""Search on a server. Nothing here imports FAISS."""

import functools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, spans
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc.forward import MasterPattern
from indexsvc.search import Hits, SearchOptions
from indexsvc.search.request import PATTERN_TYPES, checked_patterns, plain_patterns
from indexsvc.wire import messages
from indexsvc.wire.limits import ENTRIES_BYTES, Limits
from indexsvc.wire.v1 import index_pb2 as pb
from indexsvc_client.connection.link import Link
from indexsvc_client.connection.searcher import Searcher
from indexsvc_client.ordered import ordered_map

_BATCH, _SMALL_BATCH = 512, 64


class Client(Searcher):
    """A `Searcher` on a server. `connect` makes one.

    It keeps to the dictionary that it first saw. If that is replaced, its calls raise `DictionaryChangedError`.
    """

    def __init__(self, link: Link, dictionary: str, limits: Limits) -> None:
        self._link, self._name = link, dictionary
        self.limits, self.in_flight = limits, Searcher.in_flight * link.replicas

    def _ask(self, method: Any, request: Any) -> Any:
        return self._link.persist(lambda: method(request, metadata=self._link.metadata))

    @functools.cached_property
    def served(self) -> pb.Dictionary:
        """The server's own description of the dictionary."""
        served: pb.Dictionary = self._ask(self._link.stub.DescribeDictionary, pb.DictionaryRef(name=self._name))
        return served

    @functools.cached_property
    def _reference(self) -> pb.DictionaryRef:
        return pb.DictionaryRef(name=self.served.name, fingerprint=self.served.fingerprint)

    @functools.cached_property
    def description(self) -> Description:
        return messages.to_description(self.served)

    @functools.cached_property
    def orientations(self) -> Array:
        return np.concatenate(self._download(self._link.stub.GetOrientations, self._reference))

    def _download(self, method: Any, request: Any) -> list[Array]:
        chunks = self._link.persist(lambda: list(method(request, metadata=self._link.metadata)))
        return [messages.to_array(chunk) for chunk in chunks]

    def masters(self) -> list[MasterPattern]:
        masters = []
        for number, phase in enumerate(self.description.phases):
            if chunks := self._download(
                self._link.stub.GetMaster, pb.MasterRequest(dictionary=self._reference, phase=number)
            ):
                masters.append(MasterPattern(phase, np.concatenate(chunks).reshape(2, -1, chunks[0].shape[1])))
        return masters

    @property
    def default_mode(self) -> str:
        return str(messages.MODE_NAMES[self.served.default_mode])

    def entries(self, ids: ArrayLike) -> Array:
        wanted, most = self.description.checked_ids(ids), ENTRIES_BYTES // (4 * self.description.mask.size)
        requests = (
            pb.EntriesRequest(dictionary=self._reference, ids=wanted[span].tolist())
            for span in spans(max(1, len(wanted)), most)
        )
        return np.concatenate(
            [messages.to_array(self._ask(self._link.stub.GetEntries, request)) for request in requests]
        )

    def dictionaries(self) -> list[str]:
        """The names of the dictionaries that are served now."""
        return list(self._ask(self._link.stub.ListDictionaries, pb.ListDictionariesRequest()).names)

    def using(self, dictionary: str) -> "Client":
        """A client for another dictionary, on the same connection. Closing either closes both."""
        client = Client(self._link, dictionary, self.limits)
        _ = client.description
        return client

    def status(self) -> dict[str, Any]:
        """What the server is doing, ready for JSON: the fields of `Status` in the proto file."""
        if self._link.replicas > 1:
            raise InputError("Each replica has a status of its own. Ask them one at a time.")
        return _plain(self._ask(self._link.stub.GetStatus, pb.StatusRequest()))

    def _pieces(self, patterns: ArrayLike, options: SearchOptions) -> list[Array]:
        batch = checked_patterns(patterns, self.description)
        pattern_bytes = (batch.itemsize if batch.dtype in PATTERN_TYPES else 4) * batch.shape[1] * batch.shape[2]
        size = min(_BATCH, self.limits.batch_size(pattern_bytes, options.k))
        return [batch[span] for span in spans(len(batch), size)] or [batch]

    def _request(self, patterns: Array, options: SearchOptions, live: bool) -> pb.SearchRequest:
        request = pb.SearchRequest(dictionary=self._reference, options=messages.options_message(options), live=live)
        messages.fill_array(request.patterns, plain_patterns(patterns))
        return request

    def search_with(self, patterns: ArrayLike, options: SearchOptions, *, live: bool = False) -> Hits:
        def search(piece: Array) -> Hits:
            link, request = self._link, self._request(piece, options, live)
            if len(piece) <= _SMALL_BATCH:
                return messages.to_hits(link.persist(lambda: link.streams.search(request)))
            return messages.to_hits(self._ask(link.stub.Search, request))

        pieces = self._pieces(patterns, options)
        return search(pieces[0]) if len(pieces) == 1 else Hits.join(list(ordered_map(search, pieces, self.in_flight)))

    def search_stream(
        self, batches: Iterable[ArrayLike], options: SearchOptions | None = None, *, live: bool = False
    ) -> Iterator[Hits]:
        """The hits of each batch, over one streaming call. Unlike `search`, it ends with an error if the server
        does."""
        chosen, link = options or SearchOptions(), self._link
        counts: deque[int] = deque()
        failures: list[Exception] = []

        def requests() -> Iterator[pb.SearchRequest]:
            try:
                for batch in batches:
                    pieces = self._pieces(batch, chosen)
                    counts.append(len(pieces))
                    yield from (self._request(piece, chosen, live) for piece in pieces)
            except Exception as error:  # gRPC would turn it into a bare UNKNOWN.
                failures.append(error)

        responses = link.once(lambda: link.stub.SearchStream(requests(), metadata=link.metadata))
        try:
            parts = []
            while (response := link.once(lambda: next(responses, None))) is not None:
                parts.append(messages.to_hits(response))
                if len(parts) == counts[0]:
                    counts.popleft()
                    yield Hits.join(parts)
                    parts = []
        finally:
            responses.cancel()
        if failures:
            raise failures[0]

    def close(self) -> None:
        self._link.close()


def _plain(message: Any) -> dict[str, Any]:
    """A message as plain values. protobuf's own JSON would write 64-bit counts as strings."""

    def value(field: Any) -> Any:
        content = getattr(message, field.name)
        if field.message_type:
            return [_plain(item) for item in content] if field.is_repeated else _plain(content)
        return messages.MODE_NAMES.get(content) if field.enum_type else content

    return {field.name: value(field) for field in message.DESCRIPTOR.fields}
