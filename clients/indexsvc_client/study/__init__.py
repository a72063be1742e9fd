"""The study of exact against approximate search, on a sample of the user's own scan."""

from indexsvc_client.study.trials import Study, compare_searches, usual_settings

__all__ = ["Study", "compare_searches", "usual_settings"]
