"""Template files, which hold a channel's pulse shape, and the analysis settings that use them."""

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, ValidationError, model_validator

from streamer.config import AnalysisConfig
from streamer.config.section import Positive
from streamer.errors import InputError
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape

TEMPLATE_VERSION = 1
MAX_TEMPLATE_BYTES = 16 * 2**20


class _Stamp(BaseModel):
    streamer_template: int
    """The version of the format."""


class _Template(_Stamp):
    rise_s: Positive
    decay_s: Positive
    step_s: Positive | None = None
    values: Annotated[list[FiniteFloat], Field(min_length=4)] | None = None
    """The pulse from its onset on. Without it, the time constants are the shape."""

    @model_validator(mode="after")
    def _table_is_usable(self) -> Self:
        if self.values is not None and self.step_s is None:
            raise ValueError("values need step_s, the time between them")
        if self.values is not None and max(self.values) <= max(-min(self.values), 0):
            raise ValueError("values must describe a positive pulse, whatever the polarity")
        return self


def write_template(path: Path, shape: PulseShape) -> None:
    """Save a shape as JSON."""
    template = _Template(
        streamer_template=TEMPLATE_VERSION,
        rise_s=float(shape.rise_s),
        decay_s=float(shape.decay_s),
        step_s=None if shape.table is None else float(shape.table_step_s),
        values=None if shape.table is None else shape.table.tolist(),
    )
    try:
        path.write_text(template.model_dump_json(indent=1, exclude_none=True) + "\n", "utf-8")
    except OSError as error:
        raise InputError(f"cannot write the template {path}: {error.strerror}") from None


def read_template(path: Path) -> PulseShape:
    """Load a shape saved by `write_template`."""
    try:
        with path.open("rb") as file:
            text = file.read(MAX_TEMPLATE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the template {path}: {error.strerror}") from None
    if len(text) > MAX_TEMPLATE_BYTES:
        raise InputError(f"{path} is over {MAX_TEMPLATE_BYTES >> 20} MiB, too large for a template")
    try:
        if (version := _Stamp.model_validate_json(text).streamer_template) > TEMPLATE_VERSION:
            raise InputError(f"{path} is a template of version {version}: update streamer")
        template = _Template.model_validate_json(text)
    except ValidationError as error:
        problem = error.errors()[0]
        cause = ": ".join([*map(str, problem["loc"]), problem["msg"]])
        raise InputError(
            f"{path} is not a usable template ({cause}); make one with `streamer template`"
        ) from None
    if template.values is None or template.step_s is None:
        return _two_constants(template.rise_s, template.decay_s)
    table = np.array(template.values)
    return PulseShape(template.rise_s, template.decay_s, table / table.max(), template.step_s)


def analysis_settings(analysis: AnalysisConfig, rate_hz: float | None = None) -> AnalysisSettings:
    """Settings for the fit. `rate_hz` is a recording's own rate; a configured one wins."""
    shape = None
    if analysis.template is not None:
        shape = read_template(analysis.template)
    elif analysis.rise is not None and analysis.decay is not None:
        shape = _two_constants(analysis.rise, analysis.decay)
    return AnalysisSettings(
        rate_hz=analysis.rate or rate_hz or AnalysisSettings.rate_hz,
        method=analysis.method,
        shape=shape,
        polarity=analysis.polarity,
        gain=analysis.gain,
        unit=analysis.unit,
        threshold=analysis.threshold,
        snr_cut=analysis.snr_cut,
    )


def _two_constants(one_s: float, other_s: float) -> PulseShape:
    # The form is symmetric in its constants, and the slower one always governs the tail.
    return PulseShape(rise_s=min(one_s, other_s), decay_s=max(one_s, other_s))
