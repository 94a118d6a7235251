"""Adds up a channel's dead time by reason, in the flat form of its status."""

from dataclasses import dataclass, field

from streamer.channel.results import DeadTime

REASONS = ("missing", "stuck", "clipped", "spike", "jump", "step", "inverted", "unfit", "other")
_SYNONYMS = {"rejected": "unfit", "overload": "unfit", "baseline": "step"}


@dataclass
class DeadTally:
    """Since the channel was found. A reason that has no field of its own counts as `other`."""

    _counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(REASONS, 0))
    _seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(REASONS, 0.0))
    _last: DeadTime | None = None

    def add(self, span: DeadTime) -> None:
        """Take the next span. One that continues the last is the same disturbance."""
        last, self._last = self._last, span
        continues = last is not None and (last.stop_s, last.reason) == (span.start_s, span.reason)
        self.add_seconds(span.reason, span.stop_s - span.start_s, count=int(not continues))

    def add_seconds(self, reason: str, seconds: float, count: int = 1) -> None:
        """Take dead time that has no span."""
        reason = reason if reason in REASONS else _SYNONYMS.get(reason, "other")
        self._counts[reason] += count
        self._seconds[reason] += seconds

    def fields(self) -> dict[str, float]:
        """`REASON_count` and `REASON_time` for every reason."""
        times = {f"{reason}_time": round(value, 6) for reason, value in self._seconds.items()}
        return {f"{reason}_count": count for reason, count in self._counts.items()} | times
