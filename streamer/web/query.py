"""The parameters of a request."""

from typing import Annotated, Self

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from streamer.errors import InputError

LONGEST_SPAN_S = 31 * 86400


class Query(BaseModel):
    """Each route reads the ones it needs. Times are on the feed's clock."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    channel: str = ""
    span: Annotated[float, Field(ge=1, le=LONGEST_SPAN_S)] | None = None
    limit: Annotated[int, Field(ge=1, le=1000)] = 100
    top: Annotated[float, Field(ge=1e-100, le=1e100)] | None = None
    overlay: str = ""
    log: bool = False
    at: Annotated[float, Field(ge=-1e12, le=1e12)] = 0.0

    @classmethod
    def of(cls, request: web.Request) -> Self:
        """Raises `InputError` with the parameter's name."""
        try:
            return cls.model_validate(dict(request.query))
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"{problem['loc'][0]}: {problem['msg']}") from None
