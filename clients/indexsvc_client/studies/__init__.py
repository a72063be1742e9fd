"""Questions that a sample of a scan answers before it is indexed: its quality, its phases, and how to search it."""
