"""Joins the checks to the board, and the board to MQTT, the store and the notices."""

from collections import deque
from dataclasses import dataclass

from streamer.alarms.alarm import ALARM, OK, Alarm, AlarmEvent, Finding
from streamer.alarms.board import Board
from streamer.alarms.checks import Checks, CheckState
from streamer.alarms.digest import Digest
from streamer.alarms.monitor_health import ServiceHealth, Vitals
from streamer.channel.results import ResultChunk
from streamer.config import Config
from streamer.config.alarm_guidance import MONITOR, MONITOR_GUIDANCE, usual_guidance
from streamer.monitor.cell import Cell
from streamer.mqtt.messages import AlarmMessage
from streamer.mqtt.topics import Delivery, Publication, topic_level
from streamer.saved_state import Saved

_ALWAYS_PUBLISHED = ("rate_high", "rate_low", "stale")
_MOST_UNREAD_EVENTS = 100_000
# In stale times. A channel that falls silent again so soon must prove itself before it clears.
_RELAPSE = 10
_PROBATION = 2


@dataclass
class _Silence:
    since_s: float
    probation_s: float
    heard_again_s: float | None = None


class Alarms:
    """The alarms of all channels, and the monitor's own."""

    def __init__(self, config: Config, saved: Saved) -> None:
        self.board = Board()
        self.checks: dict[str, Checks] = {}
        self.digest = Digest(self.guidance)
        self.events: deque[AlarmEvent] = deque(maxlen=_MOST_UNREAD_EVENTS)
        self._not_ok: dict[tuple[str, str], AlarmMessage] = {}
        self._shown: tuple[AlarmMessage, ...] | None = ()
        self._own = f"{MONITOR}-{config.mqtt.name}" if config.mqtt.name else MONITOR
        self._config = config.alarms
        self._stale_s = config.feed.stale_s
        self._saved = saved
        self._vitals: Vitals | None = None
        self._feed_connected = True
        self._silent: dict[str, _Silence] = {}
        self._recovered_s: dict[str, float] = {}

    @property
    def channels(self) -> list[str]:
        """All that can have alarms."""
        return list(dict.fromkeys([self._own, *self.checks]))

    def names(self, channel: str) -> list[str]:
        """All alarms that a channel can have."""
        own = list(MONITOR_GUIDANCE) if channel == self._own else []
        return own + (self.checks[channel].names if channel in self.checks else [])

    def is_own(self, alarm: Alarm) -> bool:
        """Whether it is about the monitor as a whole."""
        return alarm.name in MONITOR_GUIDANCE

    def guidance(self, name: str) -> str:
        """What to do about an alarm."""
        return self._config.guidance.get(name) or usual_guidance(name)

    def start(self, unix_s: float) -> Vitals:
        """Publish the monitor's own alarms, if that has not been done."""
        if self._vitals is None:
            self._restore(self._own, list(MONITOR_GUIDANCE))
            own = [self.board.ensure(self._own, name, unix_s) for name in MONITOR_GUIDANCE]
            self._vitals = Vitals(self._config, {alarm.name: alarm.condition for alarm in own})
        return self._vitals

    def adopt(self, channel: str, unix_s: float, now_s: float) -> None:
        """Watch a channel, going on from what an earlier run saved."""
        self.start(unix_s)
        state = self._saved.take(f"checks/{channel}", CheckState) or CheckState()
        checks = self.checks[channel] = Checks(self._config.of(channel), state)
        earlier = self._saved.take(f"names/{channel}", list[str]) or []
        self._saved.touch(f"names/{channel}", checks.names)
        holding = checks.holding()
        for alarm in self._restore(channel, list(dict.fromkeys(earlier + checks.names))):
            if alarm.name == "stale" and alarm.active:
                self._silent[channel] = _Silence(now_s, 0.0)
            elif alarm.name not in holding:
                self.board.report(channel, Finding(alarm.name, OK, "The settings changed"), unix_s)
            if alarm.name not in checks.names and alarm.latched:
                self.board.acknowledge(alarm, unix_s, "a change of settings")
        for name in _ALWAYS_PUBLISHED:
            self.board.ensure(channel, name, unix_s)

    def settle(self, cell: Cell, chunks: list[ResultChunk]) -> None:
        """Run the checks on what a channel has settled."""
        checks = self.checks[cell.name]
        self._saved.touch(f"checks/{cell.name}", checks.state)
        for finding, timestamp in checks.follow(chunks, cell.channel.engine):
            self.board.report(cell.name, finding, timestamp)

    def fall_silent(self, channel: str, unix_s: float, now_s: float) -> None:
        """A channel has gone stale."""
        recovered_s = self._recovered_s.get(channel)
        silence = self._silent.get(channel)
        relapse = (silence is not None and silence.heard_again_s is not None) or (
            recovered_s is not None and now_s - recovered_s < _RELAPSE * self._stale_s
        )
        self._silent[channel] = _Silence(now_s, _PROBATION * self._stale_s if relapse else 0.0)
        message = f"No samples for {self._stale_s:g} s"
        self.board.report(channel, Finding("stale", ALARM, message), unix_s)
        on_probation = (each.heard_again_s is not None for each in self._silent.values())
        if len(self._silent) == len(self.checks) and not any(on_probation):
            cause = "connected" if self._feed_connected else "not connected"
            message = f"{message} in any channel, and the feed is {cause}"
            self.board.report(self._own, Finding("feed_stale", ALARM, message), unix_s)

    def look_for_life(self, cell: Cell, unix_s: float, now_s: float) -> None:
        """Clear the stale alarm of a channel that has been heard again for long enough."""
        silence = self._silent.get(cell.name)
        if silence is None or cell.heard_s <= silence.since_s:
            return
        if silence.heard_again_s is None:
            silence.heard_again_s = cell.heard_s
        if cell.heard_s - silence.heard_again_s >= silence.probation_s:
            del self._silent[cell.name]
            self._recovered_s[cell.name] = now_s
            self.board.report(cell.name, Finding("stale", OK, "Samples arrive again"), unix_s)

    def look_at_feed(self, unix_s: float) -> None:
        """Clear the feed's alarm once any channel is alive."""
        if len(self._silent) < len(self.checks):
            self.board.report(self._own, Finding("feed_stale", OK, "Samples arrive again"), unix_s)

    def note_health(self, health: ServiceHealth, unix_s: float, now_s: float) -> None:
        """Run the monitor's own checks."""
        self._feed_connected = health.feed_connected
        for finding in self.start(unix_s).follow(health, now_s):
            self.board.report(self._own, finding, unix_s)

    def can_accept(self, alarm: Alarm) -> bool:
        """Whether its cause can be declared normal."""
        checks = self.checks.get(alarm.channel)
        return alarm.active and checks is not None and checks.can_accept(alarm.name)

    def accept(self, alarm: Alarm, unix_s: float, by: str) -> None:
        """Declare its cause normal."""
        checks = self.checks[alarm.channel]
        checks.accept(alarm.name)
        self._saved.touch(f"checks/{alarm.channel}", checks.state)
        self.board.accept(alarm, unix_s, by)

    def message(self, alarm: Alarm) -> AlarmMessage:
        """An alarm as it is published."""
        return AlarmMessage(
            id=alarm.id,
            name=alarm.name,
            channel=alarm.channel,
            timestamp=alarm.timestamp,
            active=alarm.active,
            level=alarm.level,
            acknowledged=alarm.acknowledged,
            state=alarm.state,
            message=alarm.message,
            guidance=self.guidance(alarm.name),
            raised_at=alarm.raised_at,
            shelved_until=alarm.shelved_until,
            **(vars(alarm.step) if alarm.step else {}),
        )

    def not_ok(self) -> tuple[AlarmMessage, ...]:
        """The alarms that are active, latched or shelved, the most urgent first."""
        if self._shown is None:
            self._shown = tuple(sorted(self._not_ok.values(), key=_urgency))
        return self._shown

    def changes(self) -> list[Publication]:
        """Empty the board's notes into the history, the digest and the saved state."""
        events, self.board.events = self.board.events, []
        versions, self.board.versions = self.board.versions, []
        self.events += events
        for event in events:
            if event.notify:
                self.digest.add(event)
        return [self._publish(alarm) for alarm in versions]

    def _publish(self, alarm: Alarm) -> Publication:
        key, message = (alarm.channel, alarm.name), self.message(alarm)
        self._saved.touch(f"alarm/{alarm.channel}/{alarm.name}", alarm)
        self._not_ok.pop(key, None)
        self._shown = None
        if alarm.state != "ok":
            self._not_ok[key] = message
        # No channel's level has a bare "@", so the monitor's own topics are its alone.
        level = self._own if self.is_own(alarm) else topic_level(alarm.channel)
        return Publication(f"{level}/alarm/{alarm.name}", message.model_dump_json(), Delivery.ALARM)

    def _restore(self, channel: str, names: list[str]) -> list[Alarm]:
        found = (self._saved.take(f"alarm/{channel}/{name}", Alarm) for name in names)
        alarms = [alarm for alarm in found if alarm]
        self.board.adopt(alarms)
        return alarms


def _urgency(alarm: AlarmMessage) -> tuple[bool, int, bool]:
    return (
        alarm.state not in ("active", "latched"),
        -alarm.level,
        alarm.name not in MONITOR_GUIDANCE,
    )
