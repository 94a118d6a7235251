"""The monitor's own health, on the wall clock."""

from dataclasses import dataclass

from streamer.alarms.alarm import ALARM, OK, Finding
from streamer.alarms.hysteresis import Hysteresis
from streamer.config.alarms import AlarmsConfig

# These values are chosen by judgement. None is measured.
_DELAY_S = 30.0  # Wall seconds for which a backlog, or any recovery, must last.
_LONGEST_STEP_S = 5.0  # The most seconds that one reading counts for, as after a suspend.
_ALARM_OVER_WARNING = 5.0  # The excess at which a warning becomes an alarm, in warning limits.
_MEGABYTE = 1e6
# Long enough for a broker to restart. The publisher needs up to 10 s to notice a broker that
# hangs, and the alarm is due within 30 s.
_BROKER_DELAY_S = 15.0


@dataclass(frozen=True)
class ServiceHealth:
    """What only the running service can know."""

    backlog_s: float = 0.0
    """How long the oldest message that is not yet analysed has waited."""
    free_disk_bytes: int | None = None
    store_error: str | None = None
    feed_connected: bool = True
    broker_problem: str | None = None
    """Why delivery to the broker is not proven just now."""
    dropped_messages: int = 0
    """Lost to a full backlog since the start."""


class MonitorHealth:
    """Checks backlog, disk, store and broker. A failing disk or lost data is raised at once."""

    def __init__(self, config: AlarmsConfig, levels: dict[str, int]) -> None:
        self._config = config
        self._hystereses = {name: Hysteresis(level) for name, level in levels.items()}
        self._last_s: float | None = None
        self._dropped = 0
        self._broker_cause: str | None = None
        self._broker_cause_s = 0.0

    def follow(self, health: ServiceHealth, now_s: float) -> list[Finding]:
        """Take a reading, and return a finding for each alarm whose level or cause changes."""
        elapsed_s = 0.0 if self._last_s is None else min(now_s - self._last_s, _LONGEST_STEP_S)
        dropping = health.dropped_messages > self._dropped
        self._last_s, self._dropped = now_s, health.dropped_messages
        findings = []
        for finding, raise_after_s in (
            (self._backlog(health, dropping), 0.0 if dropping else _DELAY_S),
            (self._disk(health), 0.0),
            (_store(health), 0.0),
            (_broker(health), _BROKER_DELAY_S),
        ):
            hysteresis = self._hysteresis(finding.name)
            delay_s = raise_after_s if finding.level > hysteresis.level else _DELAY_S
            if finding.message and (news := hysteresis.report(finding, elapsed_s, delay_s)):
                findings.append(news)
        if self._is_new_broker_cause(health.broker_problem, now_s):
            findings += [] if _broker(health) in findings else [_broker(health)]
        return findings

    def _is_new_broker_cause(self, cause: str | None, now_s: float) -> bool:
        """Whether the active alarm's message is out of date, at most once in a delay."""
        if not self._hysteresis("broker_lost").level:
            self._broker_cause = None
            return False
        is_recent = self._broker_cause and now_s - self._broker_cause_s < _BROKER_DELAY_S
        if cause in (None, self._broker_cause) or is_recent:
            return False
        self._broker_cause, self._broker_cause_s = cause, now_s
        return True

    def _hysteresis(self, name: str) -> Hysteresis:
        return self._hystereses.setdefault(name, Hysteresis())

    def _backlog(self, health: ServiceHealth, dropping: bool) -> Finding:
        if dropping:
            return Finding("backlog", ALARM, "The backlog is full, and messages are being dropped")
        excess = health.backlog_s / self._config.backlog_s
        level = self._hysteresis("backlog").grade(excess, _ALARM_OVER_WARNING)
        message = f"The analysis is {health.backlog_s:.0f} s behind"
        return Finding("backlog", level, message, severity=excess)

    def _disk(self, health: ServiceHealth) -> Finding:
        hysteresis = self._hysteresis("disk_low")
        if health.free_disk_bytes is None:
            return Finding("disk_low", hysteresis.level, "")
        free_mb = max(health.free_disk_bytes, 1) / _MEGABYTE
        excess = self._config.disk_free_mb / free_mb
        message = f"The data folder's disk has {free_mb:.0f} MB free"
        level = hysteresis.grade(excess, _ALARM_OVER_WARNING)
        return Finding("disk_low", level, message, severity=excess)


def _store(health: ServiceHealth) -> Finding:
    if health.store_error:
        return Finding("store_error", ALARM, f"The store fails: {health.store_error}")
    return Finding("store_error", OK, "The store works again")


def _broker(health: ServiceHealth) -> Finding:
    if health.broker_problem:
        return Finding("broker_lost", ALARM, health.broker_problem)
    return Finding("broker_lost", OK, "The broker delivers again")
