"""Watches the fit's results for signs that the pulses no longer have the template's shape."""

import math
from dataclasses import dataclass

from streamer.fit.results import FitResult, Pulse
from streamer.fit.template.records import LARGE_SHARE
from streamer.fit.template.shape import PulseShape

# All of these were chosen on simulated data.
# Pulses of another sign or time scale are fitted as these, or flagged.
_SUSPECT_DEAD_TIME = ("step", "baseline", "inverted", "overload", "rejected")
# After such a sign this many fits get a search first. Each search in vain doubles a pause.
_SEARCHES_AFTER_SIGN, _MAX_PAUSE_HOPS = 2, 8
# The running sums keep this share at each large pulse, and the usual share of misfits this much.
_RECENT_MEMORY, _USUAL_MEMORY = 0.85, 0.99
# A pulse shows its width to this many times its relative error of height, and counts up to this
# many sigma. The sum has an rms of 2 by chance, and means a drift from this value on.
_WIDTH_ERROR_RATIO, _MAX_PULL, _DRIFT_PULLS = 3.0, 3.0, 8.0
# The shape has changed if misfits exceed their usual share by this much.
_EXCESS_MISFIT_SHARE = 0.5


@dataclass
class ShapeChangeDetector:
    """A slow change shows in the widths of large pulses, and a sudden one in poor or split fits."""

    width_pulls: float = 0.0
    """A running sum of how far the widths of large pulses lie from the template's, in sigma."""
    misfit_share: float = 0.0
    """Of the recent large pulses, those that fitted poorly or have a close neighbour."""
    usual_misfit_share: float = 0.3
    searches_wanted: int = 0
    pause_hops: int = 0
    """The length of the last pause in those searches."""
    hops_to_wait: int = 0

    @property
    def has_changed(self) -> bool:
        """Whether the template should be learned again from the newest pulses alone."""
        is_excess = self.misfit_share > self.usual_misfit_share + _EXCESS_MISFIT_SHARE
        return is_excess or abs(self.width_pulls) > _DRIFT_PULLS

    @property
    def is_suspected(self) -> bool:
        """Whether the raw samples should be searched for other pulses."""
        return self.has_changed or (self.searches_wanted > 0 and self.hops_to_wait == 0)

    def note_look(self) -> None:
        """The learner has looked, and has acted on a change if there was one."""
        if self.has_changed:
            self.width_pulls, self.misfit_share = 0.0, self.usual_misfit_share
        if self.searches_wanted:
            self.searches_wanted -= 1
            self.hops_to_wait = self.pause_hops // 2
            self.pause_hops = min(2 * self.pause_hops + 1, _MAX_PAUSE_HOPS)

    def note(self, settled: FitResult, shape: PulseShape, rate_hz: float) -> None:
        """Take the results of one fit with this template, in raw samples."""
        pulses = settled.pulses
        self.hops_to_wait = max(self.hops_to_wait - 1, 0)
        if any(span.reason in _SUSPECT_DEAD_TIME for span in settled.dead) or any(
            "poor_fit" in pulse.flags for pulse in pulses
        ):
            self.searches_wanted = _SEARCHES_AFTER_SIGN
        elif not self.searches_wanted:
            self.pause_hops = 0
        for pulse in pulses:
            if pulse.height > LARGE_SHARE * shape.scatter.height:
                near = sum(abs(one.onset - pulse.onset) < shape.width_s * rate_hz for one in pulses)
                self._note_large(pulse, near > 1 or "poor_fit" in pulse.flags, shape)

    def _note_large(self, pulse: Pulse, is_misfit: bool, shape: PulseShape) -> None:
        self.misfit_share += (1 - _RECENT_MEMORY) * (is_misfit - self.misfit_share)
        self.usual_misfit_share += (1 - _USUAL_MEMORY) * (is_misfit - self.usual_misfit_share)
        rise_ratio = pulse.rise_ratio if math.isfinite(pulse.rise_ratio) else 1.0
        ratio = (rise_ratio * shape.rise_s + pulse.decay_ratio * shape.decay_s) / shape.width_s
        if math.isfinite(ratio):
            error = _WIDTH_ERROR_RATIO * pulse.height_error / pulse.height
            pull = math.log(ratio) / math.hypot(error, shape.scatter.width_at(pulse.height))
            self.width_pulls *= _RECENT_MEMORY
            self.width_pulls += min(max(pull, -_MAX_PULL), _MAX_PULL)
