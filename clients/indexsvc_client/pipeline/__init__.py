"""From patterns to a result: prepare, search, estimate, then similarity and classes. Files and live streams share
it."""

from indexsvc_client.pipeline.indexer import Batch, Indexer, Update
from indexsvc_client.pipeline.offline import index_scan
from indexsvc_client.pipeline.settings import Settings

__all__ = ["Batch", "Indexer", "Settings", "Update", "index_scan"]
