"""Where the feed's clock stepped, and what it read now and then, until results get there."""

from dataclasses import dataclass, field
from typing import NamedTuple

from streamer.channel.clock import MAX_ANCHORS
from streamer.channel.timeline import Timeline

# The clock is noted this often, so that a reader of stored samples has few of them to replay.
_NOTE_EVERY_S, _NOTE_EVERY_SAMPLES = 600.0, 2**17


class ClockNote(NamedTuple):
    """The feed's clock at the first sample of a message. It is stored as a `ClockPiece`."""

    position: int
    message: int | None
    timestamp: float
    timed: bool
    previous_stop: float | None
    problem: str | None
    """Set for a step of the feed's own times, which is worth an alarm."""

    @property
    def step_s(self) -> float:
        """Zero if the clock runs on."""
        return 0.0 if self.previous_stop is None else self.timestamp - self.previous_stop


@dataclass
class ClockNotes:
    """The notes that no result has reached yet."""

    waiting: list[ClockNote] = field(default_factory=list)
    due: int = 0
    """The position from which the next one is taken, though the clock has not stepped."""
    stepped_s: float = 0.0
    """The sum of all steps so far."""

    def follow(
        self,
        timeline: Timeline,
        position: int,
        message: int | None,
        expected: float | None,
        is_trusted: bool,
        known_problem: str | None,
    ) -> None:
        """Look at a message that was just placed, where the clock would have read `expected`."""
        timestamp = timeline.clock.timestamp(position)
        is_step = expected is not None and timeline.is_jump(timestamp - expected)
        if not is_step and position < self.due:
            return
        stop = expected if is_step or expected is None else timestamp
        note = ClockNote(position, message, timestamp, timeline.timed, stop, None)
        if is_step and is_trusted:
            note = note._replace(problem=known_problem or _describe_step(note.step_s))
        self.waiting = [*self.waiting, note][-MAX_ANCHORS:]
        self.stepped_s += note.step_s
        every = min(round(_NOTE_EVERY_S * timeline.clock.rate_hz), _NOTE_EVERY_SAMPLES)
        self.due = position + every

    def take(self, start: int, stop: int) -> list[ClockNote]:
        """Those from one position up to another. Earlier ones are dropped."""
        taken = [note for note in self.waiting if start <= note.position < stop]
        self.waiting = [note for note in self.waiting if note.position >= stop]
        return taken


def _describe_step(step_s: float) -> str:
    """As a sentence without a full stop."""
    units = (("days", 86400.0), ("h", 3600.0), ("min", 60.0))
    unit, unit_s = next((one for one in units if abs(step_s) >= 2 * one[1]), ("s", 1.0))
    direction = "forward" if step_s > 0 else "back"
    return f"The feed's clock stepped {direction} by {abs(step_s) / unit_s:.3g} {unit}"
