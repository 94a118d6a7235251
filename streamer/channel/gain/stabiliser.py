"""The step between the fit and the peaks that tags heater pulses and gives each pulse its gain.

The reference is the heater's pulse or a line. With its height H at the time, and H0 when it was
first measured, a pulse has the *steady height* `height * H0 / H`. Its energy is that times the
*base gain*: the configured gain, or the reference's energy over H0. Spectra keep steady heights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import NamedTuple

from streamer.channel.gain.tracker import HeightTracker
from streamer.channel.results import GAIN_UNCERTAIN, GainStatus
from streamer.fit.arrays import Floats
from streamer.fit.results import FitResult, Pulse
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape

# These values are chosen by judgement.
# The wait for a reading while their interval is not known.
_FIRST_HEATER_WAIT_S, _FIRST_LINE_WAIT_S = 1800.0, 6 * 3600.0
_MAX_RESTARTS = 64


class Gain(NamedTuple):
    """Energy per unit of signal at one moment."""

    value: float
    relative_error: float
    is_certain: bool


@dataclass(slots=True)
class ScaledPulse(Pulse):
    """A pulse with the gain at its onset."""

    gain: float = 1.0
    relative_gain_error: float = 0.0
    base_gain: float = 1.0


class Context(NamedTuple):
    """What the channel's processor knows at the time of a call."""

    settings: AnalysisSettings
    shape: PulseShape
    origin_s: float
    """The sample time of position 0."""

    def time_s(self, position: float) -> float:
        """Sample time. It is rounded, since a restart may change the origin's last digits."""
        return round(self.origin_s + position / self.settings.rate_hz, 4)


@dataclass
class Stabiliser(ABC):
    """The base of `HeaterStabiliser` and `LineStabiliser`. A gain comes from earlier pulses alone.

    Its fields are its whole state, since they go into the checkpoint.
    """

    reference: str | float
    """The marker's name, or the line's energy."""
    first_height: float | None = None
    """H0, in signal units."""
    is_first_height_final: bool = False
    tracker: HeightTracker = field(default_factory=HeightTracker)
    restarts: list[int] = field(default_factory=list)
    """The positions at which the DAQ began anew."""
    start_s: float | None = None
    seen_until_s: float = 0.0
    """A new fit goes over earlier pulses again, and they must not count twice."""

    @property
    def held_start(self) -> int | None:
        """Where the results begin that it has taken and not yet returned."""
        return None

    def keep_scale(self, first_height: float) -> None:
        """Fix H0."""
        self.first_height, self.is_first_height_final = first_height, True

    def restart_fit(self) -> None:  # noqa: B027 (only a heater keeps anything of the old fit)
        """The results that follow are those of a new fit."""

    def forget_positions(self) -> None:
        """Positions begin anew. What has been learned is in sample time, and stays."""
        self.restart_fit()
        self.restarts = []

    def receive(self, position: int, gap: int, is_restart: bool, marker: Floats | None) -> None:
        """Take note of a block that comes `gap` samples after `position`."""
        if is_restart:  # The pause before it may be longer than sample time shows.
            self.restarts = [*self.restarts, position][-_MAX_RESTARTS:]

    def base_gain(self, settings: AnalysisSettings) -> float:
        """Energy per unit of steady height."""
        energy = settings.heater_energy or settings.gain_line
        return energy / self.first_height if energy and self.first_height else settings.gain

    @abstractmethod
    def gain_at(self, time_s: float, settings: AnalysisSettings) -> Gain:
        """The gain, from the pulses that have passed."""

    @abstractmethod
    def follow(self, result: FitResult, context: Context) -> FitResult:
        """Take the fit's next result, and return what is ready. That may span no samples."""

    def flush(self, context: Context) -> FitResult | None:
        """Return what is held."""
        return None

    def previews(self, pulses: list[Pulse], context: Context) -> list[Pulse]:
        """Pulses that have not settled, with their gain."""
        return [self._scaled(pulse, context) for pulse in pulses]

    def status(self, settings: AnalysisSettings) -> GainStatus:
        """As of the end of the results."""
        now_s, drift = self.seen_until_s, self.tracker.drift
        gain = self.gain_at(now_s, settings)
        return GainStatus(
            reference="heater" if settings.heater else "line",
            gain=gain.value,
            gain_error=gain.value * gain.relative_error,
            is_certain=gain.is_certain,
            unmeasured_s=now_s - (drift.time_s if drift else self.start_s or 0.0),
            is_overdue=self._is_overdue(now_s, settings),
        )

    def _measured_gain(self, time_s: float, settings: AnalysisSettings) -> Gain | None:
        """None until the reference has been measured."""
        estimate = self.tracker.estimate(time_s)
        if estimate is None or self.first_height is None:
            return None
        value = self.base_gain(settings) * self.first_height / estimate.height
        return Gain(value, estimate.relative_error, estimate.is_certain)

    def _is_overdue(self, time_s: float, settings: AnalysisSettings) -> bool:
        first_wait_s = _FIRST_HEATER_WAIT_S if settings.heater else _FIRST_LINE_WAIT_S
        since_s = self.tracker.drift.time_s if self.tracker.drift else self.start_s
        return since_s is not None and time_s - since_s > (self.tracker.overdue_s or first_wait_s)

    def _note_start(self, position: int, context: Context) -> None:
        if self.start_s is None:
            self.start_s = context.time_s(position)

    def _note_restarts_before(self, onset: float) -> None:
        while self.restarts and self.restarts[0] <= onset:
            del self.restarts[0]
            self.tracker.is_interrupted = True

    def _scaled(self, pulse: Pulse, context: Context) -> ScaledPulse:
        settings = context.settings
        gain = self.gain_at(context.time_s(pulse.onset), settings)
        scaled = ScaledPulse(
            **{one.name: getattr(pulse, one.name) for one in fields(Pulse)},
            gain=gain.value,
            relative_gain_error=gain.relative_error,
            base_gain=self.base_gain(settings),
        )
        if not gain.is_certain:
            scaled.flags += (GAIN_UNCERTAIN,)
        return scaled
