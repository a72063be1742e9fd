"""Indexing the tiles of a scan on Dask workers. Dask is an extra, and is imported only when a `Cluster` is made."""

from indexsvc_client.run.cluster.dispatch import Cluster

__all__ = ["Cluster"]
