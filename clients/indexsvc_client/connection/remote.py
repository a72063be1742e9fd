"""Search on a server. Nothing here imports FAISS."""

import functools
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from indexsvc.arrays import Array, spans
from indexsvc.crystal import Structure
from indexsvc.dictionary import Description
from indexsvc.errors import InputError
from indexsvc.forward import MasterPattern
from indexsvc.forward.dynamical import MasterSettings
from indexsvc.progress import Progress, silent
from indexsvc.search import Hits, SearchOptions
from indexsvc.search.request import PATTERN_TYPES, checked_patterns, plain_patterns
from indexsvc.wire import messages
from indexsvc.wire.crystals import phase_request
from indexsvc.wire.limits import FLOAT32_BYTES, Limits, entries_per_answer
from indexsvc.wire.v1 import index_pb2 as pb
from indexsvc_client.connection.ordered import ordered_map
from indexsvc_client.connection.searcher import Searcher

if TYPE_CHECKING:
    from indexsvc_client.connection.link import Link

_MAX_REQUEST_PATTERNS = 512  # A larger batch is split into several requests, even if the server would accept it whole.
_PREPARING_POLL_S = 0.5  # How often the server is asked after a phase that it is building.
_MAX_STREAMED_PATTERNS = 64  # A request up to this size goes over an open stream, which saves setting up a call.


