"""What goes into a simulated pattern beside the geometry."""

from dataclasses import dataclass

from indexsvc.errors import InputError

MAX_OVERSAMPLE, MAX_POINT_SPREAD_PX, MAX_BLACK_LEVEL = 8, 5, 10


@dataclass(frozen=True, kw_only=True)
class ForwardModel:
    """By default a pattern is the master pattern, averaged over energy, at each pixel's centre.

    Attributes:
        energy_weighting: Weight the energies for each pixel, by the electrons that the Monte Carlo sent its way.
        background: Multiply by the number of those electrons, as in an uncorrected pattern.
        black_level: With `background`: a uniform level to add, over the brightest pixel's mean; see `fit_black_level`.
        point_spread_px: The σ of the optics' Gaussian blur, in the detector's pixels.
        oversample: Simulate this many times the pixels along each side, and bin them.
        invert: Invert the master pattern through the origin, which gives a crystal its other polarity or hand.
    """

    energy_weighting: bool = False
    background: bool = False
    black_level: float = 0.0
    point_spread_px: float = 0.0
    oversample: int = 1
    invert: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.point_spread_px <= MAX_POINT_SPREAD_PX:
            raise InputError(f"The point spread must be 0 to {MAX_POINT_SPREAD_PX} pixels, not {self.point_spread_px}.")
        if not 0 <= self.black_level <= MAX_BLACK_LEVEL:
            raise InputError(f"The black level must be 0 to {MAX_BLACK_LEVEL}, not {self.black_level}.")
        if self.black_level and not self.background:
            raise InputError("A black level is part of a simulated background. Add --mc-background.")
        if self.oversample not in range(1, MAX_OVERSAMPLE + 1):
            raise InputError(f"The oversampling is a whole number from 1 to {MAX_OVERSAMPLE}, not {self.oversample}.")
        for name, default in vars(ForwardModel).items():  # Equal models are stored alike.
            if name in vars(self):
                object.__setattr__(self, name, type(default)(getattr(self, name)))

    @property
    def needs_energies(self) -> bool:
        """Whether master patterns must be loaded `by_energy`."""
        return self.energy_weighting or self.background

    def __str__(self) -> str:
        parts = {
            "energy weighting": self.energy_weighting,
            "Monte Carlo background": self.background,
            f"black level {self.black_level:g}": self.black_level,
            f"point spread {self.point_spread_px:g} px": self.point_spread_px,
            f"binned from {self.oversample}×{self.oversample}": self.oversample > 1,
            "inverted": self.invert,
        }
        return ", ".join(text for text, used in parts.items() if used) or "plain projection"
