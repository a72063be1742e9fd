"""A result: in memory, in its file, and in the journal that keeps a run's points until it ends."""
