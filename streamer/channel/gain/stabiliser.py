"""The step between the fit and the peaks that tags heater pulses and gives each pulse its gain.

The reference is the heater's pulse or a line. With its height H at the time, and H0 when it was
first measured, a pulse has the *steady height* `height * H0 / H`. Its energy is that times the
*base gain*: the configured gain, or the reference's energy over H0. Spectra keep steady heights.
"""

import math
from dataclasses import dataclass, field, fields
from statistics import median
from typing import NamedTuple

from streamer.channel.gain.heater import Heater, HeaterLengths, with_dead_time
from streamer.channel.gain.line import LineMeter, line_pace
from streamer.channel.gain.tracker import HeightTracker, Reading
from streamer.channel.results import GAIN_UNCERTAIN, HEATER, NO_MARKER, GainStatus
from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape

# These values are chosen by judgement.
# The wait for a reading while their interval is not known.
_FIRST_HEATER_WAIT_S, _FIRST_LINE_WAIT_S = 1800.0, 6 * 3600.0
_PILEUP_ERROR_FACTOR = 1.5
# A heater's pulses may all differ from the template, and still follow the gain.
_HARMLESS_FLAGS = {HEATER, "poor_fit", "crowded"}
_RESIDUALS_KEPT, _FEWEST_RESIDUALS = 100, 5
_MAX_RESTARTS = 64


class Gain(NamedTuple):
    """Energy per unit of signal at one moment."""

    value: float
    relative_error: float
    is_certain: bool


@dataclass(slots=True)
class ScaledPulse(Pulse):
    """A pulse with the gain at its onset."""

    gain: float = 1.0
    relative_gain_error: float = 0.0
    base_gain: float = 1.0


class Context(NamedTuple):
    """What the channel's processor knows at the time of a call."""

    settings: AnalysisSettings
    shape: PulseShape
    origin_s: float
    """The sample time of position 0."""

    @property
    def lengths(self) -> HeaterLengths:
        """For the template in use."""
        return HeaterLengths.of(self.shape, self.settings.rate_hz)

    def time_s(self, position: float) -> float:
        """Sample time. It is rounded, since a restart may change the origin's last digits."""
        return round(self.origin_s + position / self.settings.rate_hz, 4)


