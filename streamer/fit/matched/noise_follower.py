"""Keeps a channel's noise model up to date, and checks it against the fit's own scans."""

import math
from dataclasses import dataclass, replace

from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import noise_from_residuals
from streamer.fit.results import FitResult
from streamer.fit.window import WINDOW_SAMPLES, Window

# The scans are remembered for this many pulse widths: enough to know their spread to 3 %.
_SCAN_MEMORY_WIDTHS = 1500
# One freak hop must not raise the threshold for hours.
_MAX_SCAN_VARIANCE = 5.0


@dataclass
class NoiseFollower:
    """The sums fade with age."""

    since: int = 0
    _updated_at: int = 0
    _pulses: float = 0.0
    _samples: float = 0.0
    _largest_height: float = 0.0
    _scan_squares: float = 0.0
    _scan_count: float = 0.0

    def update(self, model: Model, fit: Fit, settled: FitResult, residuals: Window) -> Model:
        """The model for the next fit: often at first, then once a window."""
        live = settled.live_samples
        fade = math.exp(-live / WINDOW_SAMPLES)
        self._pulses = fade * self._pulses + len(settled.pulses)
        self._samples = fade * self._samples + live
        self._largest_height = max(
            [fade * self._largest_height, *(p.height for p in settled.pulses)]
        )
        fade = math.exp(-fit.outcome.scan_count / (_SCAN_MEMORY_WIDTHS * model.templates.width))
        squares = min(fit.outcome.scan_squares, _MAX_SCAN_VARIANCE * fit.outcome.scan_count)
        self._scan_squares = fade * self._scan_squares + squares * model.inflation**2
        self._scan_count = fade * self._scan_count + fit.outcome.scan_count

        interval = min((self._updated_at - self.since) // 2, WINDOW_SAMPLES)
        surprised = not 0.7 < fit.chi2 < 1.3
        if live == 0 or (settled.stop - self._updated_at < interval and not surprised):
            return model
        self._updated_at = settled.stop
        noise = noise_from_residuals(
            residuals.since(self.since), self._pulses / self._samples, model, self._largest_height
        )
        return replace(model, noise=noise, inflation=self._inflation(model.templates.width))

    def _inflation(self, width: float) -> float:
        """Noise slower than the model's memory shows as scans that spread more than they should."""
        independent = self._scan_count / (2 * width)
        if independent < 4:
            return 1.0
        error = math.sqrt(2 / independent)
        return math.sqrt(max(self._scan_squares / self._scan_count * (1 - error / 2), 1.0))
