"""Correcting the points that a live or a resumed run indexed with another geometry or camera than its final one."""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import euler_from_quaternions, quaternions_from_euler, to_fundamental_zone
from indexsvc.crystal.rotations import multiply, quaternions_from_matrices, quaternions_from_vectors
from indexsvc.progress import Progress
from indexsvc_client.grid.map_grid import position_keys
from indexsvc_client.io.scans import Scan
from indexsvc_client.result.columns import Columns
from indexsvc_client.result.table import PointTable
from indexsvc_client.run.batches import scan_batches
from indexsvc_client.run.indexing import Indexing
from indexsvc_client.run.intake import Piece
from indexsvc_client.stages.pipeline import Pipeline
from indexsvc_client.stages.stage import declared_columns

#: A centre that was off by no more than this has only rotated the orientation, to within about 0.02°.
_ROTATES_ONLY = 0.002


def amended_points(indexing: Indexing, scan: Scan | None, progress: Progress) -> Columns:
    """A run's points in scan order, as they are with its present geometry. The journal keeps them as they were.

    A point whose centre and camera were nearly right is rotated. Any other is read from the scan and indexed again, if
    it can be.
    """
    points, pipeline = indexing.points(), indexing.pipeline
    geometry = pipeline.record.geometry
    begun = pipeline.matcher.description.detector
    if geometry is None or begun is None:
        return points
    centres = pipeline.centres(points["row"], points["col"])
    errors = centres - points["pc"]
    to_new_tilts = begun.to_sample() @ geometry.detector.to_sample().T
    outdated = indexing.outdated()
    if not (errors.any() or outdated.any()) and np.allclose(to_new_tilts, np.eye(3), rtol=0, atol=1e-12):
        return points

    points = {name: values.copy() for name, values in points.items()}
    far = outdated | (np.abs(errors).max(axis=1) > (_ROTATES_ONLY if geometry.coupling else 0))
    if scan is not None and far.any():
        errors[_index_again(points, far, pipeline, scan, progress)] = 0
    rotations = quaternions_from_matrices(to_new_tilts[None])
    if geometry.coupling:
        rotations = multiply(rotations, quaternions_from_vectors(-errors @ np.transpose(geometry.coupling)))
    for name, column in declared_columns(points).items():
        if column.angles_of:
            rotated = multiply(quaternions_from_euler(points[name]), rotations)
            for number, phase in enumerate(pipeline.record.dictionary.phases):
                of_phase = points[column.angles_of] == number
                points[name][of_phase] = euler_from_quaternions(to_fundamental_zone(rotated[of_phase], phase.symmetry))
    # With no coupling, a point that was not indexed again is still as its own centre made it.
    is_corrected = bool(geometry.coupling) | ~errors.any(axis=1, keepdims=True)
    return points | {"pc": np.where(is_corrected, centres, points["pc"])}


def _index_again(points: Columns, chosen: Array, pipeline: Pipeline, scan: Scan, progress: Progress) -> Array:
    """Replace the chosen points, bool (points,), by indexing their patterns. Return the numbers of those replaced."""
    keys = position_keys(points["row"], points["col"])
    wanted = np.isin(position_keys(scan.grid.row, scan.grid.col), keys[chosen])[: scan.stored]
    table = PointTable()
    for batch in scan_batches(scan, pipeline.setup.prepare, pipeline.setup.settings, wanted):
        table.append(pipeline.index(*Piece.of(batch)))
        progress("Correcting the first points", len(table), int(wanted.sum()))
    if not len(table):
        return np.zeros(0, int)
    numbers = np.searchsorted(keys, position_keys(table["row"], table["col"]))
    for name, values in table.select(slice(None)).items():
        if name in points:
            points[name][numbers] = values
    return numbers
