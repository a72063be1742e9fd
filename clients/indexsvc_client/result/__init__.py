"""Results: in memory, in their file, in the journal that keeps a run's points until it ends, and as exports."""
