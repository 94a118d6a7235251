"""One alarm and its life cycle, as plain data."""

from dataclasses import dataclass, field
from typing import Literal

from streamer.times import utc_text

OK, WARNING, ALARM = 0, 1, 2
EVENTS_KEPT = 20  # Per alarm, in memory. Chosen to keep the saved state small; the store has all.

AlarmState = Literal["ok", "active", "acknowledged", "latched", "shelved"]
Action = Literal[
    "raised", "worsened", "cleared", "acknowledged", "shelved", "unshelved", "accepted"
]


@dataclass(frozen=True)
class RateStep:
    """A change of rate, in peaks per live second."""

    rate_before: float
    rate_before_error: float
    rate_after: float
    rate_after_error: float
    change_time: float
    """Estimated, on the feed's clock."""


@dataclass(frozen=True)
class Finding:
    """What a check says about one alarm's condition."""

    name: str
    level: int
    message: str
    step: RateStep | None = None
    worse: bool = False
    """True if the condition has worsened at the same level, and must be acknowledged again."""
    severity: float = 0.0
    """Orders the findings of one alarm at one level. The larger is the worse."""
    ended_at: float | None = None
    """When the condition ended, if the check can tell that it was earlier than now."""


@dataclass(frozen=True)
class AlarmEvent:
    """One entry of the history. `level` is that of the condition at the time."""

    id: str
    timestamp: float
    channel: str
    name: str
    action: Action
    level: int
    message: str
    by: str = ""
    notify: bool = False
    """Whether someone should hear of it."""


@dataclass
class Alarm:
    """The condition as it is, and what people have done about it."""

    channel: str
    name: str
    timestamp: float
    condition: int = OK
    latched: int = OK
    """The highest level that nobody has acknowledged."""
    acknowledged: bool = False
    shelved_until: float | None = None
    raised_at: float | None = None
    message: str = ""
    step: RateStep | None = None
    changes: int = 0
    history: list[AlarmEvent] = field(default_factory=list)
    worst: Finding | None = None
    """Since `began_at`. An alarm that returns while latched keeps both from its earlier time."""
    began_at: float | None = None
    ended_at: float | None = None

    @property
    def id(self) -> str:
        """An identifier that changes with every change of the alarm."""
        return f"{self.channel}-{self.name}-{self.timestamp * 1000:.0f}-{self.changes}"

    @property
    def active(self) -> bool:
        """Whether the condition holds now."""
        return self.condition > OK

    @property
    def level(self) -> int:
        """What a display should show."""
        return OK if self.shelved_until is not None else max(self.condition, self.latched)

    @property
    def state(self) -> AlarmState:
        """The place in the life cycle."""
        if self.shelved_until is not None:
            return "shelved"
        if self.active:
            return "active" if self.latched else "acknowledged"
        return "latched" if self.latched else "ok"

    def follow(self, finding: Finding, timestamp: float) -> Action | None:
        """Apply the latest finding. Returns the action for the history, if there is one."""
        shown, was_active = max(self.condition, self.latched), self.active
        if finding.level == OK:
            if was_active:
                self.end(timestamp if finding.ended_at is None else finding.ended_at)
            return "cleared" if was_active else None
        self._keep_worst(finding, timestamp)
        self.condition, self.message, self.step = finding.level, finding.message, finding.step
        if was_active and finding.level <= shown and not finding.worse:
            return None
        self._latch()
        if was_active:
            return "worsened"
        self.raised_at = timestamp
        return "raised"

    def end(self, timestamp: float) -> None:
        """End the condition. Whoever finds the alarm latched reads what it was at its worst."""
        worst = self.worst = self.worst or self._as_finding()
        self.began_at = self.raised_at if self.began_at is None else self.began_at
        self.condition, self.ended_at, self.step = OK, timestamp, worst.step
        began = "" if self.began_at is None else f"began at {utc_text(self.began_at)} and "
        self.message = f"{worst.message.rstrip('.')}. It {began}ended at {utc_text(timestamp)}"

    def acknowledge(self) -> None:
        """Release the latch."""
        self.latched, self.acknowledged = OK, True

    def shelve(self, until: float) -> None:
        """Show level 0 and notify nobody until that Unix time, whatever the condition does."""
        self.latched, self.shelved_until = OK, until

    def unshelve(self) -> None:
        """End the shelving. A condition that still holds must be acknowledged again."""
        self.shelved_until = None
        if self.active:
            self._latch()

    def _as_finding(self) -> Finding:
        """For state that was saved before the worst was kept."""
        return Finding(self.name, self.condition, self.message, self.step)

    def _keep_worst(self, finding: Finding, timestamp: float) -> None:
        if not (self.active or self.latched):
            self.worst = None
            self.began_at = finding.step.change_time if finding.step else timestamp
        self.ended_at, worst = None, self.worst or finding
        if (finding.level, finding.severity) >= (worst.level, worst.severity):
            self.worst = finding

    def _latch(self) -> None:
        self.acknowledged = False
        if self.shelved_until is None:
            self.latched = max(self.latched, self.condition)
