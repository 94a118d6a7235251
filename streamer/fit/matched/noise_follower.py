"""Keeps a channel's noise model up to date, and checks it against the trigger's own noise."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import noise_covariance
from streamer.fit.noise import MAX_ORDER, NoiseModel
from streamer.fit.results import FitResult
from streamer.fit.window import WINDOW_SAMPLES, Window

# The optimal filter's output is taken to give one independent value in this many widths.
_CORRELATION_WIDTHS = 2
# That makes 750 values, which give its rms to 1 / sqrt(2 * 750), or 3 %.
_TRIGGER_MEMORY_WIDTHS = 1500
# The rest were chosen on simulated data.
# From fewer independent values than this, no inflation is estimated.
_MIN_INDEPENDENT_VALUES = 4
# A hop's variance counts up to this, so that one freak hop does not raise the threshold for hours.
_MAX_TRIGGER_VARIANCE = 5.0
# A reduced chi-square outside this range renews the model at once.
_MIN_USUAL_CHI2, _MAX_USUAL_CHI2 = 0.7, 1.3
# The colour of steady noise is averaged over so many windows. From one, the model's error at the
# pulse's frequencies is about 6 %, which now and then lets noise pass the threshold.
_COLOUR_WINDOWS = 4


@dataclass
class NoiseFollower:
    """Running sums over the past fits. All but the two positions fade with age."""

    since: int = 0
    """Residuals from before this position belong to an earlier noise."""
    updated_at: int = 0
    """The position at which the model was last renewed."""
    pulse_count: float = 0.0
    live_samples: float = 0.0
    largest_height: float = 0.0
    trigger_squares: float = 0.0
    """The sum of squares of the optimal filter's output, in sigma, away from pulses."""
    trigger_samples: float = 0.0
    """How many samples that sum covers."""
    correlation: Floats = field(default_factory=lambda: np.zeros(MAX_ORDER + 1))
    """The noise's autocovariance over its variance."""
    correlation_samples: int = 0
    """From how many samples that is known."""

    def update(self, model: Model, fit: Fit, settled: FitResult, residuals: Window) -> Model:
        """The model for the next fit. It is renewed often at first, and later once a window."""
        live, result, width = settled.live_samples, fit.result, model.templates.width
        fade = math.exp(-live / WINDOW_SAMPLES)
        self.pulse_count = fade * self.pulse_count + len(settled.pulses)
        self.live_samples = fade * self.live_samples + live
        self.largest_height = max([fade * self.largest_height, *(p.height for p in settled.pulses)])
        fade = math.exp(-result.trigger_samples / (_TRIGGER_MEMORY_WIDTHS * width))
        squares = min(result.trigger_squares, _MAX_TRIGGER_VARIANCE * result.trigger_samples)
        self.trigger_squares = fade * self.trigger_squares + squares * model.inflation**2
        self.trigger_samples = fade * self.trigger_samples + result.trigger_samples

        interval = min((self.updated_at - self.since) // 2, WINDOW_SAMPLES)
        usual = _MIN_USUAL_CHI2 < fit.chi2 < _MAX_USUAL_CHI2
        if live == 0 or (settled.stop - self.updated_at < interval and usual):
            return model
        is_steady = usual and interval == WINDOW_SAMPLES
        self.updated_at, noise = settled.stop, model.noise
        pulses_per_sample = self.pulse_count / self.live_samples
        if found := noise_covariance(
            residuals.since(self.since), pulses_per_sample, model, self.largest_height
        ):
            noise = self._averaged(*found, is_steady)
        return replace(model, noise=noise, inflation=self._inflation(width))

    def _averaged(self, covariance: Floats, count: int, is_steady: bool) -> NoiseModel:
        """The level of the newest window, with the colour of the last few if nothing changed."""
        earlier = min(self.correlation_samples, (_COLOUR_WINDOWS - 1) * count) if is_steady else 0
        self.correlation_samples = earlier + count
        share = count / self.correlation_samples
        self.correlation = (1 - share) * self.correlation + share * covariance / covariance[0]
        return NoiseModel.from_autocovariance(
            covariance[0] * self.correlation, self.correlation_samples
        )

    def _inflation(self, width: float) -> float:
        """The rms of the optimal filter's output, which noise too slow for the model lifts over 1.

        Half the error of the variance is taken off, so that chance seldom raises the threshold.
        """
        independent = self.trigger_samples / (_CORRELATION_WIDTHS * width)
        if independent < _MIN_INDEPENDENT_VALUES:
            return 1.0
        error = math.sqrt(2 / independent)
        return math.sqrt(max(self.trigger_squares / self.trigger_samples * (1 - error / 2), 1.0))
