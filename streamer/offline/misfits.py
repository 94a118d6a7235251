"""Warnings that the fit does not describe a recording's pulses, or that its times are not sane."""

from typing import NamedTuple

from streamer.channel.mismatch import describe_mismatch, explain_mismatch
from streamer.offline.summary import ChannelSummary

# Chosen by judgement: pile-up and glitches flag a few large peaks in any recording.
_POOR_SHARE, _FEWEST_POOR = 0.2, 3


class Misfit(NamedTuple):
    """What was seen, and what may be behind it."""

    finding: str
    cause: str

    def __str__(self) -> str:
        return f"{self.finding}. {self.cause}."


def misfits(summary: ChannelSummary) -> list[Misfit]:
    """The shape check sees only the last pulses, whereas the flags cover the whole recording."""
    status, found = summary.processor.status(), []
    if status.shape_check is not None and status.shape_check.is_mismatch:
        cause = explain_mismatch(status.shape_source)
        found.append(Misfit(describe_mismatch(status.shape_check), cause))
    poor, large = summary.large_poor_count, summary.large_count
    if poor >= max(_POOR_SHARE * large, _FEWEST_POOR):
        cause = "Their energies may be off" if found else explain_mismatch(status.shape_source)
        found.append(Misfit(f"{poor} of the {large} large peaks are flagged poor_fit", cause))
    if summary.clock_problem:
        found.append(Misfit(summary.clock_problem, "Live time and rates count samples instead"))
    return found
