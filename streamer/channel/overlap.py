"""Keeps a replay of stored samples from reporting a pulse or a second of live time twice."""

from dataclasses import dataclass, field, replace

from streamer.fit.results import DeadSpan, FitResult, Pulse


@dataclass
class Overlap:
    """The samples before position `until`, whose results an earlier run has reported."""

    until: int
    reported_onsets: list[float]
    """Of the last pulses that it reported, as positions."""
    pulses: list[Pulse] = field(default_factory=list)
    """Found by the replay so far."""

    def new_part(self, result: FitResult, tolerance: float) -> FitResult | None:
        """The part of the next result that lies past `until`, if any does.

        Other settings may move a pulse across that point, by up to `tolerance` samples. It is
        still reported once, on one side or the other.
        """
        self.pulses += result.pulses
        if result.stop <= self.until:
            return None
        start, self.until = self.until, result.stop
        pulses = [pulse for pulse in self._unreported(tolerance) if pulse.onset > start - tolerance]
        dead = [
            replace(one, start=max(one.start, start)) for one in result.dead if one.stop > start
        ]
        if result.start > start:  # The samples in between are no longer stored.
            dead.insert(0, DeadSpan(start, result.start, "missing"))
        return FitResult(start, result.stop, pulses, dead)

    def is_over(self, tolerance: float) -> bool:
        """Whether all later results are new as they come."""
        return not self.pulses and all(at < self.until - tolerance for at in self.reported_onsets)

    def _unreported(self, tolerance: float) -> list[Pulse]:
        """Pair pulses with reported onsets one to one, the closest first; return the rest."""
        pulses, self.pulses = dict(enumerate(self.pulses)), []
        onsets = dict(enumerate(self.reported_onsets))
        pairs = sorted(
            (distance, which_pulse, which_onset)
            for which_pulse, pulse in pulses.items()
            for which_onset, onset in onsets.items()
            if (distance := abs(pulse.onset - onset)) <= tolerance
        )
        for _, which_pulse, which_onset in pairs:
            if which_pulse in pulses and which_onset in onsets:
                del pulses[which_pulse], onsets[which_onset]
        self.reported_onsets = list(onsets.values())
        return list(pulses.values())
