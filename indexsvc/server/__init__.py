"""The gRPC server: dictionaries, scheduling, access and metrics."""

from indexsvc.server.access import Security
from indexsvc.server.server import Server
from indexsvc.wire.limits import Limits

__all__ = ["Limits", "Security", "Server"]
