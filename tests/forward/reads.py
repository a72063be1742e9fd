from collections import Counter

import h5py
import numpy as np


def count_values_read(monkeypatch):
    """A counter that adds up the values read from HDF5 datasets, by the last part of their names."""
    values_read = Counter()
    read = h5py.Dataset.__getitem__

    def counting_read(dataset, *arguments, **options):
        values = read(dataset, *arguments, **options)
        values_read[dataset.name.rpartition("/")[2]] += np.size(values)
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting_read)
    return values_read
