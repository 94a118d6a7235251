"""Holds the gain by a heater: tags the pulse of each firing, and follows its height."""

import math
from dataclasses import dataclass, field, replace
from statistics import median

from streamer.channel.gain.heater import Heater, HeaterLengths, with_dead_time
from streamer.channel.gain.stabiliser import Context, Gain, ScaledPulse, Stabiliser
from streamer.channel.gain.tracker import Reading
from streamer.channel.results import HEATER, NO_MARKER, GainStatus
from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.settings import AnalysisSettings

# These values are chosen by judgement.
_PILEUP_ERROR_FACTOR = 1.5
# A heater's pulses may all differ from the template, and still follow the gain.
_HARMLESS_FLAGS = {HEATER, "poor_fit", "crowded"}
_RESIDUALS_KEPT, _FEWEST_RESIDUALS = 100, 5


@dataclass
class HeaterStabiliser(Stabiliser):
    """It holds results back until it can tell which of their pulses the heater made."""

    heater: Heater = field(default_factory=Heater)
    residuals: list[float] = field(default_factory=list)
    """Of the last heater pulses: the height over the one predicted, less 1."""
    held: FitResult | None = None
    """The end of the fit's results, which waits until the firings near it can be judged."""
    last_onset: float = -math.inf

    @property
    def held_start(self) -> int | None:
        """See `Stabiliser`."""
        return self.held.start if self.held else None

    def restart_fit(self) -> None:
        """The results that follow are those of a new fit."""
        self.held, self.last_onset, self.heater.judged_until = None, -math.inf, 0

    def forget_positions(self) -> None:
        """See `Stabiliser`."""
        super().forget_positions()
        self.heater.marker.forget_before()

    def receive(self, position: int, gap: int, is_restart: bool, marker: Floats | None) -> None:
        """Take the marker of a block that comes `gap` samples after `position`."""
        super().receive(position, gap, is_restart, marker)
        if marker is not None:
            self.heater.marker.skip(position, gap)
            self.heater.marker.add(position + gap, marker)

    def gain_at(self, time_s: float, settings: AnalysisSettings) -> Gain:
        """See `Stabiliser`."""
        if not settings.heater_energy and not self.is_first_height_final:
            # The configured gain holds at the start, and there is no drift to undo yet.
            is_late = self._is_overdue(time_s, settings)
            return Gain(settings.gain, float(is_late), not is_late)
        return self._measured_gain(time_s, settings) or Gain(self.base_gain(settings), 1.0, False)

    def follow(self, result: FitResult, context: Context) -> FitResult:
        """Take the fit's next result, and return what is ready. That may span no samples."""
        if held := self.held:
            pulses, dead = held.pulses + result.pulses, _joined(held.dead, result.dead)
            result = FitResult(held.start, result.stop, pulses, dead)
        until = max(result.stop - _lengths(context).reach, result.start)
        return self._release(result, until, context)

    def flush(self, context: Context) -> FitResult | None:
        """Return what is held."""
        return self._release(self.held, self.held.stop, context) if self.held else None

    def previews(self, pulses: list[Pulse], context: Context) -> list[Pulse]:
        """With their gain. All that may be the heater's are flagged so."""
        for pulse in pulses:
            if self.heater.may_have_made(pulse.onset, _lengths(context), context.settings.rate_hz):
                pulse.flags += (HEATER,)
        return super().previews(pulses, context)

    def status(self, settings: AnalysisSettings) -> GainStatus:
        """With the heater's resolution, and how many of its pulses were found."""
        heater, resolution = self.heater, None
        if len(self.residuals) >= _FEWEST_RESIDUALS and self.first_height:
            spread = SIGMA_PER_MEDIAN * median(map(abs, self.residuals))
            resolution = spread * self.first_height * self.base_gain(settings)
        return replace(
            super().status(settings),
            resolution=resolution,
            fired=heater.fired,
            found=heater.found,
            recent=tuple(heater.recent),
            unfired_s=self.seen_until_s - heater.last_firing_s,
        )

    def _release(self, result: FitResult, until: int, context: Context) -> FitResult:
        """Go through firings and pulses in order of time, and hold what follows `until`."""
        heater, lengths = self.heater, _lengths(context)
        self._note_start(result.start, context)
        for step in heater.steps(result.stop, lengths):
            result = with_dead_time(result, step)
        waiting, ready = list(result.pulses), []
        for start, stop in heater.marker.firings:
            if start >= min(until + lengths.near, result.stop):
                break
            if start >= heater.judged_until:
                ready += self._take_before(waiting, start - lengths.near, context)
                self._tag_firing(start, min(stop, result.stop), waiting, result, context)
        ready += self._take_before(waiting, until, context)
        result, held = FitResult(result.start, result.stop, [], result.dead).split(until)
        result.pulses, held.pulses = ready, waiting
        self.held = held if held.stop > held.start else None
        self.seen_until_s = max(self.seen_until_s, context.time_s(until))
        heater.marker.forget_before(until - lengths.recovery - 1)
        return result

    def _tag_firing(
        self, start: int, stop: int, pulses: list[Pulse], result: FitResult, context: Context
    ) -> None:
        """Tag the pulse of one firing."""
        heater, lengths, rate_hz = self.heater, _lengths(context), context.settings.rate_hz
        time_s = context.time_s(start)
        estimate = self.tracker.estimate(time_s)
        height = estimate.height if estimate else None
        least, most = heater.delay_range(lengths, rate_hz)
        if stop - start > lengths.longest_marker:
            pass  # A long firing is a step, and has no pulse of its own.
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

    def _take_before(self, waiting: list[Pulse], until: float, context: Context) -> list[Pulse]:
        """Take the pulses before a position out of `waiting`, scale them and learn from them."""
        passed: list[Pulse] = []
        while waiting and waiting[0].onset < until:
            pulse = waiting.pop(0)
            self._note_restarts_before(pulse.onset)
            scaled, time_s = self._scaled(pulse, context), context.time_s(pulse.onset)
            next_onset = waiting[0].onset if waiting else math.inf
            apart = min(pulse.onset - self.last_onset, next_onset - pulse.onset)
            self.last_onset = float(pulse.onset)
            is_new = time_s >= self.seen_until_s and pulse.height > 0
            if is_new and HEATER in pulse.flags and apart > _lengths(context).close:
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

    def _scaled(self, pulse: Pulse, context: Context) -> ScaledPulse:
        scaled = super()._scaled(pulse, context)
        if self.heater.marker.missing and HEATER not in pulse.flags:
            least, most = self.heater.delay_range(_lengths(context), context.settings.rate_hz)
            if self.heater.marker.is_missing(pulse.onset - most, pulse.onset - max(least, 0)):
                scaled.flags += (NO_MARKER,)
        return scaled


def _joined(early: list[DeadSpan], late: list[DeadSpan]) -> list[DeadSpan]:
    if early and late and (early[-1].stop, early[-1].reason) == (late[0].start, late[0].reason):
        return [*early[:-1], DeadSpan(early[-1].start, late[0].stop, late[0].reason), *late[1:]]
    return early + late


def _lengths(context: Context) -> HeaterLengths:
    return HeaterLengths.of(context.shape, context.settings.rate_hz)
