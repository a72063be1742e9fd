"""The methods of the gRPC service."""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc
import psutil
from google.protobuf.message import DecodeError, Message

from indexsvc import __version__
from indexsvc.arrays import Array, spans
from indexsvc.errors import BusyError, InputError
from indexsvc.search import Engine, Hits
from indexsvc.search.request import PATTERN_TYPES, checked_patterns
from indexsvc.server.access import Gate
from indexsvc.server.admission import Admission
from indexsvc.server.catalog import Catalog
from indexsvc.server.metrics import Metrics
from indexsvc.server.refusals import Refusals
from indexsvc.server.scheduler import Scheduler, Ticket
from indexsvc.wire import messages
from indexsvc.wire.limits import ENTRIES_BYTES, Limits
from indexsvc.wire.v1 import index_pb2 as pb

_log = logging.getLogger(__name__)

_CHUNK_BYTES = 1 << 20
_BUSY_PAUSE_SECONDS = 0.02


class _CallerGone(Exception):
    """The call was cancelled or has expired, so there is nobody to answer."""


class _Call:
    """Who is calling. When the call ends for any reason, the search that it is waiting for is abandoned."""

    def __init__(self, client: str, context: grpc.ServicerContext) -> None:
        self.client = client
        self.ticket: Ticket | None = None
        self.ended = False
        if not context.add_callback(self._end):
            self._end()

    def _end(self) -> None:
        self.ended = True
        if ticket := self.ticket:
            ticket.abandon()