class Client(Searcher):
    """A `Searcher` that uses a server, or several replicas. Make one with `connect`.

    It keeps to the dictionary that it first saw. Anything that calls the server may raise:

    - `DictionaryChangedError`, if that dictionary has been replaced;
    - `UnknownDictionaryError`, if it is not served any more, or if the server has several and none was named;
    - `UnavailableError`, if the server cannot be reached within the `patience_s` of `connect`;
    - another `ServerError`, if the server fails or refuses the token;
    - `InputError`, if the client has been closed.

    Args:
        link: The channel to the server.
        dictionary: The name of the dictionary on the server. It may be empty if only one is served.
        limits: The server's limits.

    Attributes:
        limits: The server's limits, or the lowest of the replicas'. The client splits its batches to fit them.
        in_flight: How many requests it sends at once for a large batch: three for each replica.
    """

    def __init__(self, link: "Link", dictionary: str, limits: Limits) -> None:
        self._link = link
        self._name = dictionary
        self.limits = limits
        self.in_flight = Searcher.in_flight * link.replicas

    @functools.cached_property
    def served(self) -> pb.Dictionary:
        """The server's own description of the dictionary: the message `Dictionary` of the proto file."""
        served: pb.Dictionary = self._call(self._link.stub.DescribeDictionary, pb.DictionaryRef(name=self._name))
        return served

    @functools.cached_property
    def description(self) -> Description:
        """The dictionary's name, fingerprint, phases, detector and detector mask."""
        return messages.to_description(self.served)

    @functools.cached_property
    def orientations(self) -> Array:
        """The float64 unit quaternion (entries, 4) of each entry, downloaded once; see `Searcher.orientations`."""
        return np.concatenate(self._download(self._link.stub.GetOrientations, self._reference))

    @property
    def default_mode(self) -> str:
        """The default mode in compensated space: "exact" if the server was asked to use a GPU, else "fast"."""
        return str(messages.MODE_NAMES[self.served.default_mode])

    def masters(self) -> list[MasterPattern]:
        """The master pattern of each phase, in order, downloaded once. An imported dictionary has none."""
        return list(self._masters)

    @functools.cached_property
    def _masters(self) -> list[MasterPattern]:
        masters = []
        model = self.description.model
        for number, phase in enumerate(self.description.phases):
            request = pb.MasterRequest(dictionary=self._reference, phase=number)
            chunks = self._download(self._link.stub.GetMaster, request)
            if chunks:
                side = chunks[0].shape[1]
                hemispheres = np.concatenate(chunks).reshape(2, -1, side)
                voltage_kv = self.served.phases[number].voltage_kv or None
                masters.append(
                    MasterPattern(phase, hemispheres, voltage_kv, polarity=model.polarity if model else "emsoft")
                )
        return masters

    def entries(self, ids: ArrayLike) -> Array:
        """Download some of the dictionary's simulated patterns.

        Args:
            ids: The integer IDs (n,) of the entries, for any n.

        Returns:
            float32 (n, rows, columns). Each pattern has unit length, and is 0 outside the detector mask.

        Raises:
            InputError: An ID is not that of an entry. This includes −1.
        """
        wanted = self.description.checked_ids(ids)
        per_request = entries_per_answer(self.description.mask.size)
        parts = []
        # Even with no IDs there is one request, whose empty answer has the right shape.
        for span in spans(max(1, len(wanted)), per_request):
            request = pb.EntriesRequest(dictionary=self._reference, ids=wanted[span].tolist())
            parts.append(messages.to_array(self._call(self._link.stub.GetEntries, request)))
        return np.concatenate(parts)

    def dictionaries(self) -> list[str]:
        """The sorted names of the dictionaries that the server has at this moment."""
        listing = self._call(self._link.stub.ListDictionaries, pb.ListDictionariesRequest())
        return list(listing.names)

    def has_library(self) -> bool:
        """Whether the server builds the phases of its library on request."""
        return bool(self._call(self._link.stub.ListDictionaries, pb.ListDictionariesRequest()).library)

    def prepare_phase(
        self, phase: str | Structure, settings: MasterSettings | None = None, progress: Progress = silent
    ) -> str:
        """Have the server build a phase's ring dictionary, and wait until it has. `connect_phases` does this for a run.

        Args:
            phase: A name in the server's library, or a crystal of up to 200 sites.
            settings: The voltage and the sample tilt; the rest is not used. The default is 20 kV and 70°.
            progress: Called with the server's stage, the work done, and the total.

        Returns:
            The dictionary's name on the server, for `using` or `connect`.

        Raises:
            InputError: The server has no library, or the phase is unknown, ambiguous or past its limits; or this is a
                client of several replicas.
        """
        if self._link.replicas > 1:
            raise InputError("Each replica builds its own phases. Ask them one at a time, or use connect_phases.")
        request = phase_request(phase, settings or MasterSettings())
        while not (answer := self._call(self._link.stub.PreparePhase, request)).dictionary:
            progress(answer.stage, answer.done, answer.total)
            time.sleep(_PREPARING_POLL_S)
        return str(answer.dictionary)

    def using(self, dictionary: str) -> "Client":
        """Choose another of the server's dictionaries.

        Args:
            dictionary: The dictionary's name on the server.

        Returns:
            A new client on the same connection. Closing either client closes both.

        Raises:
            UnknownDictionaryError: The server has no dictionary of that name.
        """
        client = Client(self._link, dictionary, self.limits)
        _ = client.description  # Ask at once, so that a wrong name fails here and the fingerprint is fixed.
        return client

    def status(self) -> dict[str, Any]:
        """Ask what the server is doing.

        Returns:
            The fields of the message `Status` in the proto file, as plain values that are ready for JSON. Among them
            are "dictionaries", "clients", "queued_patterns" and "patterns_per_second".

        Raises:
            InputError: This is a client of several replicas.
        """
        if self._link.replicas > 1:
            raise InputError("Each replica has a status of its own. Ask them one at a time.")
        return _as_dict(self._call(self._link.stub.GetStatus, pb.StatusRequest()))

    def search_with(self, patterns: ArrayLike, options: SearchOptions, *, live: bool = False) -> Hits:
        """Find each pattern's best matches, as `search` does, with the options in one object.

        A large batch is split into requests that fit the server's limits, and `in_flight` of them are sent at once. A
        request is repeated while the server is busy, and for up to `patience_s` while it cannot be reached.

        Args:
            patterns: Integers or floats (n, rows, columns) in the dictionary's shape, with the background removed.
            options: How to search.
            live: Whether the patterns are being acquired now. Live work goes ahead of bulk work.

        Returns:
            The hits, with one row for each pattern.

        Raises:
            IndexsvcError: Any of the errors that `search` lists.
        """

        def search_piece(piece: Array) -> Hits:
            link = self._link
            request = self._search_request(piece, options, live)
            if len(piece) <= _MAX_STREAMED_PATTERNS:
                response = link.call_with_retries(lambda: link.streams.search(request))
            else:
                response = self._call(link.stub.Search, request)
            return messages.to_hits(response)

        pieces = self._split(patterns, options)
        if len(pieces) == 1:
            return search_piece(pieces[0])
        return Hits.join(list(ordered_map(search_piece, pieces, self.in_flight)))

    def search_stream(
        self, batches: Iterable[ArrayLike], options: SearchOptions | None = None, *, live: bool = False
    ) -> Iterator[Hits]:
        """Search a series of batches over one streaming call.

        Unlike `search`, this does not wait for a lost server: it ends with an error if the server stops.

        Args:
            batches: Arrays of patterns (n, rows, columns), each as for `search`. They are read on another thread, ahead
                of the answers. An error that the iterable raises is raised here, after the hits of the earlier batches.
            options: How to search. The default is `SearchOptions()`.
            live: Whether the patterns are being acquired now. Live work goes ahead of bulk work.

        Yields:
            The hits of each batch, in order.

        Raises:
            InputError: A batch or the options do not suit the dictionary or the server's limits.
            BusyError: Too many streams are open.
            UnavailableError: The server stopped, or cannot be reached.
        """
        search_options = options or SearchOptions()
        link = self._link
        pieces_per_batch: deque[int] = deque()  # For each batch that has been read but not yet wholly answered.
        source_errors: list[Exception] = []

        def requests() -> Iterator[pb.SearchRequest]:
            try:
                for batch in batches:
                    pieces = self._split(batch, search_options)
                    pieces_per_batch.append(len(pieces))
                    for piece in pieces:
                        yield self._search_request(piece, search_options, live)
            except Exception as error:  # If it were left to gRPC, the caller would see only the status UNKNOWN.
                source_errors.append(error)

        responses = link.call_once(lambda: link.stub.SearchStream(requests(), metadata=link.metadata))
        try:
            parts = []
            while True:
                response = link.call_once(lambda: next(responses, None))
                if response is None:
                    break
                parts.append(messages.to_hits(response))
                if len(parts) == pieces_per_batch[0]:
                    pieces_per_batch.popleft()
                    yield Hits.join(parts)
                    parts = []
        finally:
            responses.cancel()
        if source_errors:
            raise source_errors[0]

    def close(self) -> None:
        """Close the connection, and cancel the calls in progress. This also closes the clients made by `using`."""
        self._link.close()

    @functools.cached_property
    def _reference(self) -> pb.DictionaryRef:
        """How requests name the dictionary. The fingerprint makes the server refuse them if it has been replaced."""
        return pb.DictionaryRef(name=self.served.name, fingerprint=self.served.fingerprint)

    def _call(self, method: Any, request: Any) -> Any:
        """The response of a method that sends one."""
        return self._link.call_with_retries(lambda: method(request, metadata=self._link.metadata))

    def _download(self, method: Any, request: Any) -> list[Array]:
        """The chunks of a method that streams an array. An interrupted download starts again."""
        chunks = self._link.call_with_retries(lambda: list(method(request, metadata=self._link.metadata)))
        return [messages.to_array(chunk) for chunk in chunks]

    def _split(self, patterns: ArrayLike, options: SearchOptions) -> list[Array]:
        """Check a batch, and split it into pieces that each fit in a request. An empty batch is one piece."""
        batch = checked_patterns(patterns, self.description)
        count, rows, columns = batch.shape
        pixel_bytes = batch.itemsize if batch.dtype in PATTERN_TYPES else FLOAT32_BYTES  # Others are sent as float32.
        piece_size = min(_MAX_REQUEST_PATTERNS, self.limits.batch_size(pixel_bytes * rows * columns, options.k))
        if count == 0:
            return [batch]
        return [batch[span] for span in spans(count, piece_size)]

    def _search_request(self, patterns: Array, options: SearchOptions, live: bool) -> pb.SearchRequest:
        request = pb.SearchRequest(dictionary=self._reference, options=messages.options_message(options), live=live)
        messages.fill_array(request.patterns, plain_patterns(patterns))
        return request


def _as_dict(message: Any) -> dict[str, Any]:
    """A status message as plain values. protobuf's own `MessageToDict` would write 64-bit counts as strings."""
    return {field.name: _plain_value(field, getattr(message, field.name)) for field in message.DESCRIPTOR.fields}


def _plain_value(field: Any, value: Any) -> Any:
    if field.message_type and field.is_repeated:
        return [_as_dict(item) for item in value]
    if field.message_type:
        return _as_dict(value)
    if field.is_repeated:
        return list(value)
    if field.enum_type:  # The only enum in a status is the search mode.
        return messages.MODE_NAMES.get(value)
    return value
