"""Live acquisition: following a file as it grows."""
