"""The baseline that speeds are ratios to: a NumPy float32 matrix product, and selection."""

import numpy as np

from indexsvc.arrays import Array, spans, unit
from indexsvc.dictionary import Dictionary


def compensated_queries(dictionary: Dictionary, patterns: Array) -> Array:
    rows, background = patterns[:, dictionary.description.mask].astype(np.float32), dictionary.arrays["background"]
    return unit(rows - np.outer(rows @ background, background))


def numpy_scan(dictionary: Dictionary, matrix: Array, patterns: Array, k: int = 40) -> Array:
    """The best k IDs in the float32 `matrix` of all entries. Give it a thousand patterns or more, so that BLAS runs
    at full speed."""
    queries, ids, scores = compensated_queries(dictionary, patterns), [], []
    for span in spans(dictionary.description.entries, 16_384):
        page = queries @ matrix[span].T
        keep = min(k, page.shape[1])
        best = np.argpartition(page, -keep, axis=1)[:, -keep:]
        ids.append(best + span.start)
        scores.append(np.take_along_axis(page, best, axis=1))
    return np.take_along_axis(np.hstack(ids), np.argsort(-np.hstack(scores), axis=1)[:, :k], axis=1)


def recalls(found: Array, true: Array) -> tuple[float, float]:
    """Recall@1 and recall@k, by ID."""
    return float(np.mean(found[:, 0] == true[:, 0])), float((found[:, :, None] == true[:, None, :]).any(axis=1).mean())
