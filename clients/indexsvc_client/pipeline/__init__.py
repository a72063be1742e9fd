"""From patterns to a result: prepare, search, estimate, then similarity and classes, for files and live streams."""

from indexsvc_client.pipeline.indexer import Batch, Indexer, Update
from indexsvc_client.pipeline.settings import Settings

__all__ = ["Batch", "Indexer", "Settings", "Update"]
