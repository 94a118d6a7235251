"""The checks of one channel that run on sample time, set up from its settings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from streamer.alarms.alarm import OK, Finding
from streamer.alarms.band import Band, RateLimits
from streamer.alarms.clock_watch import ClockWatch
from streamer.alarms.gain_shift import GainWatch
from streamer.alarms.health import NOISE_ALARMS, Health
from streamer.alarms.height_histogram import heights_of
from streamer.alarms.live_clock import LiveClock
from streamer.alarms.rate_change import RateWatch
from streamer.channel.intervals import Intervals
from streamer.channel.marks import without_excluded
from streamer.channel.peak_records import Exposure
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import ResultChunk
from streamer.config.alarms import ChannelAlarms, RateConfig
from streamer.fit.settings import AnalysisSettings, EnergyScale

_DAY_S = 86400.0
_LEARNED_LEVELS = (*NOISE_ALARMS, "baseline")


@dataclass
class CheckState:
    """All that the checks have learned. It is saved with each commit."""

    clock: LiveClock = field(default_factory=LiveClock)
    bands: dict[str, Band] = field(default_factory=dict)
    health: Health = field(default_factory=Health)
    gain: GainWatch = field(default_factory=GainWatch)
    feed_clock: ClockWatch = field(default_factory=ClockWatch)
    finding_settings: str | None = None
    """The settings that decide which pulses are found, as text."""
    energy_settings: str | None = None
    """The settings that decide their energies, as text."""
    calibrated_since: float = -math.inf
    """The start of the calibration under which the levels were learned."""


class Checks:
    """One channel's checks, resumed from `state`.

    A band starts afresh if its energies or its configured reference have changed. It also does if
    the analysis now finds other pulses, so that a new threshold does not pass for a new rate.
    """

    def __init__(
        self, config: ChannelAlarms, state: CheckState, settings: AnalysisSettings, until: float
    ) -> None:
        """The channel's results reach `until` this time on the feed's clock."""
        self.state = state
        finding, scaling = _finding_settings(settings), _energy_settings(settings)
        finds_others = state.finding_settings not in (None, finding)
        has_other_energies = state.energy_settings not in (None, scaling)
        state.finding_settings, state.energy_settings = finding, scaling
        if finds_others:
            state.gain = GainWatch()
            for name in NOISE_ALARMS:  # Pulses that are not fitted count as noise.
                state.health.accept(name)
        self.names = config.names
        rates: dict[str, RateConfig] = {"": config, **config.bands}
        false_alarm_s = config.false_alarm_days * _DAY_S * len(rates)
        earlier, state.bands = state.bands, {}
        for name, rate in rates.items():
            energy = config.bands[name].energy if name else None
            band = earlier.get(name)
            is_new = band is None or (band.energy, band.given_hz) != (energy, rate.reference_hz)
            if band is None or is_new or finds_others or (energy and has_other_energies):
                # A reference that was given for the old threshold does not hold for the new one.
                known_hz = None if finds_others and not is_new else rate.reference_hz
                band = Band(name, energy, rate.reference_hz, RateWatch(false_alarm_s, known_hz))
                band.unusual = [(-math.inf, until)]
            band.detector.false_alarm_s = false_alarm_s
            state.bands[name] = band
        self._rate_limits = {
            name: RateLimits(rate.min_hz, rate.max_hz, config.limit_span_s, config.delay_s)
            for name, rate in rates.items()
        }
        self._config = config

    @property
    def total_rate(self) -> RateWatch:
        """The detector for peaks of all energies, whose band has no name."""
        return self.state.bands[""].detector

    def follow(
        self, chunks: list[ResultChunk], processor: ChannelProcessor, excluded: Intervals
    ) -> Iterator[tuple[Finding, float]]:
        """Run the checks on settled chunks. Yields each finding with its feed time."""
        state, reading_due = self.state, False
        for whole in chunks:
            chunk = without_excluded(whole, excluded)
            offsets_s = state.clock.advance(chunk)
            news = self._follow_calibration(processor.scale, chunk.stop_timestamp)
            # The levels are those of a whole window, so they need that long to recover.
            if excluded.overlap(chunk.start_timestamp - processor.window_s, chunk.stop_timestamp):
                reading_due, state.health.elapsed_s, state.health.live_s = False, 0.0, 0.0
            else:
                reading_due = state.health.advance(chunk.stop_s - chunk.start_s, chunk.live_s)
            if chunk.start_timestamp not in excluded:
                news.append(state.feed_clock.update(chunk, self._config.delay_s))
            if chunk.live_s > 0:
                for name, band in state.bands.items():
                    news += band.update(chunk, offsets_s, state.clock, self._rate_limits[name])
                heights = heights_of(chunk.peaks, processor.settings, processor.base_gain)
                news.append(state.gain.update(heights, chunk.live_s, self._config))
            yield from ((finding, chunk.stop_timestamp) for finding in news if finding)
        if reading_due:
            state.health.note_sample_rate(processor.settings.rate_hz)
            findings = state.health.read(processor.status(), self._config)
            yield from ((finding, chunks[-1].stop_timestamp) for finding in findings)

    def revise(
        self, seen: Exposure, scale: EnergyScale, before: Intervals, excluded: Intervals
    ) -> Iterator[Finding]:
        """Correct the rate alarms after a mark has changed which past time is excluded."""
        for band in self.state.bands.values():
            # Time that is no longer excluded was never tested, so it cannot pass for usual.
            band.note_unusual(before - excluded)
            if excluded - before:
                yield from band.recount(seen.outside(excluded), scale, self.state.clock)

    def _follow_calibration(self, scale: EnergyScale, timestamp: float) -> list[Finding | None]:
        """Learn the levels anew when a later calibration begins, since the range was switched."""
        _, since, _ = scale.piece_at(timestamp)
        if since == self.state.calibrated_since:
            return []
        self.state.calibrated_since, names = since, (*_LEARNED_LEVELS, "gain_shift")
        for name in names:
            self.accept(name)
        return [Finding(name, OK, "A new calibration has begun") for name in names]

    def active_names(self) -> set[str]:
        """The names of the alarms whose condition holds."""
        names = {
            name for name, hysteresis in self.state.health.hystereses.items() if hysteresis.level
        }
        others = {"gain_shift": self.state.gain.shift != 0, "clock": self.state.feed_clock.active}
        names.update(name for name, is_active in others.items() if is_active)
        return names.union(*(band.active_names() for band in self.state.bands.values()))

    def can_accept(self, name: str) -> bool:
        """Whether an active alarm of this name compares with something that can be learned."""
        rates = (band.alarm for band in self.state.bands.values())
        return name in (*_LEARNED_LEVELS, "gain_shift", *rates)

    def accept(self, name: str) -> None:
        """Take what raised the alarm as normal."""
        if name in _LEARNED_LEVELS:
            self.state.health.accept(name)
        elif name == "gain_shift":
            self.state.gain = GainWatch()
        for band in self.state.bands.values():
            if band.alarm == name:
                band.accept()


def _finding_settings(settings: AnalysisSettings) -> str:
    shape = settings.shape and (round(settings.shape.rise_s, 9), round(settings.shape.decay_s, 9))
    cut = settings.snr_cut if settings.method == "wavelet" else settings.threshold
    return f"{settings.method} {cut} {shape} {settings.polarity} {settings.heater}"


def _energy_settings(settings: AnalysisSettings) -> str:
    return f"{settings.gain} {settings.later_gains} {settings.heater_energy} {settings.gain_line}"
