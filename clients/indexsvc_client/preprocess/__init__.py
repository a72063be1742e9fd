"""From camera frames to queries: binning, the detector mask, backgrounds and pattern averaging."""
