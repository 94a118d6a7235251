"""Early estimates of the newest pulses. Nothing here feeds back into what settles."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel
from streamer.fit.matched.fit import FULL_WORK, fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import MIN_NOISE_SAMPLES, first_model, rough_model
from streamer.fit.matched.report import is_clear, listed, to_pulse, without_satellites
from streamer.fit.matched.templates import PULSE_WAVE
from streamer.fit.method import Method
from streamer.fit.preprocessing import Preprocessor, bin_means
from streamer.fit.results import Pulse
from streamer.fit.screening import plausible
from streamer.fit.window import Window

# In units of the time to the pulse's maximum.
_MIN_AGE_PEAKS = 0.7
_LOOK_EVERY_PEAKS = 0.25
# In pulse widths.
_CONTEXT_WIDTHS = 8
_MAX_LOOK_BACK_WIDTHS = 15
_GATE_SIGMAS = 3.5
_OWN_MODEL_SAMPLES = 2048


def _gate_filter(model: Model) -> Floats:
    """Weights that give, in sigma, a pulse just old enough to preview, whatever tail it sits on."""
    shape = model.templates
    before, age = max(round(2.5 * shape.peak), 8), math.ceil(_MIN_AGE_PEAKS * shape.peak) + 2
    time = np.arange(before + age)
    pulse = np.concatenate([np.zeros(before), shape.white[PULSE_WAVE, 0, :age]])
    tails = np.linalg.qr(np.column_stack([time * 0 + 1, time, np.exp(-time / shape.decay)]))[0]
    pulse -= tails @ (tails.T @ pulse)
    pulse /= np.linalg.norm(pulse) * model.sigma
    return np.convolve(pulse, shape.whitener[::-1]).astype(float)


@kernel
def _is_rising(newest: Floats, gate: Floats) -> bool:
    """Whether the gate opens anywhere. A missing sample opens it, unless the newest is missing."""
    if len(newest) <= len(gate) or math.isnan(newest[-1]):
        return False
    for start in range(len(newest) - len(gate) + 1):
        score = 0.0
        for i in range(len(gate)):
            score += gate[i] * (newest[start + i] - newest[-1])
        if not abs(score) < _GATE_SIGMAS:
            return True
    return False


@dataclass
class Previewer:
    """A cheap filter watches for a rising edge; only then are the newest samples fitted."""

    threshold: float
    due: int = 0
    _looked_until: int = 0
    _sent_onsets: list[float] = field(default_factory=list)
    _model: Model | None = None
    _gate: Floats = field(default_factory=lambda: np.zeros(0))
    _own_model_due: int = 0

    def look(self, raw: Window, preprocessor: Preprocessor, method: Method) -> list[Pulse]:
        """Pulses, with raw onsets, that have not been previewed before."""
        model = self._current_model(raw, preprocessor, method)
        if model is None:
            return []
        shape, binned = model.templates, preprocessor.sampling.binned
        # On a fixed grid, so that one late look does not shift all that follow.
        step = max(int(_LOOK_EVERY_PEAKS * shape.peak), 1) * binned
        self.due = (raw.end // step + 1) * step
        new = min(
            (raw.end - self._looked_until) // binned + 1, int(_MAX_LOOK_BACK_WIDTHS * shape.width)
        )
        self._looked_until = raw.end
        newest = raw.since(raw.end - (len(self._gate) + new) * binned)
        if binned > 1:
            newest = bin_means(plausible(newest, 1)[0], binned)
        if not _is_rising(newest, self._gate):
            return []
        return self._fit(raw, preprocessor, method, model, new)

    def _current_model(
        self, raw: Window, preprocessor: Preprocessor, method: Method
    ) -> Model | None:
        """The method's model or, where there is none, one learned here now and then."""
        model = method.model
        if model is None and raw.end >= self._own_model_due:
            samples, _ = _newest(raw, preprocessor, _OWN_MODEL_SAMPLES // 2)
            present = int(np.count_nonzero(samples == samples))
            # At each power of two, so that it matters little when the first look fell.
            to_double = max(2 ** present.bit_length() - present, 8)
            wait = _OWN_MODEL_SAMPLES if present == _OWN_MODEL_SAMPLES // 2 else to_double
            self._own_model_due = raw.end + wait * preprocessor.sampling.binned
            if present >= 2 * MIN_NOISE_SAMPLES:
                shape, sampling = method.shape, preprocessor.sampling
                # The rough one is cheap, and a thousand new channels all need theirs at once.
                full = wait == _OWN_MODEL_SAMPLES
                model = (
                    first_model(samples, shape, sampling, 0)
                    if full
                    else rough_model(samples, shape, sampling)
                )
        if model is not None and model is not self._model:
            self._model, self._gate = model, _gate_filter(model)
        return self._model

    def _fit(
        self, raw: Window, preprocessor: Preprocessor, method: Method, model: Model, new: int
    ) -> list[Pulse]:
        shape, binned = model.templates, preprocessor.sampling.binned
        samples, start = _newest(
            raw, preprocessor, max(int(_CONTEXT_WIDTHS * shape.width), 64) + new
        )
        # Pulses may begin in this gap, which lets them stand in for tails from earlier.
        lead = math.ceil(shape.width)
        samples = np.concatenate([np.full(lead, np.nan), samples])
        error = method.shape_error
        fit = fit_segment(
            samples,
            model,
            first_onset=0,
            threshold=self.threshold,
            shape_error=error,
            work=FULL_WORK / 100,
        )
        if fit.overloaded:
            return []
        atoms = without_satellites(listed(fit.atoms), error, model)
        oldest = len(samples) - new - 2 * shape.width
        pulses = [
            preprocessor.raw_pulse(to_pulse(atom, atoms, fit, model, start - lead))
            for atom in atoms
            if atom.onset > max(oldest, lead) and is_clear(atom, self.threshold)
        ]
        reach = shape.peak * binned
        self._sent_onsets = [
            onset for onset in self._sent_onsets if onset > preprocessor.raw_position(start)
        ]
        for sent in self._sent_onsets:
            nearest = min(pulses, key=lambda pulse: abs(pulse.onset - sent), default=None)
            if nearest is not None and abs(nearest.onset - sent) < reach:
                pulses.remove(nearest)
        ripe_until = raw.end - 1 - _MIN_AGE_PEAKS * reach
        pulses = [
            pulse for pulse in pulses if preprocessor.settled_until <= pulse.onset <= ripe_until
        ]
        self._sent_onsets += [pulse.onset for pulse in pulses]
        return pulses


def _newest(raw: Window, preprocessor: Preprocessor, count: int) -> tuple[Floats, int]:
    """Up to `count` of the newest whole bins, and the position of the first."""
    binned = preprocessor.sampling.binned
    end = (raw.end - preprocessor.start) // binned
    start = max(end - count, -((preprocessor.start - raw.start) // binned))
    return preprocessor.binned(raw.since(preprocessor.raw_position(start))), start
