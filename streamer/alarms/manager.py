"""Runs the checks of every channel and of the monitor, and applies their findings."""

import math
from collections.abc import Callable, Iterable, KeysView
from dataclasses import dataclass

from streamer.alarms.alarm import ALARM, OK, Alarm, AlarmEvent, Finding
from streamer.alarms.checks import Checks, CheckState
from streamer.alarms.monitor_health import MonitorHealth, ServiceHealth
from streamer.alarms.table import AlarmTable
from streamer.channel.intervals import Intervals, between
from streamer.channel.peak_records import Exposure
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import ResultChunk
from streamer.config import Config
from streamer.config.alarm_guidance import MONITOR, MONITOR_GUIDANCE, SLOW_GUIDANCE
from streamer.saved_state import SavedState

_ALWAYS_PUBLISHED = ("rate_high", "rate_low", "stale")
# A channel that goes stale again within `_RELAPSE_WITHIN` of recovering must then send for
# `_RELAPSE_HOLD_OFF` before its alarm clears. Both are in units of `feed.stale_s`, and are chosen
# by judgement so that a feed that keeps stalling raises one alarm and not many.
_RELAPSE_WITHIN = 10
_RELAPSE_HOLD_OFF = 2


@dataclass
class _Silence:
    since_s: float
    hold_off_s: float
    heard_again_s: float | None = None