@dataclass
class Stabiliser:
    """All of its state is in the checkpoint. A pulse's gain comes from earlier pulses alone."""

    reference: str | float
    """The marker's name, or the line's energy."""
    configured_gain: float
    first_height: float | None = None
    """H0, in signal units."""
    is_first_height_final: bool = False
    tracker: HeightTracker = field(default_factory=HeightTracker)
    heater: Heater = field(default_factory=Heater)
    line: LineMeter = field(default_factory=LineMeter)
    residuals: list[float] = field(default_factory=list)
    """Of the last heater pulses: the height over the one predicted, less 1."""
    held: FitResult | None = None
    """The end of the fit's results, which waits until the firings near it can be judged."""
    restarts: list[int] = field(default_factory=list)
    """The positions at which the DAQ began anew."""
    last_onset: float = -math.inf
    start_s: float | None = None
    seen_until_s: float = 0.0
    """A new fit goes over earlier pulses again, and they must not count twice."""

    @classmethod
    def open(cls, settings: AnalysisSettings, saved: "Stabiliser | None") -> "Stabiliser | None":
        """The saved one if it has the same reference. None if the gain is fixed."""
        if (reference := settings.heater or settings.gain_line) is None:
            return None
        if saved is None or saved.reference != reference:
            saved = cls(reference, settings.gain)
            if settings.gain_line:
                saved.keep_scale(settings.gain_line / settings.gain)
        pace = line_pace(settings.gain_line_window)
        is_as_before = (saved.configured_gain, saved.tracker.pace) == (settings.gain, pace)
        if settings.gain_line and not is_as_before:
            # The user says where the line is, perhaps because another was taken for it.
            saved.configured_gain = settings.gain
            saved.tracker, saved.line = HeightTracker(pace), LineMeter()
        return saved

    def keep_scale(self, first_height: float) -> None:
        """Fix H0."""
        self.first_height, self.is_first_height_final = first_height, True

    def restart_fit(self) -> None:
        """The results that follow are those of a new fit."""
        self.held, self.last_onset, self.heater.judged_until = None, -math.inf, 0

    def forget_positions(self) -> None:
        """Positions begin anew. What has been learned is in sample time, and stays."""
        self.restart_fit()
        self.restarts = []
        self.heater.marker.forget_before()

    def receive(self, position: int, gap: int, is_restart: bool, marker: Floats | None) -> None:
        """Take the marker of a block that comes so many samples after `position`."""
        if is_restart:  # The pause before it may be longer than sample time shows.
            self.restarts = [*self.restarts, position][-_MAX_RESTARTS:]
        if marker is not None:
            self.heater.marker.skip(position, gap)
            self.heater.marker.add(position + gap, marker)

    def base_gain(self, settings: AnalysisSettings) -> float:
        """Energy per unit of steady height."""
        energy = settings.heater_energy or settings.gain_line
        return energy / self.first_height if energy and self.first_height else settings.gain

    def gain_at(self, time_s: float, settings: AnalysisSettings) -> Gain:
        """The gain, from the pulses that have passed."""
        estimate = self.tracker.estimate(time_s)
        if settings.heater and not settings.heater_energy and not self.is_first_height_final:
            # The configured gain holds at the start, and there is no drift to undo yet.
            is_late = self._is_overdue(time_s, settings)
            return Gain(settings.gain, float(is_late), not is_late)
        if estimate is None or self.first_height is None:
            error = settings.gain_line_window if settings.gain_line else 1.0
            gain = settings.gain if settings.gain_line else self.base_gain(settings)
            return Gain(gain, error, False)
        value = self.base_gain(settings) * self.first_height / estimate.height
        return Gain(value, estimate.relative_error, estimate.is_certain)

    def follow(self, result: FitResult, context: Context) -> FitResult:
        """Take the fit's next result, and return what is ready. That may span no samples."""
        if held := self.held:
            pulses, dead = held.pulses + result.pulses, _joined(held.dead, result.dead)
            result = FitResult(held.start, result.stop, pulses, dead)
        reach = context.lengths.reach if context.settings.heater else 0
        return self._release(result, max(result.stop - reach, result.start), context)

    def flush(self, context: Context) -> FitResult | None:
        """Return what is held."""
        return self._release(self.held, self.held.stop, context) if self.held else None

    def previews(self, pulses: list[Pulse], context: Context) -> list[Pulse]:
        """With their gain. All that may be the heater's are flagged so."""
        for pulse in pulses:
            if self.heater.may_have_made(pulse.onset, context.lengths, context.settings.rate_hz):
                pulse.flags += (HEATER,)
        return [self._scaled(pulse, context) for pulse in pulses]

    def status(self, settings: AnalysisSettings) -> GainStatus:
        """As of the end of the results."""
        now_s, heater, drift = self.seen_until_s, self.heater, self.tracker.drift
        gain, resolution = self.gain_at(now_s, settings), None
        if len(self.residuals) >= _FEWEST_RESIDUALS and self.first_height:
            spread = SIGMA_PER_MEDIAN * median(map(abs, self.residuals))
            resolution = spread * self.first_height * self.base_gain(settings)
        return GainStatus(
            reference="heater" if settings.heater else "line",
            gain=gain.value,
            gain_error=gain.value * gain.relative_error,
            is_certain=gain.is_certain,
            unmeasured_s=now_s - (drift.time_s if drift else self.start_s or 0.0),
            is_overdue=self._is_overdue(now_s, settings),
            resolution=resolution,
            fired=heater.fired,
            found=heater.found,
            recent=tuple(heater.recent),
            unfired_s=now_s - heater.last_firing_s,
        )

    def _is_overdue(self, time_s: float, settings: AnalysisSettings) -> bool:
        first_wait_s = _FIRST_HEATER_WAIT_S if settings.heater else _FIRST_LINE_WAIT_S
        since_s = self.tracker.drift.time_s if self.tracker.drift else self.start_s
        return since_s is not None and time_s - since_s > (self.tracker.overdue_s or first_wait_s)

    def _release(self, result: FitResult, until: int, context: Context) -> FitResult:
        """Go through firings and pulses in order of time, and hold what follows `until`."""
        heater, lengths = self.heater, context.lengths
        if self.start_s is None:
            self.start_s = context.time_s(result.start)
        for step in heater.steps(result.stop, lengths):
            result = with_dead_time(result, step)
        waiting, ready = list(result.pulses), []
        for start, stop in heater.marker.firings:
            if start >= min(until + lengths.near, result.stop):
                break
            if start >= heater.judged_until:
                ready += self._pass(waiting, start - lengths.near, context)
                self._judge(start, min(stop, result.stop), waiting, result, context)
        ready += self._pass(waiting, until, context)
        result, held = FitResult(result.start, result.stop, [], result.dead).split(until)
        result.pulses, held.pulses = ready, waiting
        self.held = held if held.stop > held.start else None
        self.seen_until_s = max(self.seen_until_s, context.time_s(until))
        heater.marker.forget_before(until - lengths.recovery - 1)
        return result

    def _judge(
        self, start: int, stop: int, pulses: list[Pulse], result: FitResult, context: Context
    ) -> None:
        """Tag the pulse of one firing."""
        heater, lengths, rate_hz = self.heater, context.lengths, context.settings.rate_hz
        time_s = context.time_s(start)
        estimate = self.tracker.estimate(time_s)
        height = estimate.height if estimate else None
        least, most = heater.delay_range(lengths, rate_hz)
        if stop - start > lengths.longest_marker:
            pass
        elif own := heater.choose(start, pulses, height, lengths, rate_hz):
            own.flags += (HEATER,)
            heater.count(time_s, float(own.onset - start) / rate_hz)
            for other in pulses:  # It may be a piece of a pulse that a long firing has widened.
                if start <= other.onset < stop and not {HEATER, "disturbed"} & {*other.flags}:
                    other.flags += ("disturbed",)
        elif start + most > result.stop:
            return  # The samples have paused, and the pulse may still come.
        elif start >= result.start and not any(
            span.start <= start + most and span.stop > start + least for span in result.dead
        ):
            heater.count(time_s, None)
        heater.judged_until = start + 1

    def _pass(self, waiting: list[Pulse], until: float, context: Context) -> list[Pulse]:
        """Take the pulses before a position out of `waiting`, scale them and learn from them."""
        passed: list[Pulse] = []
        while waiting and waiting[0].onset < until:
            pulse = waiting.pop(0)
            while self.restarts and self.restarts[0] <= pulse.onset:
                del self.restarts[0]
                self.tracker.is_interrupted = True
            scaled, time_s = self._scaled(pulse, context), context.time_s(pulse.onset)
            next_onset = waiting[0].onset if waiting else math.inf
            apart = min(pulse.onset - self.last_onset, next_onset - pulse.onset)
            self.last_onset = float(pulse.onset)
            if time_s >= self.seen_until_s and pulse.height > 0:
                if context.settings.gain_line:
                    self._read_line(pulse, time_s, context.settings)
                elif HEATER in pulse.flags and apart > context.lengths.close:
                    is_first = self.tracker.drift is None
                    self._read_heater(pulse, time_s)
                    scaled = self._scaled(pulse, context) if is_first else scaled
            passed.append(scaled)
        return passed

    def _read_heater(self, pulse: Pulse, time_s: float) -> None:
        error = pulse.height_error / pulse.height * (_PILEUP_ERROR_FACTOR if pulse.pileup else 1)
        if not (_HARMLESS_FLAGS.issuperset(pulse.flags) and math.isfinite(error)):
            return
        if (expected := self.tracker.estimate(time_s)) and expected.is_certain:
            residual = float(pulse.height / expected.height - 1)
            self.residuals = [*self.residuals, residual][-_RESIDUALS_KEPT:]
        drift = self.tracker.drift
        self.tracker.add(Reading(time_s, math.log(pulse.height), float(error)))
        if not self.is_first_height_final:
            if self.tracker.drift is not drift:  # The tracker has started from this pulse.
                self.first_height = float(pulse.height)
            self.is_first_height_final = self.tracker.is_confirmed

    def _read_line(self, pulse: Pulse, time_s: float, settings: AnalysisSettings) -> None:
        if pulse.flags or not settings.gain_line:
            return
        expected = settings.gain_line / self.gain_at(time_s, settings).value
        if reading := self.line.add(time_s, pulse.height, expected, settings.gain_line_window):
            self.tracker.add(reading)

    def _scaled(self, pulse: Pulse, context: Context) -> ScaledPulse:
        settings = context.settings
        gain = self.gain_at(context.time_s(pulse.onset), settings)
        scaled = ScaledPulse(
            **{one.name: getattr(pulse, one.name) for one in fields(Pulse)},
            gain=gain.value,
            relative_gain_error=gain.relative_error,
            base_gain=self.base_gain(settings),
        )
        if not gain.is_certain:
            scaled.flags += (GAIN_UNCERTAIN,)
        if self.heater.marker.missing and HEATER not in pulse.flags:
            least, most = self.heater.delay_range(context.lengths, settings.rate_hz)
            if self.heater.marker.is_missing(pulse.onset - most, pulse.onset - max(least, 0)):
                scaled.flags += (NO_MARKER,)
        return scaled


def _joined(early: list[DeadSpan], late: list[DeadSpan]) -> list[DeadSpan]:
    if early and late and (early[-1].stop, early[-1].reason) == (late[0].start, late[0].reason):
        return [*early[:-1], DeadSpan(early[-1].start, late[0].stop, late[0].reason), *late[1:]]
    return early + late
