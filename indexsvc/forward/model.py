"""The physical effects that a simulated pattern includes, besides the geometry."""

from dataclasses import dataclass, fields

from indexsvc.errors import InputError

#: The most simulated pixels along the side of one detector pixel.
MAX_OVERSAMPLE = 8
#: The largest σ of the optics' blur, in detector pixels.
MAX_POINT_SPREAD_PX = 5
#: The largest black level, in multiples of the simulated background's peak.
MAX_BLACK_LEVEL = 10


@dataclass(frozen=True, kw_only=True)
class ForwardModel:
    """The effects of the electrons and the camera that simulated patterns include.

    By default there are none: a pattern is the master pattern, averaged over energy, at each pixel's centre.

    Attributes:
        energy_weighting: Weight the exit energies for each pixel, by the electrons that the Monte Carlo simulation sent
            towards it.
        background: Multiply each pixel by the number of those electrons, as in an uncorrected pattern.
        black_level: A uniform level to add, from 0 to 10, as a fraction of the brightest pixel's mean intensity. It
            needs `background`. `fit_black_level` finds it from measured patterns.
        point_spread_px: The σ of the optics' Gaussian blur, from 0 to 5 detector pixels.
        oversample: Simulate this many times the pixels along each side, from 1 to 8, and then bin them.
        invert: Invert a file's master pattern through the origin, which gives the physical polarity or hand. False
            keeps EMsoft's, as kikuchipy does. It matters only for a crystal with no centre of inversion.

    Raises:
        InputError: A value is outside its range, or there is a `black_level` without a `background`.

    Example:
        >>> from indexsvc.forward import ForwardModel
        >>> model = ForwardModel(background=True, point_spread_px=0.3)
        >>> print(model)
        Monte Carlo background, point spread 0.3 px
        >>> model.needs_energies
        True
    """

    energy_weighting: bool = False
    background: bool = False
    black_level: float = 0.0
    point_spread_px: float = 0.0
    oversample: int = 1
    invert: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.point_spread_px <= MAX_POINT_SPREAD_PX:
            raise InputError(f"The point spread must be 0 to {MAX_POINT_SPREAD_PX} pixels, not {self.point_spread_px}.")
        if not 0 <= self.black_level <= MAX_BLACK_LEVEL:
            raise InputError(f"The black level must be 0 to {MAX_BLACK_LEVEL}, not {self.black_level}.")
        if self.black_level and not self.background:
            raise InputError("A black level is part of a simulated background. Add `ForwardModel.background`.")
        if self.oversample not in range(1, MAX_OVERSAMPLE + 1):
            raise InputError(f"The oversampling is a whole number from 1 to {MAX_OVERSAMPLE}, not {self.oversample}.")
        # Give each value the type of its default, so that equal models are stored as the same text.
        for field in fields(ForwardModel):
            convert: type = type(field.default)
            object.__setattr__(self, field.name, convert(getattr(self, field.name)))

    @property
    def polarity(self) -> str:
        """The sign of the patterns: "physical" with `invert`, and otherwise "emsoft"."""
        return "physical" if self.invert else "emsoft"

    @property
    def needs_energies(self) -> bool:
        """Whether master patterns must be loaded with `by_energy=True`."""
        return self.energy_weighting or self.background

    def __str__(self) -> str:
        effects = {
            "energy weighting": self.energy_weighting,
            "Monte Carlo background": self.background,
            f"black level {self.black_level:g}": self.black_level > 0,
            f"point spread {self.point_spread_px:g} px": self.point_spread_px > 0,
            f"binned from {self.oversample}×{self.oversample}": self.oversample > 1,
        }
        included = [text for text, is_included in effects.items() if is_included]
        return ", ".join(included) if included else "plain projection"