class AlarmManager:
    """The alarms of all channels, and the monitor's own."""

    def __init__(self, config: Config, saved: SavedState) -> None:
        self.table = AlarmTable()
        self.checks: dict[str, Checks] = {}
        self._own = f"{MONITOR}-{config.mqtt.name}" if config.mqtt.name else MONITOR
        self._config = config.alarms
        self._stale_s = config.feed.stale_s
        self._saved = saved
        self._monitor_health: MonitorHealth | None = None
        self._feed_connected = True
        self._silent: dict[str, _Silence] = {}
        self._recovered_s: dict[str, float] = {}
        self._slow: dict[str, None] = {}
        self._unreported: dict[str, str] = {}
        """By channel, the message of a silence that has not raised its alarm yet."""

    @property
    def channels(self) -> list[str]:
        """The names of all that can have alarms: the monitor itself and each channel."""
        return list(dict.fromkeys([self._own, *self.checks, *self._slow]))

    def names(self, channel: str) -> list[str]:
        """All alarms that a channel can have."""
        own = list(MONITOR_GUIDANCE) if channel == self._own else []
        own += SLOW_GUIDANCE if channel in self._slow else ()
        return own + (self.checks[channel].names if channel in self.checks else [])

    def is_own(self, alarm: Alarm) -> bool:
        """Whether the alarm is about the monitor as a whole."""
        return alarm.name in MONITOR_GUIDANCE

    def start(self, unix_s: float) -> MonitorHealth:
        """Publish the monitor's own alarms, if that has not been done."""
        if self._monitor_health is None:
            self._restore(self._own, list(MONITOR_GUIDANCE))
            own = [self.table.ensure(self._own, name, unix_s) for name in MONITOR_GUIDANCE]
            self._monitor_health = MonitorHealth(
                self._config, {alarm.name: alarm.condition for alarm in own}
            )
        return self._monitor_health

    def add_channel(self, processor: ChannelProcessor, unix_s: float, now_s: float) -> None:
        """Watch a fitted channel, going on from what an earlier run saved."""
        state = self._saved.take(f"checks/{processor.name}", CheckState) or CheckState()
        checks = self._set_up_checks(processor, state)
        self._resume(processor.name, checks.active_names(), _ALWAYS_PUBLISHED, unix_s, now_s)

    def add_slow_channel(
        self, channel: str, is_out_of_range: bool, unix_s: float, now_s: float
    ) -> None:
        """The same for a slow channel, whose findings go to `table`."""
        self._slow[channel] = None
        active = {"out_of_range"} if is_out_of_range else set()
        self._resume(channel, active, SLOW_GUIDANCE, unix_s, now_s)

    def follow_calibration(self, processor: ChannelProcessor, unix_s: float) -> None:
        """Take note that a channel's gain was set anew, which moves peaks among its bands."""
        name = processor.name
        before = self.checks[name].active_names()
        for ended in (
            before - self._set_up_checks(processor, self.checks[name].state).active_names()
        ):
            self.table.report(name, Finding(ended, OK, "The settings changed"), unix_s)

    def follow_exclusion(
        self, processor: ChannelProcessor, seen: Exposure, before: Intervals, excluded: Intervals
    ) -> None:
        """Take note that other time is now excluded. `seen` is the channel's recent past."""
        if (until := processor.settled_timestamp) is None:
            return
        checks, past = self.checks[processor.name], between(-math.inf, until)
        self._saved.touch(f"checks/{processor.name}", checks.state)
        for finding in checks.revise(seen, processor.scale, before & past, excluded & past):
            self.table.report(processor.name, finding, until)

    def remove_channel(self, channel: str, unix_s: float, by: str) -> list[str]:
        """End a channel's alarms and forget what its checks have learned. Returns their names."""
        if not self.names(channel):  # It was not brought back at the start.
            self._restore(channel, self._saved.take(f"names/{channel}", list[str]) or [])
        table = self.table
        alarms = [one for one in table.alarms.values() if one.channel == channel]
        alarms = [one for one in alarms if not self.is_own(one)]
        for alarm in alarms:
            table.report(channel, Finding(alarm.name, OK, "The channel was retired"), unix_s)
            if alarm.shelved_until is not None:
                table.unshelve(alarm, unix_s, by)
            if alarm.latched:
                table.acknowledge(alarm, unix_s, by)
            del table.alarms[channel, alarm.name]
        for by_channel in (
            self.checks,
            self._slow,
            self._silent,
            self._recovered_s,
            self._unreported,
        ):
            by_channel.pop(channel, None)
        # Drop the saved state, so that the channel starts afresh if it comes back.
        self._saved.take(f"checks/{channel}", CheckState)
        self._saved.touch(f"checks/{channel}", CheckState())
        if not table.is_active(self._own, "feed_stale"):
            self._report_if_feed_is_stale("No samples", unix_s)
        return [alarm.name for alarm in alarms]

    def check(
        self, processor: ChannelProcessor, chunks: list[ResultChunk], excluded: Intervals
    ) -> None:
        """Run the checks on what a channel has settled."""
        checks = self.checks[processor.name]
        self._saved.touch(f"checks/{processor.name}", checks.state)
        for finding, timestamp in checks.follow(chunks, processor, excluded):
            self.table.report(processor.name, finding, timestamp)

    def note_silence(self, channel: str, silent_s: float, sends_nulls: bool, now_s: float) -> None:
        """Have `report_silences` raise the channel's stale alarm."""
        recovered_s = self._recovered_s.get(channel)
        silence = self._silent.get(channel)
        relapse = (silence is not None and silence.heard_again_s is not None) or (
            recovered_s is not None and now_s - recovered_s < _RELAPSE_WITHIN * self._stale_s
        )
        hold_off_s = _RELAPSE_HOLD_OFF * self._stale_s if relapse else 0.0
        self._silent[channel] = _Silence(now_s, hold_off_s)
        message = f"No samples {'with a value ' * sends_nulls}for {round(silent_s, 1):g} s"
        self._unreported[channel] = message

    def report_silences(self, is_excluded: Callable[[str], bool], unix_s: float) -> None:
        """Raise each stale alarm that no exclusion holds, and the feed's if no cell is left."""
        for channel in [name for name in self._unreported if not is_excluded(name)]:
            message = self._unreported.pop(channel)
            self.table.report(channel, Finding("stale", ALARM, message), unix_s)
            self._report_if_feed_is_stale(message, unix_s)

    def clear_stale_if_heard(
        self, channel: str, heard_s: float, unix_s: float, now_s: float
    ) -> None:
        """Clear the stale alarm of a channel that has been heard again for long enough."""
        silence = self._silent.get(channel)
        if silence is None or heard_s <= silence.since_s:
            return
        self._unreported.pop(channel, None)
        if silence.heard_again_s is None:
            silence.heard_again_s = heard_s
        if heard_s - silence.heard_again_s >= silence.hold_off_s:
            del self._silent[channel]
            self._recovered_s[channel] = now_s
            self.table.report(channel, Finding("stale", OK, "Samples arrive again"), unix_s)

    def tick(self, unix_s: float) -> None:
        """End shelvings that are over, and clear the feed's alarm once any channel is alive."""
        self.table.expire(unix_s)
        if self.table.is_active(self._own, "feed_stale") and self._watched - self._silent.keys():
            self.table.report(self._own, Finding("feed_stale", OK, "Samples arrive again"), unix_s)

    def note_health(self, health: ServiceHealth, unix_s: float, now_s: float) -> None:
        """Run the monitor's own checks."""
        self._feed_connected = health.feed_connected
        for finding in self.start(unix_s).follow(health, now_s):
            self.table.report(self._own, finding, unix_s)

    def note_lost_store(self, news: str, unix_s: float) -> None:
        """Raise `store_error` anew if it is active, as when a full disk's folder is deleted."""
        if self.table.is_active(self._own, "store_error"):
            finding = Finding("store_error", ALARM, f"The store fails: {news}", worse=True)
            self.table.report(self._own, finding, unix_s)

    def can_accept(self, alarm: Alarm) -> bool:
        """Whether the alarm's cause can be declared normal."""
        checks = self.checks.get(alarm.channel)
        return alarm.active and checks is not None and checks.can_accept(alarm.name)

    def accept(self, alarm: Alarm, unix_s: float, by: str) -> None:
        """Declare the alarm's cause normal, so that its reference is learned anew."""
        checks = self.checks[alarm.channel]
        checks.accept(alarm.name)
        self._saved.touch(f"checks/{alarm.channel}", checks.state)
        self.table.accept(alarm, unix_s, by)

    def take_changes(self) -> tuple[list[Alarm], list[AlarmEvent]]:
        """Each version of an alarm, and each entry of the history, made since the last call."""
        versions, self.table.versions = self.table.versions, []
        events, self.table.events = self.table.events, []
        for alarm in versions:
            self._saved.touch(f"alarm/{alarm.channel}/{alarm.name}", alarm)
        return versions, events

    @property
    def _watched(self) -> KeysView[str]:
        """The channels whose silence means that the feed is stale. Slow ones only if alone."""
        return (self.checks or self._slow).keys()

    def _report_if_feed_is_stale(self, silence: str, unix_s: float) -> None:
        watched, silent = self._watched, self._silent
        if not watched or len(silent) < len(watched) or self._unreported.keys() >= watched:
            return
        if all(name in silent and silent[name].heard_again_s is None for name in watched):
            cause = "connected" if self._feed_connected else "not connected"
            where = "cell" if self.checks and self._slow else "channel"
            message = f"{silence} in any {where}, and the feed is {cause}"
            self.table.report(self._own, Finding("feed_stale", ALARM, message), unix_s)

    def _set_up_checks(self, processor: ChannelProcessor, state: CheckState) -> Checks:
        name, until = processor.name, processor.settled_timestamp or -math.inf
        checks = self.checks[name] = Checks(self._config.of(name), state, processor.settings, until)
        self._saved.touch(f"checks/{name}", state)
        return checks

    def _resume(
        self, channel: str, active: set[str], published: Iterable[str], unix_s: float, now_s: float
    ) -> None:
        """Bring a channel's alarms back, and end those that its checks no longer report."""
        self.start(unix_s)
        names = [name for name in self.names(channel) if name not in MONITOR_GUIDANCE]
        earlier = self._saved.take(f"names/{channel}", list[str]) or []
        self._saved.touch(f"names/{channel}", names)
        for alarm in self._restore(channel, list(dict.fromkeys(earlier + names))):
            if alarm.name == "stale" and alarm.active:
                self._silent[channel] = _Silence(now_s, 0.0)
            elif alarm.name not in active:
                self.table.report(channel, Finding(alarm.name, OK, "The settings changed"), unix_s)
            if alarm.name not in names and alarm.latched:
                self.table.acknowledge(alarm, unix_s, "a change of settings")
        for name in published:
            self.table.ensure(channel, name, unix_s)

    def _restore(self, channel: str, names: list[str]) -> list[Alarm]:
        found = (self._saved.take(f"alarm/{channel}/{name}", Alarm) for name in names)
        alarms = [alarm for alarm in found if alarm]
        self.table.adopt(alarms)
        return alarms
