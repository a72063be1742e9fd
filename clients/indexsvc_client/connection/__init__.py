"""Searching a dictionary, on a server or in this process, behind one interface."""

from indexsvc_client.connection.connecting import connect
from indexsvc_client.connection.embedded import EmbeddedSearcher, embed
from indexsvc_client.connection.remote import Client
from indexsvc_client.connection.searcher import Searcher

__all__ = ["Client", "EmbeddedSearcher", "Searcher", "connect", "embed"]
