"""The analysis of one channel, the same live and offline.

Every decision falls at a fixed sample position, so what settles depends on the samples alone and
not on how they were cut into blocks.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.signal import welch

from streamer.fit.arrays import Floats
from streamer.fit.shape import DEFAULT_SHAPE, PulseShape, two_exponential
from streamer.stream.lane import Lane
from streamer.stream.previewer import Previewer
from streamer.stream.records import (
    DeadSpan,
    EngineSettings,
    EngineStatus,
    Polarity,
    Pulse,
    Settled,
    ShapeSource,
)
from streamer.stream.scout import Scout, Verdict, rehearse
from streamer.stream.window import WINDOW_SAMPLES, Window

MAX_MAGNITUDE = 1e30
"""Larger samples, such as an instrument's overload code, count as missing."""

_SIGNS = {"auto": 0, "positive": 1, "negative": -1}
_RAW_HISTORY_S = 819.2
_MAX_RAW_SAMPLES = 2**20
_LOOK_INTERVAL_S = 60.0
# Looks before one clear pulse will do, and before the default shape has to.
_LOOKS_UNTIL_HASTY = 3
_LOOKS_UNTIL_DEFAULT = 5
_MAX_AUDIT_WINDOWS = 32
# Uncertainties of the shape: below the first, no sighting overrules it; above the second, any does.
_CONFIRMED_ERROR, _LOST_ERROR = 0.04, 0.25
_SPECTRUM_SAMPLES = 256


