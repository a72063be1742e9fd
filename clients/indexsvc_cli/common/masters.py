"""Master patterns for the commands: from a file, or simulated from a crystal and cached."""

from dataclasses import dataclass
from pathlib import Path

import click

from indexsvc.crystal import Structure, load_structure
from indexsvc.errors import InputError
from indexsvc.forward import MasterPattern, load_master
from indexsvc.forward.dynamical import MasterSettings, cached_master, estimate_seconds
from indexsvc.forward.master_files import is_master
from indexsvc.progress import Progress
from indexsvc.text import duration_text
from indexsvc_cli.common.console import note, reporting
from indexsvc_client import Scan

MASTER_METAVAR = "FILE|CRYSTAL"
PATIENCE_MINUTES = 30.0
_VOLTAGE_TOLERANCE = 0.06

kv_option = click.option(
    "--kv", type=float, metavar="KV", help="The voltage for which a CRYSTAL is simulated.  [default: the scan's, or 20]"
)


def announce(
    structure: Structure, settings: MasterSettings, limit_minutes: float, way_out: str, progress: Progress
) -> None:
    """Say how long a simulation will take, and refuse one that would take longer than the limit."""
    progress("Timing a trial (the first run also compiles)", 0, 0)
    seconds, name = estimate_seconds(structure, settings), structure.phase.name
    if seconds > 60 * limit_minutes:
        raise InputError(
            f"Simulating {name} would take about {duration_text(seconds)} here, which is over the limit of "
            f"{limit_minutes:g} minutes. {way_out}"
        )
    note(f"Simulating {name} at {settings.voltage_kv:g} kV will take about {duration_text(seconds)}.")


def simulated_master(structure: Structure, settings: MasterSettings, progress: Progress) -> Path:
    """The cached file, which is simulated first if need be."""
    way_out = "Make its master pattern with indexsvc master, which can be allowed longer or made coarser."
    return cached_master(
        structure, settings, progress, lambda: announce(structure, settings, PATIENCE_MINUTES, way_out, progress)
    )


def _named_as_master(name: str) -> bool:
    """A damaged or missing master pattern should be reported as that, and not as a bad CIF file."""
    return Path(name).suffix.lower() in (".h5", ".hdf5", ".sht", ".npz")


def _structure(name: str) -> Structure:
    try:
        with reporting():
            structure = load_structure(name)
    except InputError as error:
        if " --" not in str(error):
            raise
        raise InputError(f"{error}\nThat flag belongs to indexsvc master. Give its output to --master.") from error
    note(f"Crystal: {structure.phase.name}, {structure.phase.space_group}, {structure.summary}.")
    return structure


@dataclass(frozen=True)
class MasterChoices:
    """What --master and --kv name. It is checked at once, and simulated only when it is loaded."""

    sources: list[str | Structure]
    kv: float | None

    @classmethod
    def parse(cls, names: tuple[str, ...], kv: float | None) -> "MasterChoices":
        sources = [name if is_master(name) or _named_as_master(name) else _structure(name) for name in names]
        if repeated := [names[n] for n, source in enumerate(sources) if source in sources[:n]]:
            raise InputError(f"--master {repeated[0]} is given twice.")
        if kv is not None and not any(isinstance(source, Structure) for source in sources):
            raise InputError("--kv is for a crystal that is to be simulated. A master pattern has its own voltage.")
        return cls(sources, kv)

    def load(
        self, scan: Scan | None, sample_tilt_deg: float, progress: Progress, by_energy: bool = False
    ) -> list[MasterPattern]:
        stated = scan.metadata.voltage_kv if scan else None
        voltage = self.kv if self.kv is not None else stated or MasterSettings().voltage_kv
        masters = {n: load_master(s, by_energy=by_energy) for n, s in enumerate(self.sources) if isinstance(s, str)}
        if self.kv is None and len(masters) < len(self.sources):
            note(f"Found in {scan}: {stated:g} kV." if stated else f"Assumed: {voltage:g} kV. If it is not, give --kv.")
        for number, source in enumerate(self.sources):
            if isinstance(source, Structure):
                settings = MasterSettings(voltage_kv=voltage, sample_tilt_deg=round(sample_tilt_deg))
                masters[number] = load_master(simulated_master(source, settings, progress), by_energy=by_energy)
        for master in masters.values():
            if stated and master.voltage_kv and abs(master.voltage_kv / stated - 1) > _VOLTAGE_TOLERANCE:
                note(
                    f"Warning: The master pattern of {master.phase.name} is for {master.voltage_kv:g} kV, and {scan} "
                    f"was taken at {stated:g} kV. Its bands have the wrong widths, so scores will be lower."
                )
        return [masters[number] for number in sorted(masters)]
