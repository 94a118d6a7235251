"""Heater pulses, and the gain that they or a line hold steady. Start at `stabiliser.py`."""

from streamer.channel.gain.heater_stabiliser import HeaterStabiliser
from streamer.channel.gain.line_stabiliser import LineStabiliser
from streamer.fit.settings import AnalysisSettings

__all__ = ["AnyStabiliser", "open_stabiliser", "stabiliser_class"]

AnyStabiliser = HeaterStabiliser | LineStabiliser


def stabiliser_class(settings: AnalysisSettings) -> type[AnyStabiliser]:
    """The record that a checkpoint is read as under these settings."""
    return HeaterStabiliser if settings.heater else LineStabiliser


def open_stabiliser(
    settings: AnalysisSettings, saved: AnyStabiliser | None
) -> AnyStabiliser | None:
    """The saved one if it has the same reference, else a new one. None if the gain is fixed."""
    if settings.heater:
        is_same = saved is not None and saved.reference == settings.heater
        return saved if is_same else HeaterStabiliser(settings.heater)
    if not settings.gain_line:
        return None
    if not (isinstance(saved, LineStabiliser) and saved.reference == settings.gain_line):
        saved = LineStabiliser(settings.gain_line)
        saved.keep_scale(settings.gain_line / settings.gain)
    saved.apply(settings)
    return saved
