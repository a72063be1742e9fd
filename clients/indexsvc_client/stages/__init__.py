"""From patterns to a result. Start with `driver`, which shows the stages in order."""
