"""Live acquisition: following a file as it grows, a page that shows the map, and a replay to try them with."""

from indexsvc_client.live.follow import follow_scan
from indexsvc_client.live.replay import replay_scan

__all__ = ["follow_scan", "replay_scan"]
