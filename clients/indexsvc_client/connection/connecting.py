"""Reaching a server, or several replicas."""

import functools
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict

from indexsvc.errors import DictionaryChangedError, InputError, UnavailableError
from indexsvc.files import PathLike
from indexsvc.wire import messages
from indexsvc.wire.limits import Limits
from indexsvc.wire.transport import DEFAULT_ADDRESS, Address
from indexsvc.wire.v1 import index_pb2 as pb
from indexsvc_client.connection.link import Link
from indexsvc_client.connection.remote import Client
from indexsvc_client.connection.replicas import MAX_REPLICAS
from indexsvc_client.ordered import ordered_map

_log = logging.getLogger(__name__)


def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS,
    dictionary: str | None = None,
    *,
    token: str | None = None,
    tls: bool | PathLike = False,
    insecure: bool = False,
    timeout_s: float = 10,
    patience_s: float = 30,
) -> Client:
    """Connect to a server, or raise `UnavailableError` if none answers.

    Args:
        address: HOST:PORT; or several replicas, in a list or with commas between. Their dictionaries must match.
        dictionary: Its name on the server. It may be left out if only one is served.
        token: The default is the environment variable INDEXSVC_TOKEN.
        tls: True to trust the public certificate authorities, or the PEM file of the one to trust.
        insecure: Allow a token to travel to another machine without TLS.
        timeout_s: How long to wait for the first answer.
        patience_s: How long later calls keep trying while the server is away.
    """
    token = token or os.environ.get("INDEXSVC_TOKEN", "").strip() or None
    texts = address.split(",") if isinstance(address, str) else address
    addresses = list(dict.fromkeys(map(Address.parse, texts)))
    if not 1 <= len(addresses) <= MAX_REPLICAS:
        raise InputError(f"Give 1 to {MAX_REPLICAS} servers, not {len(addresses)}.")
    link_to = functools.partial(Link, token=token, tls=tls, insecure=insecure, patience_s=patience_s)
    if len(addresses) == 1:
        return _greet(link_to(addresses), dictionary, timeout_s)
    return _join(addresses, link_to, dictionary, timeout_s)


def _join(
    addresses: list[Address], link_to: Callable[[list[Address]], Link], name: str | None, timeout_s: float
) -> Client:
    """A client of replicas. One that is away may come back: each search names its fingerprint, so it cannot mislead."""

    def ask(address: Address) -> tuple[pb.Dictionary, Limits] | UnavailableError:
        try:
            with _greet(link_to([address]), name, timeout_s) as client:
                return client.served, client.limits
        except UnavailableError as error:
            return error

    answers = dict(zip(addresses, ordered_map(ask, addresses, len(addresses)), strict=True))
    present = {address: answer for address, answer in answers.items() if isinstance(answer, tuple)}
    absent = [str(answer) for answer in answers.values() if isinstance(answer, UnavailableError)]
    if not present:
        raise UnavailableError("\n".join(absent))
    if len({(served.name, served.fingerprint) for served, _ in present.values()}) > 1:
        held = (f"{address} has {served.name} ({served.fingerprint:.12})" for address, (served, _) in present.items())
        raise DictionaryChangedError(f"The replicas' dictionaries differ: {'; '.join(held)}. Copy one folder to all.")
    for problem in absent:
        _log.warning("Going on without a replica. %s", problem)
    (served, first), limits = next(iter(present.values())), [asdict(limits) for _, limits in present.values()]
    least = Limits(**{field: min(each[field] for each in limits) for field in asdict(first)})
    client = Client(link_to(addresses), served.name, least)
    client.served = served
    return client


def _greet(link: Link, dictionary: str | None, timeout_s: float) -> Client:
    try:
        request = pb.ListDictionariesRequest()
        listing = link.once(lambda: link.stub.ListDictionaries(request, metadata=link.metadata, timeout=timeout_s))
        client = Client(link, "", messages.to_limits(listing.limits))
        dictionary = dictionary or (listing.names[0] if len(listing.names) == 1 else None)
        return client.using(dictionary) if dictionary else client
    except BaseException:
        link.close()
        raise
