"""Holds the gain by a line of the spectrum, whose position is measured again and again."""

import math
from dataclasses import dataclass, field

from streamer.channel.gain.line import LineMeter, line_pace
from streamer.channel.gain.stabiliser import Context, Gain, Stabiliser
from streamer.channel.gain.tracker import HeightTracker
from streamer.fit.results import FitResult, Pulse
from streamer.fit.settings import AnalysisSettings


@dataclass
class LineStabiliser(Stabiliser):
    """It needs no marker, and so holds no result back."""

    configured_gain: float = math.nan
    """The gain that told it where to look for the line."""
    line: LineMeter = field(default_factory=LineMeter)

    def apply(self, settings: AnalysisSettings) -> None:
        """Look for the line anew if the gain or the window was changed.

        The user may have changed them because another line was taken for this one.
        """
        pace = line_pace(settings.gain_line_window)
        if (self.configured_gain, self.tracker.pace) != (settings.gain, pace):
            self.configured_gain = settings.gain
            self.tracker, self.line = HeightTracker(pace), LineMeter()

    def gain_at(self, time_s: float, settings: AnalysisSettings) -> Gain:
        """Until the first reading, the line may be anywhere in its window."""
        unmeasured = Gain(settings.gain, settings.gain_line_window, False)
        return self._measured_gain(time_s, settings) or unmeasured

    def follow(self, result: FitResult, context: Context) -> FitResult:
        """Give each pulse its gain, and then learn from it."""
        self._note_start(result.start, context)
        pulses: list[Pulse] = []
        for pulse in result.pulses:
            self._note_restarts_before(pulse.onset)
            pulses.append(self._scaled(pulse, context))
            time_s = context.time_s(pulse.onset)
            if time_s >= self.seen_until_s and pulse.height > 0 and not pulse.flags:
                self._read_line(pulse.height, time_s, context.settings)
        self.seen_until_s = max(self.seen_until_s, context.time_s(result.stop))
        return FitResult(result.start, result.stop, pulses, result.dead)

    def _read_line(self, height: float, time_s: float, settings: AnalysisSettings) -> None:
        expected = float(self.reference) / self.gain_at(time_s, settings).value
        if reading := self.line.add(time_s, height, expected, settings.gain_line_window):
            self.tracker.add(reading)
