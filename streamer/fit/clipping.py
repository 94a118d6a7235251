"""Sees to it that a pulse whose top left the converter's range is published once, and flagged."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.noise import difference_rms
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.template.shape import PulseShape

# All of these were chosen on simulated data.
MAX_TOP_WIDTHS = 8
"""A longer top is a plateau: a pulse would have to exceed the range thousands of times."""
# Noise cuts a top into pieces. Those closer than this belong together.
_SAME_TOP_PEAKS = 0.5
# A pulse of this share of the way from the baseline to the limit can be the one that was clipped.
_MIN_HEIGHT_SHARE = 0.5
# The tail is fitted over this length, and the template must describe this share of its power.
_TAIL_WIDTHS, _MIN_DESCRIBED_SHARE = 0.5, 0.8
# Onsets are tried at this many places, and the flanks are thinned to about this many samples.
_ONSETS_TRIED, _FLANK_SAMPLES = 65, 256


@dataclass
class ClippedPulses:
    """A method may put such a pulse's onset in its missing top, or take it for a step."""

    published_onset: float = -math.inf
    """The raw position of the last one."""

    def complete(
        self,
        settled: FitResult,
        runs: list[DeadSpan],
        samples: Floats,
        origin: int,
        shape: PulseShape,
        rate_hz: float,
    ) -> None:
        """Add those that `settled` lacks. `samples` are raw, NaN in `runs`, and from `origin`."""
        peak, width = shape.peak_s * rate_hz, shape.width_s * rate_hz
        for start, stop in _tops(runs, _SAME_TOP_PEAKS * peak):
            earliest = start - 2 * peak - 1
            if stop <= settled.start or earliest >= settled.stop:
                continue
            plateau = stop - start > MAX_TOP_WIDTHS * width
            if plateau or self.published_onset >= earliest:
                continue
            own = _from_flanks(samples, start - origin, stop - origin, shape, rate_hz)
            if own is None:
                continue
            pulse, least = own
            rivals = [
                one
                for one in settled.pulses
                if earliest <= one.onset < stop and one.height > _MIN_HEIGHT_SHARE * least
            ]
            if rivals:
                fitted = max(rivals, key=lambda one: one.height)
                flags = tuple(dict.fromkeys((*fitted.flags, "clipped")))
                settled.pulses[settled.pulses.index(fitted)] = replace(fitted, flags=flags)
            elif start < settled.stop:
                onset = max(origin + pulse.onset, settled.start)
                settled.pulses.append(replace(pulse, onset=onset))
                settled.pulses.sort(key=lambda one: one.onset)
            else:
                continue
            self.published_onset = float(start)


def _tops(runs: list[DeadSpan], gap: float) -> list[tuple[int, int]]:
    tops: list[tuple[int, int]] = []
    for run in runs:
        if run.reason == "clipped":
            joined = tops and run.start - tops[-1][1] <= gap
            start, stop = tops.pop() if joined else (run.start, run.stop)
            tops.append((start, max(stop, run.stop)))
    return tops


def _from_flanks(
    samples: Floats, start: int, stop: int, shape: PulseShape, rate_hz: float
) -> tuple[Pulse, float] | None:
    """The pulse that suits the samples around a top, and the least that its height can be.

    None if they are not those of a positive pulse.
    """
    peak, width = shape.peak_s * rate_hz, shape.width_s * rate_hz
    first = max(math.floor(start - peak - 1), 0)
    before = samples[max(first - math.ceil(width) - 2, 0) : first]
    before = before[before == before]
    # After a gap or another clipped top, the baseline has to come from further away.
    before = before if len(before) else samples[samples == samples]
    if len(before) == 0:
        return None
    end = min(stop + math.ceil(_TAIL_WIDTHS * width) + 1, len(samples))
    index = first + np.flatnonzero(~np.isnan(samples[first:end]))
    index = index[:: len(index) // _FLANK_SAMPLES + 1]
    flanks = samples[index] - np.median(before)
    beside = samples[max(start - 1, 0) : stop + 1]
    is_upward = np.fmax.reduce(beside, initial=-np.inf) > np.nanmedian(samples)
    if len(flanks) == 0 or flanks.max() <= 0 or not is_upward:
        return None
    # Without a rise to go by, the onset that needs the least height is taken: the latest.
    onsets = np.linspace(start - min(peak / 2, 0.5), first, _ONSETS_TRIED)
    templates = shape.at((index - onsets[:, None]) / rate_hz)
    norms = np.sqrt(np.maximum((templates**2).sum(axis=1), np.finfo(float).tiny))
    scores, rms = templates @ flanks / norms, difference_rms(samples)
    best = int(np.argmax(scores**2 >= scores.max() ** 2 - rms**2))
    power = float(flanks @ flanks)
    least = float(flanks.max())
    # Pile-up can spoil the flanks. The height is then the least that it can be.
    is_described = scores[best] > 0 and scores[best] ** 2 > _MIN_DESCRIBED_SHARE * power
    height = max(float(scores[best] / norms[best]), least) if is_described else least
    misfit = math.sqrt(max(power - scores[best] ** 2, 0.0) / len(flanks))
    rms = max(rms, misfit, np.finfo(float).eps * height)
    # An onset that is off by a sample changes the height by the decay within that sample.
    error = math.hypot(rms / norms[best], (height - least) / width)
    significance = max(float(scores[best]), least) / rms
    return Pulse(
        float(onsets[best]), height, error, height / rms, significance, False, ("clipped",)
    ), least