@dataclass
class Engine:
    """Samples in, settled pulses and dead time out. Positions count from the first sample."""

    settings: EngineSettings
    _raw: Window = field(init=False)
    _scout: Scout = field(init=False)
    _previewer: Previewer = field(init=False)
    _lane: Lane | None = None  # None while the backlog waits for a shape or a polarity.
    _guessing: bool = False  # The lane runs on defaults, for want of a pulse.
    _look_due: float = math.inf
    _audit_samples: int = 0
    _skipped: int = 0  # Samples of long gaps that the windows never saw.

    def __post_init__(self) -> None:
        settings, sign = self.settings, _SIGNS[self.settings.polarity]
        capacity = min(
            max(round(_RAW_HISTORY_S * settings.rate_hz), WINDOW_SAMPLES), _MAX_RAW_SAMPLES
        )
        self._raw = Window(capacity=capacity)
        self._scout = Scout(settings.rate_hz, sign)
        self._previewer = Previewer(settings.threshold)
        if settings.shape is not None and sign:
            self._open(settings.shape, sign, 0)
        else:
            self._look_due = self._look_samples

    @property
    def position(self) -> int:
        """How many samples have been pushed or skipped."""
        return self._raw.end + self._skipped

    @property
    def _look_samples(self) -> int:
        wanted = max(round(_LOOK_INTERVAL_S * self.settings.rate_hz), 128)
        return min(wanted, self._raw.capacity // (_LOOKS_UNTIL_DEFAULT + 1))

    def push(self, samples: Floats) -> list[Settled]:
        """Take the next samples, NaN where missing."""
        results: list[Settled] = []
        while len(samples):
            due = min(self._look_due, self._lane.due if self._lane else math.inf)
            room = int(due) - self._raw.end
            self._raw.extend(samples[:room])
            if len(samples) < room:
                break
            samples = samples[room:]
            self._blank_unusable()
            if self._raw.end >= self._look_due:
                self._look(final=False)
            results += self._catch_up()
        return results

    def skip(self, count: int) -> list[Settled]:
        """Pass over a gap of any length."""
        pushed = min(count, self._raw.capacity)
        results = self.push(np.full(pushed, np.nan))
        if count > pushed:
            # All that is pending is now missing too, so it may as well come after the rest.
            assert self._lane is not None
            start = self._lane.settled_until + self._skipped
            stop = start + count - pushed
            results.append(Settled(start, stop, dead=[DeadSpan(start, stop, "missing")]))
            self._skipped += count - pushed
        return results

    def flush(self) -> list[Settled]:
        """Settle all that is pending. More samples may follow."""
        self._blank_unusable()
        if self._lane is None or self._guessing:
            self._look(final=True)
        assert self._lane is not None
        results = self._catch_up()
        if self._lane.settled_until < self._raw.end:
            results.append(self._shifted(self._lane.advance(self._raw, self._raw.end, final=True)))
        return results

    def previews(self) -> list[Pulse]:
        """Early estimates of pulses since the last call, each given once."""
        if self._lane is None or self._raw.end < self._previewer.due:
            return []
        self._blank_unusable()
        pulses = self._previewer.look(self._raw, self._lane)
        return [replace(pulse, onset=pulse.onset + self._skipped) for pulse in pulses]

    def status(self) -> EngineStatus:
        """Shape, polarity and levels as they stand."""
        lane = self._lane
        if lane is None:
            unknown = (math.nan,) * 3
            return EngineStatus("learning", self.settings.shape, self.settings.polarity, *unknown)
        source: ShapeSource = "default" if self._guessing else "learned"
        polarity: Polarity = "positive" if lane.sign > 0 else "negative"
        return EngineStatus(
            shape_source="given" if self.settings.shape is not None else source,
            shape=lane.tracker.shape,
            polarity=polarity,
            baseline=lane.sign * lane.tracker.baseline,
            noise_rms=lane.noise_rms(self._raw),
            chi2=lane.tracker.chi2,
        )

    def noise_spectrum(self) -> tuple[Floats, Floats] | None:
        """Frequencies in hertz, and the residuals' density in signal units per root hertz."""
        if self._lane is None:
            return None
        residuals = self._lane.tracker.residuals.values
        present = residuals == residuals
        if present.sum() < _SPECTRUM_SAMPLES:
            return None
        frequencies_hz, power = welch(
            np.where(present, residuals, 0.0),
            self._lane.sampling.rate_hz,
            nperseg=_SPECTRUM_SAMPLES,
            detrend=False,
        )
        # The two end bins hold half a band each, and would read as dips.
        return frequencies_hz[1:-1], np.sqrt(power[1:-1] / present.mean())

    def _blank_unusable(self) -> None:
        pending = self._raw.since(self._lane.settled_until if self._lane else 0)
        pending[np.abs(pending) > MAX_MAGNITUDE] = np.nan

    def _catch_up(self) -> list[Settled]:
        results = []
        while self._lane is not None and self._lane.due <= self._raw.end:
            settled = self._lane.advance(self._raw, self._lane.due, final=False)
            if settled.stop > settled.start:
                results.append(self._shifted(settled))
        return results

    def _shifted(self, settled: Settled) -> Settled:
        by = self._skipped
        if by == 0:
            return settled
        return Settled(
            settled.start + by,
            settled.stop + by,
            [replace(pulse, onset=pulse.onset + by) for pulse in settled.pulses],
            [DeadSpan(span.start + by, span.stop + by, span.reason) for span in settled.dead],
        )

    def _open(self, shape: PulseShape, sign: int, start: int) -> None:
        self._lane = Lane.open(self.settings, shape, sign, start)
        self._previewer = Previewer(self.settings.threshold)
        self._raw.capacity = max(self._raw.capacity, WINDOW_SAMPLES * self._lane.sampling.binned)

    def _look(self, final: bool) -> None:
        """Learn what the user did not give; later, check now and then that it still holds."""
        lane, raw, step = self._lane, self._raw, self._look_samples
        if lane is not None and not self._guessing:
            self._audit(lane)
            return
        # A pulse is sighted before it settles, so the first one already gets its own shape.
        start = lane.settled_until if lane else 0
        verdict = self._scout.look(raw, min(start, raw.end - _LOOKS_UNTIL_DEFAULT * step))
        hasty = final or lane is not None or raw.end >= _LOOKS_UNTIL_HASTY * step
        if verdict is not None and (verdict.sure or hasty) and self._adopt(verdict, start):
            return
        if lane is None and (final or raw.end >= _LOOKS_UNTIL_DEFAULT * step):
            self._guessing = True
            self._open(self.settings.shape or DEFAULT_SHAPE, self._scout.sign or 1, 0)
        next_fit = self._lane.due if self._lane else 0
        self._look_due = next_fit if next_fit > raw.end else raw.end + step // 2
        if self._lane is None:
            self._look_due = raw.end + step

    def _audit(self, lane: Lane) -> None:
        verdict = self._scout.look(self._raw, self._raw.start)
        if verdict is not None and verdict.sure:
            shape = self.settings.shape or verdict.shape
            ratio = shape.width_s / lane.tracker.shape.width_s
            lost = lane.shape_error > (_LOST_ERROR if 0.5 < ratio < 2 else _CONFIRMED_ERROR)
            differs = verdict.sign != lane.sign or (lost and self.settings.shape is None)
            if differs and self._adopt(verdict, lane.settled_until):
                return
            self._audit_samples = min(
                4 * self._audit_samples, _MAX_AUDIT_WINDOWS * self._raw.capacity
            )
        self._look_due = self._raw.end + self._audit_samples

    def _adopt(self, verdict: Verdict, start: int) -> bool:
        """Analyse from `start` on as the scout says, unless a rehearsal finds no such pulse."""
        shape = rehearse(self._raw, self.settings, verdict)
        if shape is None:
            self._scout.forget()
            return False
        self._guessing = False
        self._open(shape, verdict.sign, start)
        self._audit_samples = self._raw.capacity // 2
        self._look_due = self._raw.end + self._audit_samples
        return True


def warm_up() -> None:
    """Compile or load every kernel now, so that no live sample has to wait for it."""
    samples = np.random.default_rng(0).normal(size=3000)
    for onset in range(200, 2800, 400):
        samples += 50 * two_exponential(np.arange(3000.0) - onset, 11.0, 30.0)
    samples[1500:] += 50 * np.minimum(np.arange(1500) / 50, 1)
    engine = Engine(EngineSettings())
    engine.push(samples)
    engine.previews()
