"""How many backscattered electrons reach each pixel, and with which energies, from a Monte Carlo histogram."""

import numpy as np
from scipy.ndimage import gaussian_filter

from indexsvc.arrays import Array
from indexsvc.errors import InputError
from indexsvc.forward.detector import Detector
from indexsvc.forward.master import Energies, MasterPattern
from indexsvc.forward.model import MAX_BLACK_LEVEL
from indexsvc.forward.projection import sample_hemispheres

_TILT_TOLERANCE_DEG = 2.0  # The detector's sample tilt may differ from the Monte Carlo's by this much.
_SMOOTHED_COUNT = 10_000  # A histogram is blurred until this many electrons lie behind each value: 1% noise.
_WIDEST_BLUR = 1 / 8  # The largest σ of that blur, as a fraction of the histogram's side.
_LEAST_BRIGHTNESS = 1e-3  # Pixels that the sample's horizon hides keep this fraction of the brightest pixel's level.
_SPECTRAL_COMPONENTS = 3  # With the mean spectrum, these make the four patterns that a `MixingProjector` takes.


def fit_black_level(master: MasterPattern, detector: Detector, measured: Array, mask: Array) -> tuple[float, float]:
    """Find the camera's black level, by fitting the simulated background plus a constant to a measured background.

    Args:
        master: The master pattern, loaded with `by_energy=True`.
        detector: The detector's geometry.
        measured: The mean (rows, columns) of many uncorrected patterns, in any unit of intensity.
        mask: bool (rows, columns), True for the pixels to fit.

    Returns:
        The `ForwardModel.black_level` that fits best, to three decimals, and the norm of the residual as a fraction of
        the norm of `measured` within the mask.

    Raises:
        InputError: The master pattern has no Monte Carlo arrays, or has them for a sample tilt more than 2° away. No
            electron reaches the detector. The measured background is flat or unlike the simulated one.
    """
    from scipy.optimize import nnls  # It is slow to import.

    energies = checked_energies(master, detector)
    simulated = relative_brightness(energies, detector)[mask]
    intensities = measured[mask].astype(float)
    terms = np.column_stack([simulated, np.ones(len(simulated))])
    (gain, level), residual = nnls(terms, intensities)
    if not level < MAX_BLACK_LEVEL * gain:
        raise InputError("The patterns do not have the simulated background. Are they already corrected?")
    black_level = round(float(level / gain), 3)
    unexplained = float(residual / np.linalg.norm(intensities))
    return black_level, unexplained


def checked_energies(master: MasterPattern, detector: Detector) -> Energies:
    """A master pattern's energies. Raises `InputError` if it has none, or none for the detector's sample tilt."""
    name = master.phase.name
    energies = master.energies
    if energies is None:
        raise InputError(
            f"Energy weighting and the background need the Monte Carlo arrays of {name}, which only a master pattern "
            "in EMsoft's layout has. `simulate_master()` makes one. In Python, load it with `by_energy=True`."
        )
    if abs(energies.sample_tilt_deg - detector.sample_tilt_deg) > _TILT_TOLERANCE_DEG:
        raise InputError(
            f"The electrons of {name} were simulated for a sample tilt of {energies.sample_tilt_deg:g}°, and the "
            f"detector has {detector.sample_tilt_deg:g}°. Make a master pattern for that tilt with "
            f"`simulate_master()` and `MasterSettings.sample_tilt_deg={detector.sample_tilt_deg:g}`."
        )
    return energies


def relative_brightness(energies: Energies, detector: Detector) -> Array:
    """The electrons that reach each pixel, as float32 (rows, columns) fractions of those that reach the brightest."""
    points = detector.screen_points()
    solid_angle = (points[..., 2] / np.linalg.norm(points, axis=-1)) ** 3
    all_energies = energies.counts.sum(axis=0, keepdims=True)
    brightness = solid_angle * _electron_density(all_energies, detector, widening=1)[..., 0]
    if not brightness.max() > 0:
        raise InputError("No backscattered electron reaches this detector. Check its tilts and pattern centre.")
    return np.maximum(brightness / brightness.max(), _LEAST_BRIGHTNESS).astype(np.float32)


def energy_mixtures(energies: Energies, detector: Detector) -> tuple[Array, Array]:
    """Reduce every pixel's own weighting of the energies to a weighted sum of four patterns.

    The spectrum changes smoothly over the screen, so its mean and three principal components give it within its noise.

    Returns:
        Four mixtures (4, 2, side, side) of the energies' patterns, and each pixel's gain (rows, columns, 4) for each.
    """
    # The second term gives a pixel that no electron reached the spectrum of the whole hemisphere.
    spectra = _electron_density(energies.counts, detector, widening=2) + 1e-9 * energies.counts.mean(axis=(1, 2))
    spectra /= spectra.sum(axis=-1, keepdims=True)
    mean_spectrum = spectra.mean(axis=(0, 1))
    deviations = spectra - mean_spectrum

    principal_axes = np.linalg.svd(deviations.reshape(-1, len(mean_spectrum)), full_matrices=False)[2]
    components = principal_axes[:_SPECTRAL_COMPONENTS]
    missing = _SPECTRAL_COMPONENTS - len(components)  # There may be too few energies to give them all.
    components = np.pad(components, ((0, missing), (0, 0)))

    gains = np.concatenate([np.ones((*detector.shape, 1)), deviations @ components.T], axis=-1)
    weights = np.vstack([mean_spectrum, components]).astype(np.float32)
    return np.tensordot(weights, energies.hemispheres, 1), gains


def _electron_density(counts: Array, detector: Detector, widening: float) -> Array:
    """The electrons per solid angle (rows, columns, energies) towards each pixel, with σ multiplied by `widening`."""
    side = counts.shape[-1]
    bin_widths = np.ones(side)
    bin_widths[[0, -1]] = 0.5  # Half of each bin on the horizon lies below it.
    bin_areas = np.outer(bin_widths, bin_widths)
    sigma = widening * np.sqrt(_SMOOTHED_COUNT * bin_areas.sum() / (4 * np.pi * counts.sum(dtype=float)))
    sigma = min(sigma, side * _WIDEST_BLUR)

    def smoothed(values: Array) -> Array:
        return gaussian_filter(values.astype(float), sigma, mode="constant")

    smoothed_areas = smoothed(bin_areas)
    directions = detector.directions()
    by_energy = []
    for histogram in counts:
        above_horizon = smoothed(histogram) / smoothed_areas
        below_horizon = np.zeros_like(above_horizon)
        by_energy.append(sample_hemispheres(np.stack([above_horizon, below_horizon]), directions))
    return np.stack(by_energy, axis=-1).astype(float)
