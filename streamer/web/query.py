"""The parameters of a request."""

import math
from typing import Annotated, Self

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from streamer.config.analysis import Unit
from streamer.errors import InputError
from streamer.store.spectra import Cuts
from streamer.store.time_range import TimeRange

LONGEST_SPAN_S = 31 * 86400
_MOST_BESIDE = 6

_Time = Annotated[float, Field(ge=-1e12, le=1e12)]
_Size = Annotated[float, Field(ge=1e-100, le=1e100)]


class Query(BaseModel):
    """Each route reads the ones it needs. Times are on the feed's clock."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    channel: str = ""
    span: Annotated[float, Field(ge=1, le=LONGEST_SPAN_S)] | None = None
    since: _Time | None = None
    until: _Time | None = None
    label: str = ""
    limit: Annotated[int, Field(ge=1, le=1000)] = 100
    recalibrated: bool = False

    low: Annotated[float, Field(ge=-1e100, le=1e100)] | None = None
    top: _Size | None = None
    width: _Size | None = None
    flagged: bool | None = None
    pileup: bool | None = None
    coincident: bool | None = None
    minus: str = ""
    """The label of the spectrum to subtract."""

    # These are only for the page.
    overlay: str = ""
    versus: str = ""
    """The label of the spectrum to compare with."""
    per_day: bool = False
    log: bool = False
    at: _Time = 0.0
    oldest: bool = False
    beside: Annotated[tuple[str, ...], Field(max_length=_MOST_BESIDE)] = ()
    """Further channels on the same time axis."""
    near: _Size | None = None
    energy: _Size | None = None
    unit: Unit = "keV"

    @classmethod
    def of(cls, request: web.Request) -> Self:
        """Raises `InputError` with the parameter's name."""
        given = {**request.query, "beside": request.query.getall("beside", [])}
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"{problem['loc'][0]}: {problem['msg']}") from None

    @property
    def cuts(self) -> Cuts:
        """The cuts on the peaks of a spectrum."""
        return Cuts(self.flagged, self.pileup, self.coincident)

    def time_range(self, usual_span_s: float | None = None) -> TimeRange:
        """`usual_span_s` holds if no time and no label is given. A `span` may follow either end."""
        since, until, span_s = self.since, self.until, self.span
        if since is None and until is None:
            has_label = self.label or self.minus or self.versus
            return TimeRange(
                span_s=span_s or (None if has_label else usual_span_s), label=self.label
            )
        if since is not None and until is not None and span_s:
            raise InputError("give at most two of since, until and span")
        span_s = span_s or math.inf
        since = (until or 0.0) - span_s if since is None else since
        return TimeRange(since, since + span_s if until is None else until, label=self.label)
