"""One channel's settings, with the files that they name read."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamer.config import AnalysisConfig, Config
from streamer.config.wires import WireConfig
from streamer.files.recording import RecordingReader, open_recording
from streamer.files.sweep import read_resonance
from streamer.files.template import read_template, two_constant_shape
from streamer.fit.settings import AnalysisSettings
from streamer.fit.wire.resonance import Resonance, Wire


def analysis_settings(analysis: AnalysisConfig, rate_hz: float | None = None) -> AnalysisSettings:
    """Settings for the fit. `rate_hz` is a recording's own rate; a configured one wins."""
    shape = None
    if analysis.template is not None:
        shape = read_template(analysis.template)
    elif analysis.rise is not None and analysis.decay is not None:
        shape = two_constant_shape(analysis.rise, analysis.decay)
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


def channel_settings(
    config: Config, name: str, rate_hz: float | None = None, stored_wire: Wire | None = None
) -> AnalysisSettings:
    """`rate_hz` is a recording's own rate, and `stored_wire` a data folder's. The config wins."""
    wire = _wire(config.wires[name]) if name in config.wires else stored_wire
    settings = analysis_settings(config.analysis_for(name, wire is not None), rate_hz)
    if (own := config.channels.get(name)) is not None:
        settings = replace(
            settings,
            heater=own.heater,
            heater_energy=own.heater_energy,
            gain_line=own.gain_line,
            gain_line_window=own.gain_line_window,
            later_gains=tuple(sorted((one.since, one.gain) for one in own.calibrations)),
        )
    return replace(settings, wire=wire)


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
        # This raises the reader's own error, which names the missing column and lists the others.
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
