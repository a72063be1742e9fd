"""The stage that joins adjacent points of like orientation into grains."""

from indexsvc_client.classification.grains import segment_grains
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.stages.stage import MapStage, MapWork


class Segment(MapStage):
    """Finds the grains."""

    reads = ("phase", "euler_rad")
    writes = (Column("grain_id", "Grain", form=""),)

    def __call__(self, work: MapWork) -> Columns:
        """Each point's grain. The grains themselves go into `work`."""
        settings = work.record.settings
        grain_id, work.grains = segment_grains(
            work.columns["euler_rad"],
            work.columns["phase"],
            work.record.dictionary.phases,
            work.neighbours,
            settings.grain_angle_deg,
            settings.min_grain_points,
        )
        return {"grain_id": grain_id}
