"""The checks of one channel that run on sample time, set up from its settings."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from streamer.alarms.alarm import Finding
from streamer.alarms.band import Band, LiveClock, RateLimits
from streamer.alarms.health import Health, HealthLimits
from streamer.alarms.rate_change import RateWatch
from streamer.channel.engine import Engine
from streamer.channel.results import ResultChunk
from streamer.config.alarms import ChannelAlarms, RateConfig

_DAY_S = 86400.0
_LEARNED_LEVELS = ("noise_high", "baseline")


@dataclass
class CheckState:
    """All that the checks have learned."""

    clock: LiveClock = field(default_factory=LiveClock)
    bands: dict[str, Band] = field(default_factory=dict)
    health: Health = field(default_factory=Health)


class Checks:
    """Goes on from `state`. A band whose energies or reference were set anew starts afresh."""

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
        self._health_limits = HealthLimits(
            learn_s=config.learn_s,
            delay_s=config.delay_s,
            noise_factor=config.noise_factor,
            baseline_sigmas=config.baseline_sigmas,
            baseline_range=config.baseline_range,
            chi2=config.chi2,
            live_fraction=config.live_fraction,
        )

    def follow(self, chunks: list[ResultChunk], engine: Engine) -> Iterator[tuple[Finding, float]]:
        """What the chunks bring to light, each with its time on the feed's clock."""
        state, reading_due = self.state, False
        for stretch in chunks:
            offsets_s = state.clock.advance(stretch)
            reading_due = state.health.advance(stretch.stop_s - stretch.start_s, stretch.live_s)
            if stretch.live_s <= 0:
                continue
            for name, band in state.bands.items():
                news = band.update(stretch, offsets_s, state.clock, self._rate_limits[name])
                yield from ((finding, stretch.stop_timestamp) for finding in news)
        if reading_due:
            news = state.health.read(engine.status(), self._health_limits)
            yield from ((finding, chunks[-1].stop_timestamp) for finding in news)

    def holding(self) -> set[str]:
        """The alarms whose condition holds."""
        names = {name for name, gate in self.state.health.gates.items() if gate.level}
        return names.union(*(band.holding() for band in self.state.bands.values()))

    def can_accept(self, name: str) -> bool:
        """Whether an active alarm of this name compares with something that can be learned."""
        return name in _LEARNED_LEVELS or any(b.alarm == name for b in self.state.bands.values())

    def accept(self, name: str) -> None:
        """Take what raised the alarm as normal."""
        if name in _LEARNED_LEVELS:
            self.state.health.accept(name)
        for band in self.state.bands.values():
            if band.alarm == name:
                band.accept()
