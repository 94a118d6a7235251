"""The analysis of one channel, the same live and offline.

Every decision falls at a fixed sample position, so what settles depends on the samples alone and
not on how they were cut into blocks.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.signal import welch

from streamer.channel.previews import Previewer
from streamer.channel.results import FitStatus, ShapeSource
from streamer.fit.arrays import Floats
from streamer.fit.method import Method
from streamer.fit.preprocessing import Preprocessor, start_fit
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.settings import AnalysisSettings, Polarity
from streamer.fit.template.learner import TemplateChoice, TemplateLearner
from streamer.fit.template.shape import two_exponential
from streamer.fit.window import WINDOW_SAMPLES, Window

_RAW_HISTORY_S = 819.2
_MAX_RAW_SAMPLES = 2**20
# Work may be put off for this share of the history.
_DEFERRAL_SHARE = 1 / 8
_SPECTRUM_SAMPLES = 256


@dataclass
class Engine:
    """Samples in, settled pulses and dead time out. Positions count from the first sample."""

    settings: AnalysisSettings
    _raw: Window = field(default_factory=Window)
    _tuner: TemplateLearner = field(init=False)
    _previewer: Previewer = field(init=False)
    _pre: Preprocessor = field(init=False)
    _method: Method = field(init=False)
    _due: int = 0  # The position of the next decision.
    _history: int = 0  # How many raw samples a decision sees.
    _history_start: int = 0  # From before the history last grew, none are promised.
    _skipped: int = 0  # Samples of long gaps that the windows never saw.

    def __post_init__(self) -> None:
        history = round(_RAW_HISTORY_S * self.settings.rate_hz)
        self._keep(min(max(history, WINDOW_SAMPLES), _MAX_RAW_SAMPLES))
        self._previewer = Previewer(self.settings.threshold)
        self._tuner = TemplateLearner.open(self.settings, self._history, 0)
        self._pre, self._method = start_fit(self.settings, *self._tuner.first_choice, 0)
        if self._tuner.stage == "learned":
            self._take(self._tuner.first_choice, self._raw)
        self._plan()

    @property
    def position(self) -> int:
        """How many samples have been pushed or skipped."""
        return self._raw.end + self._skipped

    @property
    def has_work(self) -> bool:
        """Whether a fit was put off."""
        return self._due <= self._raw.end

    def push(self, samples: Floats, defer: bool = False) -> list[FitResult]:
        """Take the next samples, NaN where missing.

        With `defer`, fits wait for `work`, for up to about 100 s of samples. That changes when
        results come, and never what they are.
        """
        results: list[FitResult] = []
        patience = int(_DEFERRAL_SHARE * self._history) if defer else 0
        while True:
            room = self._due + patience - self._raw.end
            if room > 0:
                self._raw.extend(samples[:room])
                if len(samples) < room:
                    return results
                samples = samples[room:]
            results += self.work()

    def work(self) -> list[FitResult]:
        """Take the next decision that is due, on the samples as they were at its position."""
        if not self.has_work:
            return []
        raw = self._as_of(self._due)
        if self._tuner.is_due(raw.end, self._method):
            self._take(self._tuner.look(raw, self._pre, self._method, final=False), raw)
        results = self._catch_up(raw)
        self._plan()
        return results

    def skip(self, count: int) -> list[FitResult]:
        """Pass over a gap of any length."""
        pushed = min(count, self._history)
        results = self.push(np.full(pushed, np.nan))
        if count > pushed:
            # All that is pending is now missing too, so it may as well come after the rest.
            start = self._pre.settled_until + self._skipped
            stop = start + count - pushed
            results.append(FitResult(start, stop, dead=[DeadSpan(start, stop, "missing")]))
            self._skipped += count - pushed
        return results

    def flush(self) -> list[FitResult]:
        """Settle all that is pending. More samples may follow."""
        results = self.push(np.zeros(0))
        raw = self._as_of(self._raw.end)
        if self._tuner.stage != "learned":
            self._take(self._tuner.look(raw, self._pre, self._method, final=True), raw)
        results += self._catch_up(raw)
        if self._pre.settled_until < raw.end:
            results.append(self._shifted(self._pre.fit(self._method, raw, raw.end, final=True)))
        self._plan()
        return results

    def previews(self) -> list[Pulse]:
        """Early estimates of pulses since the last call, each given once."""
        if self._tuner.stage == "learning" or self._raw.end < self._previewer.due:
            return []
        pulses = self._previewer.look(self._raw, self._pre, self._method)
        return [replace(pulse, onset=pulse.onset + self._skipped) for pulse in pulses]

    def newest(self, count: int) -> tuple[Floats, int]:
        """A copy of up to `count` of the last raw samples, and the position of the first."""
        samples = self._raw.since(self._raw.end - count).copy()
        return samples, self.position - len(samples)

    def status(self) -> FitStatus:
        """Shape, polarity and levels as they stand."""
        if self._tuner.stage == "learning":
            unknown = (math.nan,) * 3
            return FitStatus("learning", self.settings.shape, self.settings.polarity, *unknown)
        source: ShapeSource = self._tuner.stage
        polarity: Polarity = "positive" if self._pre.sign > 0 else "negative"
        return FitStatus(
            shape_source="given" if self.settings.shape is not None else source,
            shape=self._method.shape,
            polarity=polarity,
            baseline=self._pre.sign * self._method.baseline,
            noise_rms=self._pre.noise_rms(self._raw, self._method.residuals),
            chi2=self._method.chi2,
        )

    def noise_spectrum(self) -> tuple[Floats, Floats] | None:
        """Frequencies in hertz, and the residuals' density in signal units per root hertz."""
        if self._tuner.stage == "learning":
            return None
        residuals = self._method.residuals.values
        present = residuals == residuals
        if present.sum() < _SPECTRUM_SAMPLES:
            return None
        frequencies_hz, power = welch(
            np.where(present, residuals, 0.0),
            self._pre.sampling.rate_hz,
            nperseg=_SPECTRUM_SAMPLES,
            detrend=False,
        )
        # The two end bins hold half a band each, and would read as dips.
        return frequencies_hz[1:-1], np.sqrt(power[1:-1] / present.mean())

    def _keep(self, history: int) -> None:
        self._history = history
        self._raw.capacity = history + int(_DEFERRAL_SHARE * history)

    def _as_of(self, position: int) -> Window:
        return self._raw.between(max(position - self._history, self._history_start), position)

    @property
    def _fit_due(self) -> float:
        learning = self._tuner.stage == "learning"
        return math.inf if learning else self._pre.raw_position(self._method.due)

    def _plan(self) -> None:
        self._due = int(min(self._tuner.due, self._fit_due))

    def _take(self, choice: TemplateChoice | None, raw: Window) -> None:
        if choice is not None:
            self._pre, self._method = start_fit(self.settings, *choice, self._pre.settled_until)
            self._previewer = Previewer(self.settings.threshold)
            self._history_start = raw.start
            self._keep(max(self._history, WINDOW_SAMPLES * self._pre.sampling.binned))

    def _catch_up(self, raw: Window) -> list[FitResult]:
        results = []
        while self._fit_due <= raw.end:
            settled = self._pre.fit(self._method, raw, int(self._fit_due), final=False)
            self._tuner.note(self._method, settled)
            if settled.stop > settled.start:
                results.append(self._shifted(settled))
        return results

    def _shifted(self, settled: FitResult) -> FitResult:
        by = self._skipped
        if by == 0:
            return settled
        return FitResult(
            settled.start + by,
            settled.stop + by,
            [replace(pulse, onset=pulse.onset + by) for pulse in settled.pulses],
            [DeadSpan(span.start + by, span.stop + by, span.reason) for span in settled.dead],
        )


def warm_up() -> None:
    """Compile or load every kernel now, so that no live sample has to wait for it."""
    samples = np.random.default_rng(0).normal(size=3000)
    for onset in range(200, 2800, 400):
        samples += 50 * two_exponential(np.arange(3000.0) - onset, 11.0, 30.0)
    samples[1500:] += 50 * np.minimum(np.arange(1500) / 50, 1)
    engine = Engine(AnalysisSettings())
    engine.push(samples)
    engine.previews()
