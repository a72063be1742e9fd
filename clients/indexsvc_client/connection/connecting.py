"""Reaching a server, or several replicas."""

import functools
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from indexsvc.dictionary.rings.joining import JOINER
from indexsvc.errors import DictionaryChangedError, InputError, UnavailableError
from indexsvc.files import PathLike
from indexsvc.wire import messages
from indexsvc.wire.limits import Limits
from indexsvc.wire.transport import DEFAULT_ADDRESS, Address
from indexsvc.wire.v1 import index_pb2 as pb
from indexsvc_client.connection.ordered import ordered_map
from indexsvc_client.connection.remote import Client
from indexsvc_client.connection.replicas import MAX_REPLICAS

if TYPE_CHECKING:
    from indexsvc_client.connection.link import Link

_log = logging.getLogger(__name__)


def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS,
    dictionary: str | Sequence[str] | None = None,
    *,
    token: str | None = None,
    tls: bool | PathLike = False,
    insecure: bool = False,
    timeout_s: float = 10,
    patience_s: float = 30,
) -> Client:
    """Connect to a server, or to several replicas that serve the same dictionary.

    The connection is direct, whatever http_proxy says. To reach one server through a proxy, set the environment
    variable grpc_proxy.

    Args:
        address: The server's HOST:PORT. For up to 64 replicas, give a list, or one string with commas between them. A
            replica that does not answer is reported in a warning, and the others are used.
        dictionary: The name of the dictionary on the server. It may be left out if only one is served. If there are
            several and none is named, a client of one server can list them and choose one with `Client.using`. A
            list names ring dictionaries whose phases are to be searched together.
        token: Your token, if the server needs one. The default is the environment variable INDEXSVC_TOKEN.
        tls: True to use TLS and trust the public certificate authorities, or the PEM file of the one to trust.
        insecure: Allow a token to travel to another machine without TLS.
        timeout_s: How many seconds to wait for the server's first answer.
        patience_s: For how many seconds later calls keep trying while the server cannot be reached. With replicas it
            is at least 2.

    Returns:
        A client. Close it when you are done, or use it in a `with` block.

    Raises:
        InputError: An address, the number of addresses, the token or `patience_s` is not valid; or the token would
            travel to another machine unencrypted.
        FormatError: The file given as `tls` is not a PEM certificate.
        UnavailableError: No server answers.
        AccessError: The token is missing or wrong.
        UnknownDictionaryError: The server has no dictionary of that name.
        DictionaryChangedError: The replicas serve different dictionaries.
        ServerError: The server is not indexsvc, or it failed.

    Example:
        The server usually runs elsewhere. This example starts its own.

        >>> from indexsvc.server import Server
        >>> from indexsvc_client import connect
        >>> with Server(["nickel"], "127.0.0.1:0") as server, connect(server.address, "nickel") as client:
        ...     client.description.shape
        (60, 60)
    """
    if not token:
        token = os.environ.get("INDEXSVC_TOKEN", "").strip() or None
    if dictionary is not None and not isinstance(dictionary, str):
        dictionary = JOINER.join(dictionary)
    addresses = distinct_addresses(address)
    from indexsvc_client.connection.link import Link  # gRPC is slow to import.

    link_to = functools.partial(Link, token=token, tls=tls, insecure=insecure, patience_s=patience_s)
    if len(addresses) == 1:
        return _connect_to_one(link_to(addresses), dictionary, timeout_s)
    return _connect_to_replicas(addresses, link_to, dictionary, timeout_s)


def distinct_addresses(address: str | Sequence[str]) -> list[Address]:
    """The addresses in the order given, without repeats."""
    texts = address.split(",") if isinstance(address, str) else address
    addresses = list(dict.fromkeys(Address.parse(text) for text in texts))
    if not 1 <= len(addresses) <= MAX_REPLICAS:
        raise InputError(f"Give 1 to {MAX_REPLICAS} servers, not {len(addresses)}.")
    return addresses


def _connect_to_one(link: "Link", dictionary: str | None, timeout_s: float) -> Client:
    """A client of one server. The link is closed if this fails."""
    try:
        request = pb.ListDictionariesRequest()
        listing = link.call_once(lambda: link.stub.ListDictionaries(request, metadata=link.metadata, timeout=timeout_s))
        client = Client(link, "", messages.to_limits(listing.limits))
        if not dictionary and len(listing.names) == 1:
            dictionary = listing.names[0]
        return client.using(dictionary) if dictionary else client
    except BaseException:
        link.close()
        raise


@dataclass(frozen=True)
class _Replica:
    """What a replica answered when it was asked on its own."""

    address: Address
    served: pb.Dictionary
    limits: Limits


def _connect_to_replicas(
    addresses: list[Address], link_to: Callable[[list[Address]], "Link"], dictionary: str | None, timeout_s: float
) -> Client:
    """A client of all the replicas, once those that answer are known to serve the same dictionary.

    A replica that does not answer is kept, because it may come back. Every search names the dictionary's fingerprint,
    so that replica cannot answer from another dictionary.
    """

    def ask(address: Address) -> _Replica | UnavailableError:
        try:
            with _connect_to_one(link_to([address]), dictionary, timeout_s) as client:
                return _Replica(address, client.served, client.limits)
        except UnavailableError as error:
            return error

    answers = list(ordered_map(ask, addresses, window=len(addresses)))
    replicas = [answer for answer in answers if isinstance(answer, _Replica)]
    problems = [str(answer) for answer in answers if isinstance(answer, UnavailableError)]
    if not replicas:
        raise UnavailableError("\n".join(problems))
    _check_same_dictionary(replicas)
    for problem in problems:
        _log.warning("Going on without a replica. %s", problem)

    served = replicas[0].served
    limits = _strictest([replica.limits for replica in replicas])
    client = Client(link_to(addresses), served.name, limits)
    client.served = served  # Keep to the dictionary that was compared, instead of asking for it again.
    return client


def _check_same_dictionary(replicas: list[_Replica]) -> None:
    dictionaries = {(replica.served.name, replica.served.fingerprint) for replica in replicas}
    if len(dictionaries) > 1:
        holdings = "; ".join(
            f"{replica.address} has {replica.served.name} ({replica.served.fingerprint:.12})" for replica in replicas
        )
        raise DictionaryChangedError(f"The replicas' dictionaries differ: {holdings}. Copy one folder to all.")


def _strictest(all_limits: list[Limits]) -> Limits:
    """The lowest value of each limit, so that every replica accepts every request."""
    lowest = {field.name: min(getattr(limits, field.name) for limits in all_limits) for field in fields(Limits)}
    return Limits(**lowest)
