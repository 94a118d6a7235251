"""What the engine needs from a fitting method."""

from typing import Protocol

from streamer.fit.results import FitResult
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window


class Method(Protocol):
    """Follows one channel's window, in which pulses are positive and NaN marks a missing sample.

    Implementations are dataclasses of numbers, arrays and other such dataclasses, so that their
    state can be saved.
    """

    due: int
    """The window end at which `advance` is to be called next."""
    settled_until: int
    residuals: Window
    """Samples minus baseline and fit, up to `settled_until`; NaN in dead time."""
    baseline: float
    chi2: float
    """Reduced chi-square of the last fit."""

    @property
    def shape(self) -> PulseShape:
        """The shape in use."""
        ...

    def advance(self, window: Window, final: bool) -> FitResult:
        """Fit, settle what later samples cannot move, and set `due` past the window's end.

        With `final`, settle up to the window's end and flag `truncated` any pulse whose tail is
        cut short. Samples may still follow; they must not yield a settled pulse again.
        """
        ...
