"""The stage that measures how well each point's phase explains its pattern."""

from indexsvc.crystal import quaternions_from_euler
from indexsvc_client.orientation.band_profiles import BandProfiles
from indexsvc_client.result.columns import Column, Columns
from indexsvc_client.stages.setup import Setup
from indexsvc_client.stages.stage import PatternStage, PatternWork


class Explain(PatternStage):
    """Compares the profiles of each refined pattern's bands with those of its phase."""

    reads = ("phase", "euler_rad", "significance")
    writes = (
        Column("explained", "Band profiles explained", form="{:.0%}"),
        Column("explained_error", "Noise of the band profiles explained", form=""),
    )

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        detector = setup.matcher.description.detector
        self._profiles = None
        if setup.settings.refine and detector:
            self._profiles = BandProfiles(setup.refiner.seen, detector, setup.prepare.mask, setup.matcher.camera)

    def __call__(self, work: PatternWork) -> Columns:
        """The columns for a batch; none without refinement."""
        if self._profiles is None:
            return {}
        orientations = quaternions_from_euler(work.columns["euler_rad"])
        phase, significance = work.columns["phase"], work.columns["significance"]
        explained = self._profiles(work.queries.prepared, phase, orientations, work.pc_shifts, significance)
        return {"explained": explained.fraction, "explained_error": explained.error}
