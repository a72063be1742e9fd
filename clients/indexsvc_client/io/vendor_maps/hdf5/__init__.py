"""What the vendors' HDF5 files state besides patterns. It serves their scans, and files that hold no patterns."""
