"""The accelerating voltage, as the widths of a scan's bands show it."""

import math
from collections.abc import Iterator
from dataclasses import replace

from indexsvc.forward.bands import voltage_for_widths, wavelength_ratio
from indexsvc_client.findings import Finding, finding
from indexsvc_client.geometry.camera_fit import CameraFit
from indexsvc_client.geometry.scan_geometry import ScanGeometry

#: At the right voltage, bands are this fraction of the simulated width, plus the tone times the second number. A
#: simulation averages over electrons that have lost energy, and a tone curve widens its bands. Both numbers suit
#: real patterns at 20 kV, EMsoft's, and the real map if that was at 30 kV.
_USUAL_WIDTH = 0.975
_WIDTH_PER_TONE = 0.2
#: Stretched bands fall short of a far voltage, by this fraction for each unit of the logarithm of their stretch.
_SHORTFALL = 1.2
#: The patterns cannot tell their voltage if the logarithm of their bands' width is less sure than this.
_MAX_WIDTH_ERROR = 0.035
#: Microscopes are usually set to one of these, in kV. A voltage within this factor of one is taken to be that one.
_USUAL_KV = (5, 10, 15, 20, 25, 30, 40)
_NEAR_USUAL = 1.12
#: The commonest voltage is taken within a wider factor.
_COMMONEST_KV = 20.0
_NEAR_COMMONEST = 1.15
#: A voltage is wrong if the bands show one that differs by this factor.
_WRONG_FACTOR = 1.2


def apparent_voltage(fit: CameraFit) -> float | None:
    """The voltage that a fit's band width shows, in kV. None if it cannot tell."""
    width, error = fit.band_width
    if not fit.camera.kv or error > _MAX_WIDTH_ERROR:
        return None
    change = math.log(width / (_USUAL_WIDTH + _WIDTH_PER_TONE * fit.camera.tone))
    return round(voltage_for_widths(fit.camera.kv, math.exp(change * (1 + _SHORTFALL * abs(change)))), 1)


def likeliest_setting(apparent_kv: float) -> float:
    """The voltage, in kV, to which a microscope was most likely set if its bands show this one."""
    if abs(math.log(_COMMONEST_KV / apparent_kv)) < math.log(_NEAR_COMMONEST):
        return _COMMONEST_KV
    nearest = min(_USUAL_KV, key=lambda kv: abs(math.log(kv / apparent_kv)))
    is_near = abs(math.log(nearest / apparent_kv)) < math.log(_NEAR_USUAL)
    return float(nearest if is_near else min(max(round(apparent_kv), _USUAL_KV[0]), _USUAL_KV[-1]))


def at_voltage(geometry: ScanGeometry, kv: float) -> ScanGeometry:
    """A geometry with its camera's band width measured against master patterns of another voltage."""
    camera = geometry.camera
    width = camera.band_width / wavelength_ratio(kv, camera.kv or kv)
    return replace(geometry, camera=replace(camera, band_width=width, kv=kv))


def voltage_findings(geometry: ScanGeometry) -> Iterator[Finding]:
    """The finding that the bands are not those of the voltage that was used, if they are not."""
    used, apparent = geometry.camera.kv, geometry.apparent_kv
    if used and apparent and abs(math.log(apparent / used)) > math.log(_WRONG_FACTOR):
        kv = likeliest_setting(apparent)
        yield finding(
            "other_voltage",
            f"The bands are as wide as at {kv:g} kV, but the master patterns are for {used:g} kV. Refinement has "
            f"allowed for that, but the search is weaker. If the phase is right, simulate it with `kv={kv:g}`.",
        )
