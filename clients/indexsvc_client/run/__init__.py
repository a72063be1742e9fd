"""A run: from a `Job` and a source of patterns to a result. Start with `run.py`."""
