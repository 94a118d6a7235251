"""A channel's checkpoint: the state that lets its analysis go on exactly after a restart.

It has five parts, each a typed record with a version of its own. A part that is missing, of
another version or made under other settings is left out, and the others are still restored.
tests/channel/checkpoint_format.txt lists every field, so that none changes without its version.
"""

import logging
import zlib
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np

from streamer.channel.front_end import FrontEnd
from streamer.channel.gain import AnyStabiliser, stabiliser_class
from streamer.channel.time_base import TimeBase
from streamer.fit.method import METHODS, Method
from streamer.fit.preprocessing import Preprocessor
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.learner import TemplateChoice, TemplateLearner
from streamer.fit.window import Window

log = logging.getLogger(__name__)

VERSIONS = {"time_base": 1, "samples": 1, "template": 1, "fit": 3, "gain": 2}
# Version 1 of the gain has the fields of both stabilisers, and each takes its own from it.
_OLDER_READABLE = {("gain", 1)}
_CHECKSUM_BYTES = 4


@dataclass
class RawSamples:
    """The newest samples. The window, and the fit with it, count from position `offset`."""

    window: Window
    offset: int
    """It grows with each gap that is too long to be kept as missing samples."""
    front_end: FrontEnd
    """What made them, with the inputs that still wait."""


@dataclass
class FitState:
    """All that the fit has learned, and the pulses that have not settled."""

    learner: TemplateLearner
    preprocessor: Preprocessor
    method: Method
    history: int
    """How many raw samples a fit or a search for pulses sees."""
    history_start: int = 0
    """Earlier samples are not seen, since they were dropped before `history` last grew."""


@dataclass
class Checkpoint:
    """What could be restored. With no part at all, a channel starts from nothing."""

    time_base: TimeBase | None = None
    samples: RawSamples | None = None
    template: TemplateChoice | None = None
    """The learned template, from which the fit starts if its own state cannot be used."""
    fit: FitState | None = None
    gain: AnyStabiliser | None = None
    """What a heater or a line has told of the gain. It outlasts all other parts."""


@dataclass
class _StoredFit:
    """`FitState` as it is stored. The settings tell which method's record `method` holds."""

    settings: bytes
    learner: TemplateLearner
    preprocessor: Preprocessor
    method: bytes
    history: int
    history_start: int


def encode(checkpoint: Checkpoint, settings: AnalysisSettings) -> bytes:
    """A checksum, and then MessagePack: the version and the record of each part, by name."""
    parts: dict[str, object] = dict(vars(checkpoint))
    if fit := checkpoint.fit:
        stored: dict[str, Any] = vars(fit) | {"method": _pack(fit.method)}
        parts["fit"] = _StoredFit(settings=_fit_settings(settings), **stored)
    body = _pack({name: (VERSIONS[name], _pack(part)) for name, part in parts.items() if part})
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES) + body


def decode(data: bytes, channel: str, settings: AnalysisSettings, measure_rate: bool) -> Checkpoint:
    """As much of a stored checkpoint as holds under today's settings and version."""
    body = data[_CHECKSUM_BYTES:]
    intact = zlib.crc32(body).to_bytes(_CHECKSUM_BYTES) == data[:_CHECKSUM_BYTES]
    parts = (_unpack(body, dict[str, tuple[int, bytes]]) if intact else None) or {}

    def part(name: str, kind: type) -> Any:
        version, record = parts.get(name, (None, b""))
        is_readable = version == VERSIONS[name] or (name, version) in _OLDER_READABLE
        return _unpack(record, kind) if is_readable else None

    checkpoint = Checkpoint(gain=part("gain", stabiliser_class(settings)))
    if settings.shape is None and (template := part("template", TemplateChoice)):
        polarity = "positive" if template.sign > 0 else "negative"
        checkpoint.template = template if settings.polarity in ("auto", polarity) else None

    time_base, samples = part("time_base", TimeBase), part("samples", RawSamples)
    if time_base is None or samples is None or measure_rate == (time_base.rate_source == "given"):
        return checkpoint
    if not samples.front_end.suits(FrontEnd.open(channel, settings)):
        return checkpoint
    rate_hz = time_base.rate_hz
    if not measure_rate and rate_hz != settings.rate_hz:
        return Checkpoint(gain=checkpoint.gain)  # The template was learned on a wrong time scale.
    checkpoint.time_base, checkpoint.samples = time_base, samples

    fit = part("fit", _StoredFit)
    same_settings = fit and fit.settings == _fit_settings(replace(settings, rate_hz=rate_hz))
    if same_settings and (method := _unpack(fit.method, METHODS[settings.method])):
        checkpoint.fit = FitState(
            fit.learner, fit.preprocessor, method, fit.history, fit.history_start
        )
    return checkpoint


def _fit_settings(settings: AnalysisSettings) -> bytes:
    """The settings that the fit depends on. Gain and unit only scale its results."""
    unscaled = replace(settings, gain=1.0, unit="", heater_energy=None, later_gains=())
    return _pack(replace(unscaled, gain_line=None, gain_line_window=0.0))


def _pack(record: object) -> bytes:
    return msgspec.msgpack.encode(record, enc_hook=_to_plain)


def _unpack(data: bytes, kind: Any) -> Any:
    try:
        return msgspec.msgpack.decode(data, type=kind, dec_hook=_from_plain)
    except msgspec.DecodeError as error:
        log.warning("A part of a checkpoint cannot be read (%s), and is rebuilt", error)
        return None


def _to_plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return np.lib.format.dtype_to_descr(value.dtype), value.shape, value.tobytes()
    if isinstance(value, Window):
        return value.end, value.capacity, value.values
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _from_plain(kind: type, plain: Any) -> object:
    if kind is Window:
        end, capacity, values = plain
        return Window(end, capacity, _array(*values))
    return _array(*plain)


def _array(description: str | list[list[str]], shape: list[int], data: bytes) -> Any:
    fields = description if isinstance(description, str) else list(map(tuple, description))
    return np.frombuffer(data, np.dtype(fields)).reshape(shape).copy()
