"""Alarms, and the answers to commands about them, as MQTT messages."""

from streamer.alarms.alarm import Alarm
from streamer.config.alarm_guidance import MONITOR_GUIDANCE
from streamer.config.alarms import AlarmsConfig
from streamer.monitor.commands import CommandResult
from streamer.mqtt.messages import AlarmMessage, Reply
from streamer.mqtt.topics import Delivery, Publication, topic_level

_STATES_BY_URGENCY = ("active", "acknowledged", "latched", "shelved")


class AlarmMessages:
    """Makes the messages, and keeps those of the alarms that are not ok for the displays."""

    def __init__(self, config: AlarmsConfig) -> None:
        self._config = config
        self._not_ok: dict[tuple[str, str], AlarmMessage] = {}
        self._sorted: tuple[AlarmMessage, ...] | None = ()

    def publication(self, alarm: Alarm) -> Publication:
        """Take note of an alarm that has changed, and return its message."""
        key, message = (alarm.channel, alarm.name), self._message(alarm)
        self._not_ok.pop(key, None)
        self._sorted = None
        if alarm.state != "ok":
            self._not_ok[key] = message
        # No channel's level has a bare "@", so the monitor's own topics are its alone.
        level = alarm.channel if alarm.name in MONITOR_GUIDANCE else topic_level(alarm.channel)
        return Publication(f"{level}/alarm/{alarm.name}", message.model_dump_json(), Delivery.ALARM)

    def not_ok(self) -> tuple[AlarmMessage, ...]:
        """The alarms that are active, latched or shelved, the most urgent first."""
        if self._sorted is None:
            self._sorted = tuple(sorted(self._not_ok.values(), key=_urgency))
        return self._sorted

    def reply(self, result: CommandResult, unix_s: float) -> Reply:
        """The answer to a command."""
        fields = result._asdict() | {"alarms": list(map(self._message, result.alarms))}
        return Reply(timestamp=unix_s, **fields)

    def _message(self, alarm: Alarm) -> AlarmMessage:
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
            guidance=self._config.guidance_for(alarm.name),
            raised_at=alarm.raised_at,
            shelved_until=alarm.shelved_until,
            worst=alarm.worst.message if alarm.worst else alarm.message,
            began_at=alarm.raised_at if alarm.began_at is None else alarm.began_at,
            ended_at=alarm.ended_at,
            **(vars(alarm.step) if alarm.step else {}),
        )


def _urgency(alarm: AlarmMessage) -> tuple[int, int, bool, float]:
    """What is wrong now comes before what has ended, and of that the latest comes first."""
    standing = _STATES_BY_URGENCY.index(alarm.state)
    return standing, -alarm.level, alarm.name not in MONITOR_GUIDANCE, -(alarm.ended_at or 0.0)
