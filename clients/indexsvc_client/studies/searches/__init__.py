"""The study of exact against approximate search, on a sample of the user's own scan."""

from indexsvc_client.studies.searches.outcome import Study
from indexsvc_client.studies.searches.trials import compare_searches, usual_trials

__all__ = ["Study", "compare_searches", "usual_trials"]
