"""The resonance width of a wire, sample by sample.

With w = W + 2i (f - f0), the wire obeys dz/dt = π (D C - w z). Over one step of length h,

    w = (D C - Δz / (π h)) / mean(z),

which is free of the wire's lag 1 / (π W). At steps much longer than the lag, this becomes the
steady state w = D C / z by itself. One fixed low-pass then takes out the noise of Δz.
"""

import cmath
import math
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.wire.resonance import Wire
from streamer.fit.wire.retuning import RetuningWatch, StepLimits

# After a retuning, the lock-in's filter needs the longest of these. Four poles of 0.3 s take 5 s,
# and the real log that we have takes 5 rows.
_LOCK_IN_S, _LOCK_IN_ROWS, _LOCK_IN_LAGS = 5.0, 8, 5.0
# The low-pass then runs for this many time constants before its output counts, and after a gap.
_RETUNED_CONSTANTS, _GAP_CONSTANTS = 5.0, 2.0
# As shares of the drive and of the width. On the simulated wire behind four poles of 0.3 s, a
# lone step of this size shows as 0.4 keV. The frequency has an effect only in second order.
_DRIVE_LIMITS = StepLimits(lone=0.001, held_settlings=1.0, drift=0.01, sweep_margin=0.0)
_FREQUENCY_LIMITS = StepLimits(lone=0.05, held_settlings=6.0, drift=0.1, sweep_margin=1.5)
# Further from the resonance, the width has over five times its usual noise.
_MAX_DETUNING_WIDTHS = 1.0
# A pulse has to rise over a sample or more for its template to be smooth.
_MIN_LOW_PASS_ROWS = 1.0
_UNKNOWN_GAP_ROWS = 2**31


def low_pass_s(wire: Wire, rate_hz: float) -> float:
    """The time constant. At the wire's lag during the sweep, white noise stays white."""
    return max(1 / (math.pi * wire.resonance.width_hz), _MIN_LOW_PASS_ROWS / rate_hz)


@dataclass
class WidthFilter:
    """Its fields are its whole state, since they go into the checkpoint."""

    detuning_hz: float = math.nan
    """The drive's frequency less that of the resonance, lately, from the signal's phase."""
    width_hz: float = math.nan
    """The output of the low-pass."""
    signal: tuple[float, float] = (math.nan, math.nan)
    """z in the last row that could be used."""
    row: int = 0
    """The number of the next one."""
    missing_rows: int = 0
    """Since the last that could be used."""
    live_row: int = 0
    """The rows before this one are dead."""
    drive: RetuningWatch = field(default_factory=RetuningWatch)
    frequency: RetuningWatch = field(default_factory=RetuningWatch)

    def push(self, columns: Floats, wire: Wire, rate_hz: float) -> Floats:
        """The width in hertz for each further row of `wire.inputs`. NaN is dead time."""
        # A plain loop rounds alike however the rows are cut, and is the quickest for one row.
        xs, ys, *others = columns.T.tolist()
        drives = others.pop(0) if isinstance(wire.drive, str) else repeat(wire.drive)
        frequencies = others.pop() if isinstance(wire.frequency, str) else repeat(wire.frequency)
        resonance, pi_step_s = wire.resonance, math.pi / rate_hz
        amplitude, background = complex(*resonance.amplitude), complex(*resonance.background)
        constant_rows = low_pass_s(wire, rate_hz) * rate_hz
        weight = -math.expm1(-1 / constant_rows)
        lock_in_rows = max(_LOCK_IN_S * rate_hz, _LOCK_IN_ROWS, _LOCK_IN_LAGS * constant_rows)
        resuming_rows = math.ceil(_RETUNED_CONSTANTS * constant_rows)
        settling_rows = math.ceil(lock_in_rows) + resuming_rows
        last, widths_hz = complex(*self.signal), [math.nan] * len(xs)
        first_row, self.row = self.row, self.row + len(xs)
        rows = zip(range(first_row, self.row), xs, ys, drives, frequencies, strict=False)
        for row, x, y, drive, frequency_hz in rows:
            if drive != self.drive.value or frequency_hz != self.frequency.value:
                self._retune(drive, frequency_hz, row, settling_rows, resonance.width_hz)
            force = drive * amplitude
            signal = complex(x, resonance.y_sign * y) - drive * background
            steady_hz = force / signal if signal else math.nan
            if not (drive and cmath.isfinite(steady_hz + signal + frequency_hz)):
                self.missing_rows += 1
                continue
            if cmath.isnan(last):
                last, self.detuning_hz = signal, steady_hz.imag / 2
            before, last = last, signal
            self.detuning_hz += weight * (steady_hz.imag / 2 - self.detuning_hz)
            if self.missing_rows:
                gap_rows = min(self.missing_rows, math.ceil(_GAP_CONSTANTS * constant_rows))
                self.live_row, self.missing_rows = max(self.live_row, row + gap_rows), 0
            if not abs(steady_hz.imag) < 2 * _MAX_DETUNING_WIDTHS * steady_hz.real:
                self.live_row = max(self.live_row, row + settling_rows)
            if self.live_row - row > resuming_rows:
                continue
            width_hz = _mean_width_hz(before, signal, force, pi_step_s)
            if not math.isfinite(width_hz):
                self.missing_rows += 1
                continue
            if math.isnan(self.width_hz):
                self.width_hz = steady_hz.real
            self.width_hz += weight * (width_hz - self.width_hz)
            if row >= self.live_row:
                widths_hz[row - first_row] = self.width_hz
        self.signal = last.real, last.imag
        return np.array(widths_hz)

    def interrupt(self) -> None:
        """The next row does not follow the last one."""
        if not math.isnan(self.width_hz):
            self.missing_rows = _UNKNOWN_GAP_ROWS

    def _retune(
        self, drive: float, frequency_hz: float, row: int, settling_rows: int, swept_hz: float
    ) -> None:
        width_hz = self.width_hz if self.width_hz > 0 else swept_hz
        for watch, value, scale, limits in (
            (self.drive, drive, abs(drive), _DRIVE_LIMITS),
            (self.frequency, frequency_hz, width_hz, _FREQUENCY_LIMITS),
        ):
            if value != watch.value and math.isfinite(value):
                dead_rows = watch.dead_rows(value, row, settling_rows, limits, scale)
                self.live_row = max(self.live_row, row + dead_rows)


def _mean_width_hz(before: complex, after: complex, force: complex, pi_step_s: float) -> float:
    """The steady W that takes z from `before` to `after` in one step."""
    change = after - before
    loss = force - change / pi_step_s
    try:
        # z relaxes exponentially, so its mean lies from half way to all the way to `after`.
        lags = max(pi_step_s * (2 * loss / (before + after)).real, 1e-3)
        share = -1 / math.expm1(-lags) - 1 / lags
        return (loss / (before + share * change)).real
    except ZeroDivisionError:
        return math.nan
