"""Other programs' files: scans of patterns, and vendors' orientation maps."""
