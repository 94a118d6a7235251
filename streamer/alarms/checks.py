"""The checks of one channel that run on sample time, set up from its settings."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from streamer.alarms.alarm import Finding
from streamer.alarms.band import Band, LiveClock, RateLimits
from streamer.alarms.clock_watch import ClockWatch
from streamer.alarms.gain_shift import GainWatch
from streamer.alarms.health import NOISE_ALARMS, Health
from streamer.alarms.height_histogram import heights_of
from streamer.alarms.rate_change import RateWatch
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import ResultChunk
from streamer.config.alarms import ChannelAlarms, RateConfig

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


class Checks:
    """One channel's checks, resumed from `state`.

    A band starts afresh if its energies or its configured reference have changed.
    """

    def __init__(self, config: ChannelAlarms, state: CheckState) -> None:
        self.state = state
        self.names = config.names
        rates: dict[str, RateConfig] = {"": config, **config.bands}
        false_alarm_s = config.false_alarm_days * _DAY_S * len(rates)
        earlier, state.bands = state.bands, {}
        for name, rate in rates.items():
            energy = config.bands[name].energy if name else None
            band = earlier.get(name)
            if band is None or (band.energy, band.given_hz) != (energy, rate.reference_hz):
                detector = RateWatch(false_alarm_s, rate.reference_hz)
                band = Band(name, energy, rate.reference_hz, detector)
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
        self, chunks: list[ResultChunk], processor: ChannelProcessor
    ) -> Iterator[tuple[Finding, float]]:
        """Run the checks on settled chunks. Yields each finding with its feed time."""
        state, reading_due = self.state, False
        for chunk in chunks:
            offsets_s = state.clock.advance(chunk)
            reading_due = state.health.advance(chunk.stop_s - chunk.start_s, chunk.live_s)
            news = [state.feed_clock.update(chunk, self._config.delay_s)]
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
