"""Early estimates of the newest pulses. Nothing here feeds back into what settles."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from streamer.fit.arrays import Floats, noise_phase
from streamer.fit.compiled import dot, kernel
from streamer.fit.matched.components import COMPONENT
from streamer.fit.matched.first_noise import first_model, rough_model
from streamer.fit.matched.fit import FULL_WORK, fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import MIN_NOISE_SAMPLES
from streamer.fit.matched.render import draw_components
from streamer.fit.matched.report import passes_threshold, to_pulse, with_split_pulses_joined
from streamer.fit.matched.templates import PULSE_WAVE
from streamer.fit.method import Method
from streamer.fit.preprocessing import Preprocessor, bin_means
from streamer.fit.results import Pulse
from streamer.fit.screening import plausible
from streamer.fit.window import Window

# All of these were chosen on simulated data. A "peak" is the time from onset to maximum.
# A pulse is previewed from this age on, and the newest samples are looked at this often.
_MIN_AGE_PEAKS, _LOOK_EVERY_PEAKS = 0.7, 0.25
# After a pause, a look goes back this far at most.
_MAX_LOOK_BACK_WIDTHS = 15
# The trigger's threshold, and how much it sees before the onset.
_TRIGGER_SIGMAS = 3.5
_PRETRIGGER_PEAKS, _MIN_PRETRIGGER_SAMPLES = 2.5, 8
# The fit sees this much before the new samples, and previews pulses from this far before them.
_CONTEXT_WIDTHS, _MIN_CONTEXT_SAMPLES, _RECENT_WIDTHS = 8, 64, 2
# By then the trigger no longer sees the rise of a previewed pulse.
_EXPECTED_WIDTHS = 4
_PREVIEW_WORK = FULL_WORK / 100
# Where the method has no noise model, one is learned here: first a rough one, which takes faint
# pulses for noise, and then a fitted one. Channels take their own counts of samples from these
# ranges, or a thousand new ones would all learn at once.
_ROUGH_MODEL_SAMPLES, _FITTED_MODEL_SAMPLES = (2 * MIN_NOISE_SAMPLES, 128), (192, 1024)
# It is renewed after this many samples, and tried again after no fewer than the second number.
_OWN_MODEL_INTERVAL_SAMPLES, _MIN_OWN_MODEL_INTERVAL_SAMPLES = 2048, 8

_NOTHING: Floats = np.zeros(0)


class RisingEdgeTrigger:
    """A short optimal filter for a pulse just old enough to preview, on any earlier tail."""

    def __init__(self, model: Model) -> None:
        self.model, templates = model, model.templates
        before = max(round(_PRETRIGGER_PEAKS * templates.peak), _MIN_PRETRIGGER_SAMPLES)
        age = math.ceil(_MIN_AGE_PEAKS * templates.peak) + 1
        pulse = np.concatenate([np.zeros(before), templates.white[PULSE_WAVE, 0, :age]])
        background = _background(before + age, templates.decay)
        pulse -= background @ (pulse @ background)
        pulse /= math.sqrt(pulse @ pulse) * model.sigma
        self.taps: Floats = np.convolve(pulse, templates.whitener[::-1]).astype(float)
        """The weights of the samples. The weighted sum is in standard deviations."""
        self.look_every = max(int(_LOOK_EVERY_PEAKS * templates.peak), 1)
        self.longest_look = int(_MAX_LOOK_BACK_WIDTHS * templates.width)
        """In bins, like the one before."""


@lru_cache(maxsize=64)
def _background(length: int, decay: float) -> Floats:
    """Orthonormal columns for a level, a slope and a tail."""
    time = np.arange(length)
    return np.linalg.qr(np.column_stack([np.ones(length), time, np.exp(-time / decay)]))[0]


@kernel
def _triggers(newest: Floats, sign: int, expected: Floats, taps: Floats) -> bool:
    """Whether the filter is above the threshold and has stopped growing, or a gap has ended.

    While it grows, the pulse is too young to preview. `expected` may be empty.
    """
    if len(newest) <= len(taps) or math.isnan(newest[-1]):
        return False
    unexpected, before = np.empty(len(newest)), 0.0
    for i in range(len(newest)):
        unexpected[i] = sign * (newest[i] - newest[-1])
        unexpected[i] -= expected[i] - expected[-1] if len(expected) else 0.0
    for start in range(len(newest) - len(taps) + 1):
        score = abs(dot(taps, unexpected[start:]))
        if math.isnan(score) or before >= max(score, _TRIGGER_SIGMAS):
            return True
        before = score
    return False


@dataclass
class Previewer:
    """A cheap trigger watches for a rising edge; only then are the newest samples fitted.

    All positions are raw ones.
    """

    threshold: float
    due: int = 0
    """The position from which `look` is worth calling again."""
    looked_until: int = 0
    previewed_onsets: list[float] = field(default_factory=list)
    trigger: RisingEdgeTrigger | None = None
    """It holds the latest noise model, which stays in use while the method has none."""
    own_model_due: int = 0
    """The position from which a noise model is learned here, if the method has none."""
    expected: Floats = field(default_factory=_NOTHING.copy)
    """The previewed pulses, continued. They trigger again only if the samples depart from them."""
    expected_from: int = 0
    """Its first bin."""

    def look(self, raw: Window, preprocessor: Preprocessor, method: Method) -> list[Pulse]:
        """Pulses, with raw onsets, that have not been previewed before."""
        if (latest := method.model) is None and raw.end >= self.own_model_due:
            latest = self._own_model(raw, preprocessor, method)
        # Keeping the trigger while the model is the same only saves computing its taps again.
        if latest is not None and (self.trigger is None or latest is not self.trigger.model):
            self.trigger = RisingEdgeTrigger(latest)
        if (trigger := self.trigger) is None:
            return []
        # On a fixed grid, so that one late look does not shift all that follow.
        binned = preprocessor.sampling.binned
        step = trigger.look_every * binned
        self.due = (raw.end // step + 1) * step
        new = min((raw.end - self.looked_until) // binned + 1, trigger.longest_look)
        self.looked_until = raw.end
        count, sign = len(trigger.taps) + new, preprocessor.sign
        end = (raw.end - preprocessor.start) // binned
        newest = raw.since(preprocessor.start + (end - count) * binned)
        if method.has_interference:
            newest, sign = _newest(raw, preprocessor, method, count)[0], 1
        elif binned > 1:
            newest = bin_means(plausible(newest, 1), binned)
        end -= self.expected_from
        is_expected = len(newest) <= end <= len(self.expected)
        expected = self.expected[end - len(newest) : end] if is_expected else _NOTHING
        if not _triggers(newest, sign, expected, trigger.taps):
            return []
        return self._fit(raw, preprocessor, method, trigger.model, new)

    def _own_model(self, raw: Window, preprocessor: Preprocessor, method: Method) -> Model | None:
        """A noise model learned from the newest samples, once there are enough."""
        samples, _ = _newest(raw, preprocessor, method, _FITTED_MODEL_SAMPLES[1])
        present, sampling = samples[samples == samples], preprocessor.sampling
        earliest = present[: _ROUGH_MODEL_SAMPLES[0]]
        phase = noise_phase(earliest) if len(earliest) == _ROUGH_MODEL_SAMPLES[0] else 0.0
        rough_from, fitted_from = (
            round(least + phase * (most - least))
            for least, most in (_ROUGH_MODEL_SAMPLES, _FITTED_MODEL_SAMPLES)
        )
        if len(present) >= fitted_from:
            model = first_model(samples, method.shape, sampling, 0)
            wait = _OWN_MODEL_INTERVAL_SAMPLES
        elif len(present) >= rough_from:
            model = rough_model(samples, method.shape, sampling)
            wait = fitted_from - len(present)
        else:
            model, wait = None, rough_from - len(present)
        self.own_model_due = raw.end + max(wait, _MIN_OWN_MODEL_INTERVAL_SAMPLES) * sampling.binned
        return model

    def _fit(
        self, raw: Window, preprocessor: Preprocessor, method: Method, model: Model, new: int
    ) -> list[Pulse]:
        templates, binned = model.templates, preprocessor.sampling.binned
        context = max(int(_CONTEXT_WIDTHS * templates.width), _MIN_CONTEXT_SAMPLES)
        samples, start = _newest(raw, preprocessor, method, context + new)
        # Pulses may begin in this gap, which lets them stand in for tails from earlier.
        lead = math.ceil(templates.width)
        samples = np.concatenate([np.full(lead, np.nan), samples])
        fit = fit_segment(
            samples,
            model,
            first_onset=0,
            threshold=self.threshold,
            work=_PREVIEW_WORK,
        )
        if fit.overloaded:
            return []
        components = with_split_pulses_joined(fit.in_order, model)
        oldest = len(samples) - new - _RECENT_WIDTHS * templates.width
        pulses = [
            preprocessor.raw_pulse(to_pulse(one, components, model, start - lead))
            for one in components
            if one.onset > max(oldest, lead) and passes_threshold(one, self.threshold)
        ]
        raw_peak = templates.peak * binned
        self.previewed_onsets = [
            onset for onset in self.previewed_onsets if onset > preprocessor.raw_position(start)
        ]
        for onset in self.previewed_onsets:
            nearest = min(pulses, key=lambda pulse: abs(pulse.onset - onset), default=None)
            if nearest is not None and abs(nearest.onset - onset) < raw_peak:
                pulses.remove(nearest)
        latest = raw.end - 1 - _MIN_AGE_PEAKS * raw_peak
        pulses = [pulse for pulse in pulses if preprocessor.settled_until <= pulse.onset <= latest]
        self.previewed_onsets += [pulse.onset for pulse in pulses]
        ripe = len(samples) - 1 - _MIN_AGE_PEAKS * templates.peak - templates.lead - 1
        known = [
            one for one in components if one.onset < ripe and passes_threshold(one, self.threshold)
        ]
        self.expected_from = start - lead
        self.expected = np.zeros(len(samples) + round(_EXPECTED_WIDTHS * templates.width))
        draw_components(self.expected, 1.0, np.array(known, COMPONENT), templates, model.sigma)
        return pulses


def _newest(
    raw: Window, preprocessor: Preprocessor, method: Method, count: int
) -> tuple[Floats, int]:
    """Up to `count` of the newest whole bins less ringing and hum, and the first one's position."""
    binned = preprocessor.sampling.binned
    end = (raw.end - preprocessor.start) // binned
    start = max(end - count, -((preprocessor.start - raw.start) // binned))
    bins = preprocessor.binned(raw.since(preprocessor.raw_position(start)))
    interference = method.interference(start, len(bins))
    return bins if interference is None else bins - interference, start
