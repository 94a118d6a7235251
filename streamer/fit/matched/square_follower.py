"""Follows a square wave from hop to hop: traced if its edges allow, and counted as noise if not."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats
from streamer.fit.hum import without_hum
from streamer.fit.matched.components import JUMP
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.noise import difference_rms
from streamer.fit.square_wave import SquareWave, is_resolved, square_wave_size, trace_square_wave
from streamer.fit.window import WINDOW_SAMPLES

# All of these were chosen on simulated data.
# Soft or faint edges are looked for in means over this long, in which no pulse falls sharply.
_BLUR_WIDTHS = 0.1
# Two jumps may be a wave's edges if they agree within this share, exceed the noise rms by this
# factor, and have a `chi2_excess` below this.
_LIKE_JUMPS_SHARE, _MIN_JUMP_RMS, _MAX_JUMP_EXCESS_SIGMAS = 0.25, 2.5, 3.5
# Soft or noisy edges are measured too small, and a pulse can be fitted higher than an edge.
_UNRESOLVED_MARGIN = 1.4
# It is hum if removing lines brings the usual step between samples below this share.
_HUM_RMS = 0.7
# One edge in a fit leaves more than this share of its squared size in the residuals.
_LEAST_POWER_SHARE = 0.025
# A wave that counts as noise has to be found anew after this long, as other noise may prolong it.
# The time begins at the first number, and grows by the last each time that it is found again.
_MIN_UNRESOLVED_SAMPLES, _MAX_UNRESOLVED_SAMPLES, _GROWTH = (
    WINDOW_SAMPLES // 4,
    8 * WINDOW_SAMPLES,
    4,
)


@dataclass
class SquareFollower:
    """Positions are those of a fit's first sample in the stream."""

    size: float = 0.0
    """Zero while no wave is expected."""
    is_traced: bool = False
    found_at: int = 0
    seen_at: int = 0
    lifetime: int = 0
    """For how long after `found_at` it may count as noise."""
    noise_rms: float = 0.0
    """What the noise was when it was found."""

    @property
    def unresolved_step(self) -> float:
        """The step of a wave that has to count as noise, with a margin; or else zero."""
        return 0.0 if self.is_traced else _UNRESOLVED_MARGIN * self.size

    def discover(
        self, samples: Floats, position: int, width: float, fitted: tuple[Fit, Model] | None
    ) -> SquareWave | None:
        """Look for a new wave in the samples and in their fit. Returns it if it can be traced."""
        size = square_wave_size(samples) or (_size_of_jumps(*fitted) if fitted else 0.0)
        if not size and (length := round(_BLUR_WIDTHS * width)) > 1:
            blurred = samples[len(samples) % length :].reshape(-1, length).mean(axis=1)
            size = square_wave_size(blurred)
        if not size:
            return None
        wave = trace_square_wave(samples, size) if is_resolved(samples, size) else None
        # Between its edges a square wave is flat, while hum with sharp harmonics never rests.
        if not wave and difference_rms(without_hum(samples)) < _HUM_RMS * difference_rms(samples):
            return None
        is_again = position - self.found_at < self.lifetime + _MIN_UNRESOLVED_SAMPLES
        longer = min(_GROWTH * self.lifetime, _MAX_UNRESOLVED_SAMPLES) if is_again else 0
        self.lifetime = max(longer, _MIN_UNRESOLVED_SAMPLES)
        self.size, self.is_traced = size, bool(wave)
        self.found_at = self.seen_at = position
        self.noise_rms = fitted[1].noise.rms if fitted else difference_rms(samples)
        return wave

    def follow(self, samples: Floats, position: int) -> SquareWave | None:
        """The expected wave in the next samples. Its edges cannot be foreseen."""
        too_old = not self.is_traced and position - self.found_at > self.lifetime
        if too_old or position - self.seen_at > WINDOW_SAMPLES // (1 if self.is_traced else 2):
            self.size = 0.0
        wave = trace_square_wave(samples, self.size) if self.size and self.is_traced else None
        self.seen_at = position if wave else self.seen_at
        return wave

    def confirm(self, fit: Fit, position: int) -> bool:
        """Whether the residuals are as wide as an unresolved wave makes them."""
        present = fit.residuals[fit.residuals == fit.residuals]
        # A burst of ringing hardly moves a median.
        spread = SIGMA_PER_MEDIAN * float(np.median(np.abs(present))) if len(present) else math.nan
        holds = spread**2 - self.noise_rms**2 > _LEAST_POWER_SHARE * self.size**2
        self.seen_at = position if holds else self.seen_at
        return holds


def _size_of_jumps(fit: Fit, model: Model) -> float:
    """The size of the fit's jumps if one is undone by the next, or else zero."""
    jumps = fit.components[fit.components["kind"] == JUMP]
    if fit.overloaded or (jumps["chi2_excess"] > _MAX_JUMP_EXCESS_SIGMAS).any():
        return 0.0
    heights = jumps["height"][np.argsort(jumps["onset"])]
    sizes = np.abs(heights[1:])
    alike = np.abs(heights[1:] + heights[:-1]) < _LIKE_JUMPS_SHARE * sizes
    alike &= sizes > _MIN_JUMP_RMS * model.noise.rms
    return float(np.median(sizes[alike])) if alike.any() else 0.0
