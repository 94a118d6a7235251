"""What a frequency sweep tells of a wire, and where its signals come from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Resonance:
    """With drive D at frequency f, X + i `y_sign` Y = D (C / (W + 2i (f - f0)) + background).

    Complex numbers are given as their real and imaginary parts.
    """

    frequency_hz: float
    """f0."""
    width_hz: float
    """W, during the sweep."""
    amplitude: tuple[float, float]
    """C."""
    background: tuple[float, float] = (0.0, 0.0)
    y_sign: int = 1


@dataclass(frozen=True)
class Wire:
    """Each input is the name of a channel. Drive and frequency may be constants instead."""

    x: str
    y: str
    drive: str | float
    frequency: str | float
    resonance: Resonance

    @property
    def inputs(self) -> tuple[str, ...]:
        """The channels, in the order of the columns that `WidthFilter.push` takes."""
        return input_channels(self.x, self.y, self.drive, self.frequency)


def input_channels(x: str, y: str, drive: str | float, frequency: str | float) -> tuple[str, ...]:
    """Those of a wire's inputs that are channels, and not constants."""
    return tuple(one for one in (x, y, drive, frequency) if isinstance(one, str))
