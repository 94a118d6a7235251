"""The `[spectra]` table."""

from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    Field,
    model_validator,
)

from streamer.config.section import Count, Positive, Section


def rising(limits: tuple[float, float]) -> tuple[float, float]:
    """Refuse limits in the wrong order."""
    if not limits[0] < limits[1]:
        raise ValueError("should be [lowest, highest], with the lowest first")
    return limits


_Energy = Annotated[float, Field(allow_inf_nan=False, strict=True)]
Range = Annotated[tuple[_Energy, _Energy], AfterValidator(rising)]
_SpanName = Annotated[str, Field(min_length=1, max_length=32)]


class SpectraConfig(Section):
    """The rolling energy spectra. Spans are in sample time."""

    span_s: Positive = 3600.0
    """Of the main spectrum, and of the rate and live fraction in a channel's status."""
    further_spans_s: dict[_SpanName, Positive] = Field(default={"10min": 600.0, "24h": 86400.0})
    without_coincidences_s: dict[_SpanName, Positive] = Field(default={})
    """More spans, whose spectra leave out the peaks that are part of a coincidence."""
    bins: Annotated[Count, Field(le=16384)] = 200
    range: Range | None = None
    """Left out, the range follows the energies seen."""
    ranges: dict[str, Range] = Field(default={})
    """By channel, in place of `range`."""

    @property
    def longest_span_s(self) -> float:
        """How far back any spectrum looks."""
        further = self.further_spans_s | self.without_coincidences_s
        return max([self.span_s, *further.values()])

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if shared := self.further_spans_s.keys() & self.without_coincidences_s.keys():
            raise ValueError(f"two spectra are named {min(shared)!r}; rename one")
        return self
