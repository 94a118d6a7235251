"""Watches the fit's results for signs that the pulses no longer have the template's shape."""

import math
from dataclasses import dataclass, field
from statistics import median

from streamer.fit.results import FitResult, Pulse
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
_PILEUP_ERROR_RATIO = 2.0
# With a given template, widths are compared with those of so many pulses, to this precision.
_FIRST_WIDTHS, _GIVEN_WIDTH_SCATTER = 5, 0.02
# The shape has changed if misfits exceed their usual share by this much.
_EXCESS_MISFIT_SHARE = 0.5


@dataclass
class ShapeChangeDetector:
    """A slow change shows in the widths of large pulses, and a sudden one in poor or split fits."""

    width_pulls: float = 0.0
    """A running sum of how far the widths of large pulses lie from the template's, in sigma."""
    misfit_share: float = 0.0
    """Of the recent large pulses, those that fitted poorly or have a close neighbour."""
    usual_misfit_share: float = 0.0
    count: int = 0
    """The large pulses since the last change."""
    first_widths: list[float] = field(default_factory=list)
    """The logarithms of the first few's widths over that of a given template."""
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
            self.width_pulls, self.count, self.first_widths = 0.0, 0, []
            self.misfit_share = self.usual_misfit_share
        if self.searches_wanted:
            self.searches_wanted -= 1
            self.hops_to_wait = self.pause_hops // 2
            self.pause_hops = min(2 * self.pause_hops + 1, _MAX_PAUSE_HOPS)

    def note(
        self, settled: FitResult, large: list[Pulse], shape: PulseShape, is_given: bool
    ) -> None:
        """Take the results of one fit with this template, and the large pulses among them."""
        self.hops_to_wait = max(self.hops_to_wait - 1, 0)
        if any(span.reason in _SUSPECT_DEAD_TIME for span in settled.dead) or any(
            "poor_fit" in pulse.flags for pulse in settled.pulses
        ):
            self.searches_wanted = _SEARCHES_AFTER_SIGN
        elif not self.searches_wanted:
            self.pause_hops = 0
        for pulse in large:
            self.count += 1
            usual_weight = max(1 / self.count, 1 - _USUAL_MEMORY)
            is_misfit = pulse.pileup or "poor_fit" in pulse.flags
            self.misfit_share += max(1 - _RECENT_MEMORY, usual_weight) * (
                is_misfit - self.misfit_share
            )
            self.usual_misfit_share += usual_weight * (is_misfit - self.usual_misfit_share)
            if math.isfinite(pulse.decay_ratio):
                self._note_width(pulse, shape, is_given)

    def _note_width(self, pulse: Pulse, shape: PulseShape, is_given: bool) -> None:
        rise_ratio = pulse.rise_ratio if math.isfinite(pulse.rise_ratio) else 1.0
        width_s = rise_ratio * shape.rise_s + pulse.decay_ratio * shape.decay_s
        change = math.log(width_s / shape.width_s)
        error = _WIDTH_ERROR_RATIO * pulse.height_error / pulse.height
        error *= _PILEUP_ERROR_RATIO if pulse.pileup else 1.0
        if is_given:  # It may be wrong for good, so only a change of the difference counts.
            self.first_widths += [change] * (len(self.first_widths) < _FIRST_WIDTHS)
            change -= median(self.first_widths)
            error = math.hypot(error, _GIVEN_WIDTH_SCATTER)
        else:
            error = math.hypot(error, shape.scatter.width_at(pulse.height))
        pull = min(max(change / error, -_MAX_PULL), _MAX_PULL)
        self.width_pulls = _RECENT_MEMORY * self.width_pulls + pull
