"""The slow channels of the running monitor: their trend, their latest value and their limits."""

from dataclasses import dataclass, field

import numpy as np

from streamer.alarms.alarm import OK
from streamer.alarms.limit_watch import LimitWatch
from streamer.alarms.manager import AlarmManager
from streamer.channel.intervals import Intervals
from streamer.channel.slow import SlowClock, SlowRow, SlowTrend
from streamer.config import Config
from streamer.feed.subscriber import Moment
from streamer.fit.arrays import Floats
from streamer.fit.screening import MAX_MAGNITUDE
from streamer.fit.settings import EnergyScale
from streamer.monitor.reception import SLOW_STALE_S, Reception
from streamer.mqtt.messages import ValueMessage
from streamer.mqtt.topics import Delivery, Publication, channel_topic
from streamer.saved_state import SavedState
from streamer.store.rows import DESCRIPTION_KEY, ChannelDescription


@dataclass
class _SlowState:
    """All that outlasts a restart."""

    clock: SlowClock = field(default_factory=SlowClock)
    trend: SlowTrend = field(default_factory=SlowTrend)
    limits: LimitWatch = field(default_factory=LimitWatch)
    latest: tuple[float, float] | None = None
    """The time of the newest reading, and the reading as it was sent."""


@dataclass
class _SlowChannel:
    description: ChannelDescription
    reception: Reception
    state: _SlowState
    is_stale: bool = False
    published: ValueMessage | None = None
    publish_at_s: float = 0.0


class SlowChannels:
    """A channel is here from its first message on, or from the start if it had any before."""

    def __init__(self, config: Config, saved: SavedState, alarms: AlarmManager) -> None:
        self.names = frozenset(filter(config.feed.takes, config.slow_channels))
        """Of all that the settings call slow."""
        self.channels: dict[str, _SlowChannel] = {}
        self._config, self._saved, self._alarms = config, saved, alarms

    def resume(self, retired: set[str], now: Moment) -> None:
        """Bring back those of an earlier run."""
        for name in self._config.slow_channels:
            is_wanted = name in self.names and name not in retired and name not in self.channels
            if is_wanted and (state := self._saved.take(f"slow/{name}", _SlowState)):
                self._add(name, state, now)

    def receive(
        self, name: str, samples: Floats, time_s: float | None, arrival: Moment, excluded: Intervals
    ) -> list[SlowRow]:
        """Take a channel's part of a message, and return the new rows of its trend."""
        if (channel := self.channels.get(name)) is None:
            saved = self._saved.take(f"slow/{name}", _SlowState)
            channel = self._add(name, saved or _SlowState(), arrival)
        state, described = channel.state, channel.description
        start = arrival.unix_s if time_s is None else time_s
        times = state.clock.times(len(samples), start, described.rate_hz)
        usable = np.abs(samples) <= MAX_MAGNITUDE
        if channel.reception.hear(samples[usable], arrival, self._saved):
            state.latest = float(times[usable][-1]), float(samples[usable][-1])
            channel.is_stale = False
        rows, limits = state.trend.add(times, samples), self._config.alarms.of(name)
        for row in (row for row in rows if row.timestamp not in excluded):
            value, unit = row.mean * described.scale.gain, described.scale.unit
            if finding := state.limits.update(row.timestamp, value, unit, limits):
                self._alarms.table.report(name, finding, row.timestamp)
        self._saved.touch(f"slow/{name}", state)
        return rows

    def tick(self, now: Moment, read_until_s: float) -> list[Publication]:
        """Follow silences, and return the values that are news, each once in `refresh_s`."""
        publications = []
        for name, channel in self.channels.items():
            reception = channel.reception
            if not reception.is_silent(read_until_s):
                self._alarms.clear_stale_if_heard(name, reception.heard.monotonic_s, *now)
            elif not channel.is_stale:
                channel.is_stale, silent_s = True, reception.rhythm.limit_s
                self._alarms.note_silence(name, silent_s, reception.sends_nulls, now.monotonic_s)
            is_due = now.monotonic_s >= channel.publish_at_s
            if is_due and (value := _value(name, channel)) and value != channel.published:
                channel.published = value
                channel.publish_at_s = now.monotonic_s + self._config.mqtt.refresh_s
                topic = channel_topic(name, "value")
                publications.append(Publication(topic, value.model_dump_json(), Delivery.STATE))
        return publications

    def values(self) -> tuple[ValueMessage, ...]:
        """The latest of each channel that has had one."""
        return tuple(filter(None, map(_value, self.channels, self.channels.values())))

    def feed_time(self, name: str, unix_s: float) -> float | None:
        """What the feed's clock reads now, if the channel has had a reading."""
        channel = self.channels.get(name)
        if channel is None or channel.state.latest is None:
            return None
        return channel.state.latest[0] + max(unix_s - channel.reception.heard.unix_s, 0.0)

    def _add(self, name: str, state: _SlowState, now: Moment) -> _SlowChannel:
        own, stale_s = self._config.channels[name], max(self._config.feed.stale_s, SLOW_STALE_S)
        scale = EnergyScale(own.unit, own.gain)
        description = ChannelDescription("slow", own.label or "", scale, own.rate)
        self._saved.touch(DESCRIPTION_KEY + name, description)
        if self._config.alarms.of(name).limits is None:
            state.limits = LimitWatch()
        reception = Reception.resumed(name, stale_s, self._saved, now)
        channel = self.channels[name] = _SlowChannel(description, reception, state)
        self._alarms.add_slow_channel(name, bool(state.limits.hysteresis.level), *now)
        if not self._alarms.table.is_active(name, "out_of_range"):  # As after a retirement.
            state.limits.hysteresis.level = OK
        channel.is_stale = self._alarms.table.is_active(name, "stale")
        return channel


def _value(name: str, channel: _SlowChannel) -> ValueMessage | None:
    if channel.state.latest is None:
        return None
    (timestamp, reading), described = channel.state.latest, channel.description
    return ValueMessage(
        channel=name,
        timestamp=timestamp,
        value=reading * described.scale.gain,
        unit=described.scale.unit,
        label=described.label,
        state="stale" if channel.is_stale else "running",
    )
