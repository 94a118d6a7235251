"""Template files, which hold a channel's pulse shape."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, ValidationError, model_validator

from streamer.config.section import Positive
from streamer.errors import InputError
from streamer.files.output import write_text
from streamer.fit.template.scatter import TYPICAL_MISFIT_PROFILE, PulseScatter
from streamer.fit.template.shape import PulseShape
from streamer.text_encoding import decode_text

TEMPLATE_VERSION = 2
MAX_TEMPLATE_BYTES = 16 * 2**20
# Both are far beyond what is learned. They keep the fit's tables small and its variances finite.
_MAX_TABLE_WIDTHS, _MAX_SCATTER = 2000, 1e6

_SPANS = len(TYPICAL_MISFIT_PROFILE)
_Share = Annotated[FiniteFloat, Field(ge=0, le=_MAX_SCATTER)]
_SharesBySpan = Annotated[list[_Share], Field(min_length=_SPANS, max_length=_SPANS)]


class _Stamp(BaseModel):
    streamer_template: int
    """The version of the format."""


class _Format1(_Stamp):
    rise_s: Positive
    decay_s: Positive
    step_s: Positive | None = None
    values: Annotated[list[FiniteFloat], Field(min_length=4)] | None = None
    """The pulse. Without it, the time constants are the shape."""

    @model_validator(mode="after")
    def _table_is_usable(self) -> Self:
        if self.values is not None and self.step_s is None:
            raise ValueError("values need step_s, the time between them")
        if self.values is not None and max(self.values) <= max(-min(self.values), 0):
            raise ValueError("values must describe a positive pulse, whatever the polarity")
        return self

    def shape(self) -> PulseShape:
        if self.values is None or self.step_s is None:
            return two_constant_shape(self.rise_s, self.decay_s)
        table = np.array(self.values)
        return PulseShape(self.rise_s, self.decay_s, table / table.max(), self.step_s)


class _Scatter(BaseModel, extra="forbid"):
    width: Annotated[_Share, Field(gt=0)]
    misfit: _SharesBySpan
    height: Positive | None = None
    """Left out where it is infinite, which JSON cannot say."""
    width_trend: _Share
    misfit_trend: _SharesBySpan

    def scatter(self) -> PulseScatter:
        misfit, trend = tuple(self.misfit), tuple(self.misfit_trend)
        return PulseScatter(self.width, misfit, self.height or math.inf, self.width_trend, trend)


class _Format2(_Format1, extra="forbid"):
    """A misspelt key is refused, since it would silently give another shape."""

    lead_steps: Annotated[int, Field(ge=0)] = 0
    scatter: _Scatter | None = None

    @model_validator(mode="after")
    def _table_suits_the_rest(self) -> Self:
        if self.values is None or self.step_s is None:
            if self.lead_steps or self.step_s:
                raise ValueError("step_s and lead_steps need values")
        elif self.lead_steps > min(int(np.argmax(self.values)), len(self.values) - 2):
            raise ValueError("lead_steps must put the onset before the maximum of values")
        elif len(self.values) * self.step_s > _MAX_TABLE_WIDTHS * (self.rise_s + self.decay_s):
            raise ValueError(f"values may span at most {_MAX_TABLE_WIDTHS} times rise_s + decay_s")
        return self

    def shape(self) -> PulseShape:
        scatter = self.scatter.scatter() if self.scatter else PulseScatter()
        return replace(super().shape(), lead_steps=self.lead_steps, scatter=scatter)


def write_template(path: Path, shape: PulseShape) -> None:
    """Save a shape as JSON, with all that was learned about it."""
    height = shape.scatter.height if shape.scatter.height < math.inf else None
    try:
        template = _Format2(
            streamer_template=TEMPLATE_VERSION,
            rise_s=float(shape.rise_s),
            decay_s=float(shape.decay_s),
            step_s=None if shape.table is None else float(shape.table_step_s),
            values=None if shape.table is None else shape.table.tolist(),
            lead_steps=shape.lead_steps,
            scatter=_Scatter(**asdict(shape.scatter) | {"height": height}),
        )
        write_text(path, template.model_dump_json(indent=1, exclude_none=True) + "\n")
    except ValidationError as error:
        raise InputError(
            f"the learned shape is not a usable template ({_cause(error)}); use a longer recording"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write the template {path}: {error.strerror}") from None


def read_template(path: Path) -> PulseShape:
    """Load a shape saved by `write_template`."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TEMPLATE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the template {path}: {error.strerror}") from None
    if len(content) > MAX_TEMPLATE_BYTES:
        raise InputError(f"{path} is over {MAX_TEMPLATE_BYTES >> 20} MiB, too large for a template")
    try:
        text = decode_text(content)
        if (version := _Stamp.model_validate_json(text).streamer_template) > TEMPLATE_VERSION:
            raise InputError(f"{path} is a template of version {version}: update streamer")
        return (_Format2 if version == 2 else _Format1).model_validate_json(text).shape()
    except UnicodeDecodeError:
        raise InputError(
            f"{path} is not a usable template (it is not text); make one with `streamer template`"
        ) from None
    except ValidationError as error:
        raise InputError(
            f"{path} is not a usable template ({_cause(error)}); make one with `streamer template`"
        ) from None


def _cause(error: ValidationError) -> str:
    problem = error.errors()[0]
    return ": ".join([*map(str, problem["loc"]), problem["msg"]])


def two_constant_shape(one_s: float, other_s: float) -> PulseShape:
    """The form is symmetric in its constants, and the slower one always governs the tail."""
    return PulseShape(rise_s=min(one_s, other_s), decay_s=max(one_s, other_s))
