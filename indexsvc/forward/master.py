"""A master pattern: the backscatter yield of a phase in every direction."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.crystal import Phase
from indexsvc.errors import InputError

#: The most pixels across a hemisphere.
MAX_SIDE = 4001
#: The sign that a camera sees, and the opposite one, which master-pattern files have. See docs/masters.md.
POLARITIES = ("physical", "emsoft")


def check_polarity(polarity: str) -> None:
    """Raise `InputError` unless this is one of `POLARITIES`."""
    if polarity not in POLARITIES:
        raise InputError(f"`polarity` must be {' or '.join(POLARITIES)}, not {polarity!r}.")


@dataclass(frozen=True, eq=False)
class Energies:
    """A master pattern for each exit energy, with the electrons that a Monte Carlo simulation counted at that energy.

    Attributes:
        hemispheres: float32 (energies, 2, side, side). Each energy's pattern is laid out as in `MasterPattern`.
        counts: The numbers of backscattered electrons (energies, n, n), by exit direction on the Lambert square of the
            sample frame. Columns run along x and rows along y.
        sample_tilt_deg: The tilt of the sample from horizontal in the Monte Carlo simulation, in degrees.
    """

    hemispheres: Array
    counts: Array
    sample_tilt_deg: float


@dataclass(frozen=True, eq=False)
class MasterPattern:
    """The backscatter yield of a phase in every direction, averaged over the exit energies.

    `load_master` reads one from a file.

    Attributes:
        phase: The crystal.
        hemispheres: float32 (2, side, side), in any unit of intensity: z ≥ 0 and then z < 0, on the square Lambert grid
            of the crystal frame. Columns run along x and rows along y.
        voltage_kv: The accelerating voltage in kV, or None if it is unknown.
        energies: The patterns of the separate energies, or None if they were not loaded.
        polarity: The sign of `hemispheres`, which matters only without a centre of inversion. It is "emsoft" for a
            pattern from a file, and may be "physical" for one from a dictionary.

    Raises:
        InputError: The hemispheres are not two squares with a side of 3 to 4,001 pixels, hold NaN or infinity, or are
            blank; or `polarity` is another word.
    """

    phase: Phase
    hemispheres: Array
    voltage_kv: float | None = None
    energies: Energies | None = None
    polarity: str = "emsoft"

    def __post_init__(self) -> None:
        check_polarity(self.polarity)
        values = np.ascontiguousarray(self.hemispheres, dtype=np.float32)
        subject = f"The master pattern of {self.phase.name}"
        if values.ndim != 3 or values.shape != (2, values.shape[1], values.shape[1]):
            raise InputError(f"{subject} must be two square hemispheres, not {shape_text(values.shape)}.")
        if not 3 <= values.shape[1] <= MAX_SIDE:
            raise InputError(f"{subject} must have a side of 3 to {MAX_SIDE} pixels, not {values.shape[1]}.")
        if not np.isfinite(values).all():
            raise InputError(f"{subject} holds NaN or infinite values.")
        if values.min() == values.max():
            raise InputError(f"{subject} is blank. Did its simulation finish?")
        object.__setattr__(self, "hemispheres", values)

    def inverted(self) -> Self:
        """Invert the pattern through the origin, which gives the crystal its other polarity or hand.

        Returns:
            A master pattern whose yield along each direction is this one's along the opposite direction.
        """
        opposite = np.s_[..., ::-1, ::-1, ::-1]  # Swap the hemispheres, and reverse y and x.
        energies = self.energies
        if energies is not None:
            energies = replace(energies, hemispheres=energies.hemispheres[opposite])
        return replace(self, hemispheres=self.hemispheres[opposite], energies=energies)

    def with_polarity(self, polarity: str) -> Self:
        """The same crystal's pattern, with a chosen sign.

        Args:
            polarity: "physical" for what a camera sees, or "emsoft" for its inverse.

        Returns:
            The master pattern, inverted if it has the other sign and the crystal has no centre of inversion.

        Raises:
            InputError: `polarity` is another word.
        """
        is_unchanged = polarity == self.polarity or self.phase.is_centrosymmetric
        return replace(self if is_unchanged else self.inverted(), polarity=polarity)

    def other_hand(self) -> Self:
        """The pattern of a chiral crystal's mirror image, so that the two can compete as phases.

        Returns:
            The inverted pattern, with the phase of `Phase.other_hand`.

        Raises:
            InputError: The crystal is not chiral.
        """
        return replace(self.inverted(), phase=self.phase.other_hand())
