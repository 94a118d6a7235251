"""Each channel's settings: those of the config file, under any calibration applied by command."""

import logging
import math
from dataclasses import dataclass, replace

from streamer.config import Config
from streamer.config.analysis import MOST_CALIBRATIONS
from streamer.errors import InputError
from streamer.files.settings import analysis_settings, channel_settings
from streamer.fit.settings import AnalysisSettings, EnergyScale
from streamer.monitor.commands import Command
from streamer.saved_state import SavedState
from streamer.store.rows import INPUTS_KEY, ChannelInputs

log = logging.getLogger(__name__)

_APPLIED_KEY = "calibrations"


@dataclass(frozen=True)
class _Applied:
    """It holds for as long as the file says what it said when this was applied."""

    scale: EnergyScale
    in_place_of: EnergyScale


class ChannelSettings:
    """Reads the files that the settings name at once, so that a bad one stops the start."""

    def __init__(self, config: Config, saved: SavedState) -> None:
        self._config, self._saved = config, saved
        self._shared = analysis_settings(config.analysis)
        self._own = {
            name: channel_settings(config, name) for name in config.channels | config.wires
        }
        self.readers = {
            source: [name for name in names if config.feed.takes(name)]
            for source, names in config.readers().items()
        }
        """As `Config.readers`, for this monitor's channels."""
        inputs = {
            name: ChannelInputs(own.sources(name), own.wire)
            for name, own in self._own.items()
            if len(own.sources(name)) > 1
        }
        saved.touch(INPUTS_KEY, inputs)
        earlier = saved.take(_APPLIED_KEY, dict[str, _Applied]) or {}
        self._applied = {
            name: one
            for name, one in earlier.items()
            if one.in_place_of == self._configured(name).scale
            and not (one.scale.later_gains and _is_stabilised(self._configured(name)))
        }
        self.overruled = sorted(earlier.keys() - self._applied.keys())
        """The channels whose applied calibration has given way to a new one in the file."""
        saved.touch(_APPLIED_KEY, self._applied)

    def of(self, name: str) -> AnalysisSettings:
        """Those in force."""
        settings, applied = self._configured(name), self._applied.get(name)
        return replace(settings, **vars(applied.scale)) if applied else settings

    def measures_rate(self, name: str) -> bool:
        """Whether the channel's sample rate is to be measured."""
        return self._config.analysis_for(name).rate is None

    def is_applied(self, name: str) -> bool:
        """Whether the channel's calibration is one of a command, and not the file's."""
        return name in self._applied

    def obey(self, command: Command) -> str:
        """Apply a calibration, or go back to the file's. Returns what has changed, in words."""
        name = command.channel
        before, configured = self.of(name), self._configured(name).scale
        if command.gain is not None:
            self._applied[name] = _Applied(_calibrated(before, command.gain, command), configured)
        elif self._applied.pop(name, None) is None:
            raise InputError(f"{name!r} has the config file's calibration already")
        self._saved.touch(_APPLIED_KEY, self._applied)
        at = -math.inf if command.since is None else command.since
        old, new = before.scale, self.of(name).scale
        text = f"{old.gain_at(at):.6g} {old.unit} to {new.gain_at(at):.6g} {new.unit}"
        return f"gain from {text}" + (", as in the config file" if command.gain is None else "")

    def _configured(self, name: str) -> AnalysisSettings:
        return self._own.get(name, self._shared)


def _is_stabilised(settings: AnalysisSettings) -> bool:
    return bool(settings.heater or settings.gain_line)


def _calibrated(settings: AnalysisSettings, gain: float, command: Command) -> EnergyScale:
    """The gain holds from `since`, or from the beginning, up to the next calibration."""
    old, unit = settings.scale, command.unit or settings.unit
    if settings.heater_energy or settings.gain_line:
        raise InputError(
            "heater_energy or gain_line sets this channel's gain; multiply that key by the new "
            "gain over the old one, and reload"
        )
    if command.since is None:
        factor = 1.0 if unit == old.unit else gain / old.gain
        return EnergyScale(unit, gain, tuple((at, own * factor) for at, own in old.later_gains))
    if _is_stabilised(settings):
        raise InputError("the heater follows a change of gain by itself; leave since out")
    if unit != old.unit:
        raise InputError(
            f"the earlier peaks are in {old.unit!r}, and one spectrum cannot have two units; "
            f"first calibrate them in {unit!r}, without since"
        )
    later = dict(old.later_gains) | {command.since: gain}
    if len(later) > MOST_CALIBRATIONS:
        raise InputError(f"a channel can have {MOST_CALIBRATIONS} calibrations with a start")
    return replace(old, later_gains=tuple(sorted(later.items())))
