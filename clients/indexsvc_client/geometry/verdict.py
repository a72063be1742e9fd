"""The verdict on a calibration: whether it failed, and the reasons to doubt it."""

from collections.abc import Sequence

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Phase, misorientation_deg
from indexsvc.forward.detector import PatternCentre
from indexsvc_client.geometry.joint_fit import Fit
from indexsvc_client.geometry.plausibility import edge_on_warning, unusual_centre_warning

#: The failure of a fit to patterns whose negatives fit better.
NEGATIVES = "The patterns fit far better as negatives, so their contrast is inverted. Add `invert_contrast=True`."
#: A warning of a fit to one grain.
ONE_GRAIN = (
    "The fit rests on one grain, so its errors cover only noise, and it does not confirm the phase: fcc can match bcc "
    "at a wrong centre. If the phase is in doubt, `identify_phases()` compares the candidates."
)
#: A note that every calibration carries.
MIRROR_NOTE = (
    "Nor can they show that they are mirrored left to right, which `flip='horizontal'` mends. Check that once for each "
    "camera and format, with a crystal of known orientation or the vendor's own map."
)

#: If the patterns that match are all of one grain, they must be at least this fraction of those tried.
_MIN_ONE_GRAIN_FRACTION = 0.75
#: Orientations that differ by at least this angle are of different grains.
_OTHER_GRAIN_DEG = 10
#: A fit fails if a coordinate of the centre has a larger standard deviation than this.
_MAX_PC_ERROR = 0.01
#: A fit is in doubt if a coordinate of the centre ends farther than this from the guess.
_FAR_FROM_GUESS = 0.1
#: A fit is the guess's mirror image if its x is this many times nearer to that than to the guess,
_NEARER_TO_MIRROR = 4
#: and at least this far from the guess.
_MIN_MIRROR_DISTANCE = 0.03


def find_failure(fit: Fit, used: Array, phase: Phase) -> str | None:
    """Why a fit must not be used, or None if it succeeded. `used` (n,) is True for the patterns that matched."""
    under_a_third = 3 * used.sum() < len(used)
    # A wrong centre can stretch one grain of another phase into a good match, but not several at once.
    if under_a_third or (used.mean() < _MIN_ONE_GRAIN_FRACTION and _one_grain(fit.orientations[used], phase)):
        return (
            f"Only {used.sum()} of the {len(used)} patterns match {phase.name} at any pattern centre. Check the phase "
            f"and the voltage of the master pattern, and that the patterns show bands."
        )
    if not fit.pc_error.max() <= _MAX_PC_ERROR:
        return f"The centre is uncertain by {fit.pc_error.max():.3f}. Use more patterns (`patterns`), or better ones."
    return None


def find_warnings(fit: Fit, used: Array, phase: Phase, guess: PatternCentre | None) -> tuple[str, ...]:
    """The reasons to doubt a fit that did not fail. `guess` is the centre that was stated, if one was."""
    warnings = [edge_on_warning(fit.detector), unusual_centre_warning(fit.detector)]
    if not used.all():
        warnings.append(
            f"{np.count_nonzero(~used)} of the {len(used)} patterns do not match {phase.name}. They may be weak, or of "
            f"a second phase. But a wrong centre can also stretch some grains of another phase into a match, as fcc "
            f"into bcc. If the phase is in doubt, try each, and keep the highest mean score."
        )
    if _one_grain(fit.orientations[used], phase):
        warnings.append(ONE_GRAIN)
    if guess is not None:
        warnings.append(guess_warning(fit.detector.pc, guess))
    return tuple(warning for warning in warnings if warning)


def guess_warning(fitted: PatternCentre, guess: Sequence[float]) -> str | None:
    """A warning if the fitted centre is the mirror image of the guess, or far from it."""
    moved = np.abs(np.subtract(fitted, guess))
    from_mirror = abs(fitted[0] - (1 - guess[0]))
    if moved[0] > max(_MIN_MIRROR_DISTANCE, _NEARER_TO_MIRROR * from_mirror):
        return (
            f"The centre's x is {fitted[0]:.3f}, the mirror image of the guess's {guess[0]:.3f}. If the patterns are "
            f"mirrored, every orientation will be wrong: add `flip='horizontal'`."
        )
    if moved.max() > _FAR_FROM_GUESS:
        return (
            f"The centre is {moved.max():.2f} from the guess. Check the phase, the guess's convention, and that the "
            f"patterns are not flipped (`flip`)."
        )
    return None


def _one_grain(orientations: Array, phase: Phase) -> bool:
    first = np.broadcast_to(orientations[:1], orientations.shape)
    return bool((misorientation_deg(orientations, first, phase.symmetry) < _OTHER_GRAIN_DEG).all())
