"""The interface of a fitting method, and the methods that there are."""

from typing import Protocol, Self

from streamer.fit.arrays import Floats
from streamer.fit.converter import NO_NOTES, ConverterNotes
from streamer.fit.matched.method import MatchedMethod
from streamer.fit.matched.model import Model
from streamer.fit.results import FitResult
from streamer.fit.sampling import FitSampling
from streamer.fit.settings import AnalysisSettings, MethodName
from streamer.fit.template.shape import PulseShape
from streamer.fit.wavelet.method import WaveletMethod
from streamer.fit.window import Window


class Method(Protocol):
    """Fits one channel's window hop by hop. Pulses are positive, and NaN is a missing sample.

    A method is a dataclass whose fields are its whole state, since they go into the checkpoint.
    """

    due: int
    """The window end at which `advance` is to be called next."""
    settled_until: int
    """The position up to which results are final."""
    residuals: Window
    """Samples minus baseline and fit, up to `settled_until`; NaN in dead time."""
    baseline: float
    chi2: float
    """Reduced chi-square of the last fit."""

    @classmethod
    def open(cls, settings: AnalysisSettings, shape: PulseShape, sampling: FitSampling) -> Self:
        """A method that has seen no sample yet, and starts from this template."""

    @property
    def shape(self) -> PulseShape:
        """The template in use."""

    @property
    def model(self) -> Model | None:
        """Template and noise model for previews, if the method has them."""

    @property
    def has_interference(self) -> bool:
        """Whether it knows of any ringing or hum."""

    @property
    def noise_since(self) -> int:
        """The position from which the residuals show the present noise."""

    def advance(self, window: Window, final: bool, notes: ConverterNotes = NO_NOTES) -> FitResult:
        """Fit, settle what later samples cannot move, and set `due` past the window's end.

        With `final`, settle up to the window's end and flag `truncated` any pulse whose tail is
        cut short. Samples may still follow; they must not yield a settled pulse again.
        """

    def interference(self, start: int, count: int) -> Floats | None:
        """The ringing and hum that it expects in `count` samples from `start`; None if none."""

    def use_shape(self, shape: PulseShape) -> None:
        """Go on with another template, of about the width that it was opened with."""

    def fits_better_with(self, shape: PulseShape, samples: Floats) -> bool | None:
        """Whether another template describes the samples far better; None if it cannot tell."""


METHODS: dict[MethodName, type[Method]] = {"matched": MatchedMethod, "wavelet": WaveletMethod}