class Service:
    """Answers calls. It runs in gRPC's threads, and leaves the searching to the scheduler."""

    def __init__(
        self,
        catalog: Catalog,
        scheduler: Scheduler,
        admission: Admission,
        limits: Limits,
        gate: Gate,
        refusals: Refusals,
        metrics: Metrics,
    ) -> None:
        self._catalog, self._scheduler, self._admission, self._limits = catalog, scheduler, admission, limits
        self._gate, self._refusals, self._metrics = gate, refusals, metrics
        self._began = time.monotonic()

    def handlers(self) -> dict[str, Any]:
        """The handler of each method. They parse their own messages, so that a malformed one gets a clear refusal."""
        unary, source = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        return {
            "ListDictionaries": unary(self._answering(self._list)),
            "DescribeDictionary": unary(self._answering(self._describe)),
            "GetOrientations": source(self._streaming(self._orientations)),
            "GetEntries": unary(self._answering(self._entries)),
            "GetMaster": source(self._streaming(self._master)),
            "Search": unary(self._answering(self._search)),
            "SearchStream": grpc.stream_stream_rpc_method_handler(self._streaming(self._search_stream)),
            "GetStatus": unary(self._answering(self._status)),
        }

    def _answering(self, method: Callable[[Any, _Call], Message]) -> Callable[..., bytes]:
        streaming = self._streaming(lambda request, call: iter([method(request, call)]))
        return lambda request, context: next(streaming(request, context), b"")

    def _streaming(self, method: Callable[[Any, _Call], Iterator[Message]]) -> Callable[..., Iterator[bytes]]:
        def handle(request: Any, context: grpc.ServicerContext) -> Iterator[bytes]:
            call = _Call(self._gate.client_name(context), context)
            try:
                for response in method(request, call):
                    yield response.SerializeToString()
            except (_CallerGone, grpc.RpcError):
                return
            except DecodeError:
                self._refusals.abort(
                    context, call.client, InputError("The request is not a valid indexsvc.v1 message.")
                )
            except Exception as error:
                self._refusals.abort(context, call.client, error)

        return handle

    def _engine(self, reference: pb.DictionaryRef) -> Engine:
        return self._catalog.get(reference.name, reference.fingerprint)

    def _list(self, request: bytes, call: _Call) -> Message:
        return pb.ListDictionariesResponse(
            names=sorted(self._catalog.engines), limits=messages.limits_message(self._limits)
        )

    def _describe(self, request: bytes, call: _Call) -> Message:
        engine = self._engine(pb.DictionaryRef.FromString(request))
        return messages.description_message(engine.description, engine.default_mode)

    def _orientations(self, request: bytes, call: _Call) -> Iterator[Message]:
        return self._chunks(self._engine(pb.DictionaryRef.FromString(request)).dictionary.orientations, call)

    def _master(self, request: bytes, call: _Call) -> Iterator[Message]:
        wanted = pb.MasterRequest.FromString(request)
        dictionary = self._engine(wanted.dictionary).dictionary
        if wanted.phase >= len(dictionary.description.phases):
            raise InputError(f"The dictionary has no phase {wanted.phase}. They are numbered from 0.")
        if master := dictionary.master(wanted.phase):
            yield from self._chunks(master.hemispheres.reshape(-1, master.hemispheres.shape[2]), call)

    def _chunks(self, table: Array, call: _Call) -> Iterator[Message]:
        with self._admission.stream(call.client):
            for span in spans(len(table), _CHUNK_BYTES // table[0].nbytes):
                yield messages.fill_array(pb.Array(), table[span])

    def _entries(self, request: bytes, call: _Call) -> Message:
        wanted = pb.EntriesRequest.FromString(request)
        dictionary = self._engine(wanted.dictionary).dictionary
        if len(wanted.ids) > (most := ENTRIES_BYTES // (4 * dictionary.description.mask.size)):
            raise InputError(f"{len(wanted.ids):,} entries were asked for. The limit is {most:,} at a time.")
        return messages.fill_array(
            pb.Array(), dictionary.patterns(dictionary.description.checked_ids(list(wanted.ids)))
        )

    def _search(self, request: bytes, call: _Call) -> Message:
        return self._run(self._ticket(request, call), call, patient=False)

    def _search_stream(self, requests: Iterator[bytes], call: _Call) -> Iterator[Message]:
        # A request is read only when the last is answered and sent, so a stalled reader holds up only itself.
        with self._admission.stream(call.client):
            for request in requests:
                yield self._run(self._ticket(request, call), call, patient=True)

    def _ticket(self, content: bytes, call: _Call) -> Ticket:
        request = pb.SearchRequest.FromString(content)
        engine = self._engine(request.dictionary)
        options = engine.resolve(messages.to_options(request.options))
        patterns = checked_patterns(messages.to_array(request.patterns), engine.description)
        if patterns.dtype not in PATTERN_TYPES:
            raise InputError(f"Patterns must be UINT8, UINT16, INT16 or FLOAT32, not {patterns.dtype.name.upper()}.")
        self._limits.check(len(patterns), options.k)
        return Ticket(engine, options, patterns, call.client, request.live)

    def _run(self, ticket: Ticket, call: _Call, patient: bool) -> Message:
        began, count, size = time.perf_counter(), len(ticket.patterns), ticket.patterns.nbytes
        if not count:
            return messages.hits_message(ticket.engine.search(ticket.patterns, ticket.options))
        while True:
            try:
                self._admission.admit(call.client, ticket.live, count, size)
                break
            except BusyError:
                if not patient or call.ended:
                    raise
                time.sleep(_BUSY_PAUSE_SECONDS)
        try:
            call.ticket = ticket
            if not call.ended:
                self._scheduler.submit(ticket)
                ticket.done.wait()
        finally:
            outcome, call.ticket = ticket.outcome, None
            self._admission.release(call.client, count, size, answered=isinstance(outcome, Hits))
        if outcome is None:
            self._metrics.dropped.inc()
            raise _CallerGone
        if isinstance(outcome, Exception):
            raise outcome
        seconds, priority = time.perf_counter() - began, "live" if ticket.live else "bulk"
        name, mode = ticket.engine.description.name, ticket.options.mode
        self._metrics.answered(name, str(mode), priority, count, seconds)
        _log.debug("%s: %d %s patterns in %s, %s, %.1f ms", call.client, count, priority, name, mode, 1e3 * seconds)
        return messages.hits_message(outcome)

    def _status(self, request: bytes, call: _Call) -> Message:
        admission = self._admission
        return pb.Status(
            version=__version__,
            uptime_seconds=time.monotonic() - self._began,
            dictionaries=[
                pb.Status.Served(
                    name=name,
                    fingerprint=engine.description.fingerprint,
                    entries=engine.description.entries,
                    device=engine.device,
                    default_mode=messages.MODE_NUMBERS[engine.default_mode],
                )
                for name, engine in sorted(self._catalog.engines.items())
            ],
            clients=[
                pb.Status.Client(name=name, live=use.live, patterns=use.patterns, queued_patterns=use.queued_patterns)
                for name, use in admission.accounts().items()
            ],
            patterns=admission.total.patterns,
            batches=self._scheduler.batches,
            dropped_requests=admission.dropped,
            queued_patterns=admission.total.queued_patterns,
            patterns_per_second=admission.recent_rate(),
            open_streams=admission.total.streams,
            resident_bytes=psutil.Process().memory_info().rss,
            limits=messages.limits_message(self._limits),
        )
