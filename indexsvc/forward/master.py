"""A master pattern: the backscatter yield of a phase in every direction."""

import json
from dataclasses import astuple, dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import xxhash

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


class _Origin(NamedTuple):
    """How a master pattern's values came about."""

    recipe: str  # a digest of all that they were computed from
    is_inverted: bool  # whether they have been inverted since
    checksum: str  # of the values, so that an edit in place is noticed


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
    # `replace` does not copy this field, so a derived pattern has no origin.
    _origin: _Origin | None = field(default=None, init=False, repr=False)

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
        inverse = replace(self, hemispheres=self.hemispheres[opposite], energies=energies)
        _pass_on_origin(self, inverse, inverts=True)
        return inverse

    def with_polarity(self, polarity: str) -> Self:
        """The master pattern with a chosen sign.

        Args:
            polarity: "physical" for what a camera sees, or "emsoft" for its inverse.

        Returns:
            The master pattern, inverted if it has the other sign and the crystal has no centre of inversion.

        Raises:
            InputError: `polarity` is another word.
        """
        is_unchanged = polarity == self.polarity or self.phase.is_centrosymmetric
        signed = replace(self if is_unchanged else self.inverted(), polarity=polarity)
        _pass_on_origin(self, signed, inverts=not is_unchanged)
        return signed

    def other_hand(self) -> Self:
        """The pattern of a chiral crystal's mirror image, so that the two can compete as phases.

        Returns:
            The inverted pattern, with the phase of `Phase.other_hand`.

        Raises:
            InputError: The crystal is not chiral.
        """
        mirrored = replace(self.inverted(), phase=self.phase.other_hand())
        _pass_on_origin(self, mirrored, inverts=True)
        return mirrored


def values_checksum(master: MasterPattern) -> str:
    """The 128-bit XXH3 of a master pattern's hemispheres, in hexadecimal."""
    return xxhash.xxh3_128_hexdigest(master.hemispheres.data)


def state_recipe(master: MasterPattern, recipe: str) -> None:
    """Record the digest of all that a master pattern's present values were computed from."""
    object.__setattr__(master, "_origin", _Origin(recipe, False, values_checksum(master)))


def master_identity(master: MasterPattern) -> str:
    """A digest of a master pattern's phase, voltage, polarity and values. It leaves out the separate energies.

    Values that still are as their recipe gave them count as that recipe, and so the same however they were rounded.
    Any others count bit for bit.
    """
    origin = _valid_origin(master)
    values = [origin.recipe, origin.is_inverted] if origin else values_checksum(master)
    voltage_kv = None if master.voltage_kv is None else float(master.voltage_kv)
    return xxhash.xxh3_128_hexdigest(json.dumps([astuple(master.phase), voltage_kv, master.polarity, values]).encode())


def _valid_origin(master: MasterPattern) -> _Origin | None:
    origin = master._origin
    return origin if origin and origin.checksum == values_checksum(master) else None


def _pass_on_origin(source: MasterPattern, copy: MasterPattern, *, inverts: bool) -> None:
    if origin := _valid_origin(source):
        passed = _Origin(origin.recipe, origin.is_inverted != inverts, values_checksum(copy))
        object.__setattr__(copy, "_origin", passed)
