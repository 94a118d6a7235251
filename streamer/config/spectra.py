"""The `[spectra]` table."""

from typing import Annotated

from pydantic import (
    AfterValidator,
    Field,
)

from streamer.config.section import Count, Positive, Section


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError("should be [lowest, highest], with the lowest energy first")
    return limits


_Energy = Annotated[float, Field(allow_inf_nan=False, strict=True)]
_EnergyRange = Annotated[tuple[_Energy, _Energy], AfterValidator(_rising)]
_SpanName = Annotated[str, Field(min_length=1, max_length=32)]


class SpectraConfig(Section):
    """The rolling energy spectra. Spans are in sample time."""

    span_s: Positive = 3600.0
    """Of the main spectrum, and of the rate and live fraction in a channel's status."""
    further_spans_s: dict[_SpanName, Positive] = {"10min": 600.0, "24h": 86400.0}
    bins: Annotated[Count, Field(le=16384)] = 200
    range: _EnergyRange | None = None
    """Left out, the range follows the energies seen."""
    ranges: dict[str, _EnergyRange] = {}
    """By channel, in place of `range`."""
