"""One channel's settings, with the files that they name read."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamer.config import Config
from streamer.config.wires import WireConfig
from streamer.files.recording import RecordingReader, open_recording
from streamer.files.sweep import read_resonance
from streamer.files.template import analysis_settings
from streamer.fit.settings import AnalysisSettings
from streamer.fit.wire.resonance import Resonance, Wire

# Energy can only widen a resonance. A wire's noise grows as its cell warms, which takes the
# faintest lines down to the threshold. docs/helium-3.md compares this one with the usual one.
_WIRE_DEFAULTS = {"unit": "Hz", "polarity": "positive", "threshold": 4.5}


def channel_settings(config: Config, name: str, rate_hz: float | None = None) -> AnalysisSettings:
    """`rate_hz` is a recording's own rate; a configured one wins."""
    analysis, own = config.analysis_for(name), config.channels.get(name)
    settings = analysis_settings(analysis, rate_hz)
    if own is not None:
        settings = replace(
            settings,
            heater=own.heater,
            heater_energy=own.heater_energy,
            gain_line=own.gain_line,
            gain_line_window=own.gain_line_window,
        )
    if (wire := config.wires.get(name)) is not None:
        defaults: dict[str, Any] = {
            key: value
            for key, value in _WIRE_DEFAULTS.items()
            if key not in analysis.model_fields_set
        }
        settings = replace(settings, wire=_wire(wire), **defaults)
    return settings


def open_channels(
    path: Path, names: Sequence[str], config: Config, **reading: Any
) -> RecordingReader:
    """A recording whose `channels` are those to be fitted. Its pieces have their inputs."""
    columns = list(dict.fromkeys(one for name in names for one in config.sources(name)))
    recording = open_recording(path, columns, config.analysis.rate, **reading)
    present = set(recording.channels)
    recording.known_channels = config.fitted(recording.known_channels)
    recording.channels = list(dict.fromkeys(names)) or config.fitted(recording.channels)
    if lacking := [name for name in recording.channels if not present >= set(config.sources(name))]:
        # The reader's own refusal names the column, and those that there are.
        open_recording(path, config.sources(lacking[0]), config.analysis.rate, **reading)
    return recording


def _wire(wire: WireConfig) -> Wire:
    if wire.sweep is not None:
        resonance = read_resonance(wire.sweep)
    else:
        assert wire.resonance_hz and wire.width_hz and wire.amplitude
        numbers = wire.resonance_hz, wire.width_hz, wire.amplitude
        resonance = Resonance(*numbers, wire.background, wire.y_sign)
    return Wire(wire.x, wire.y, wire.drive, wire.frequency, resonance)
