"""Live acquisition: following a file as it grows, and a replay to try that with."""
