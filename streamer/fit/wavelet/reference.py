"""The reference peak, taken from an isolated pulse in the data (the paper's 3.3)."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from streamer.fit.arrays import Floats
from streamer.fit.template.shape import PulseShape, two_exponential
from streamer.fit.wavelet.flags import derivative_noise, flag_peaks
from streamer.fit.wavelet.lengths import Lengths
from streamer.fit.wavelet.noise import robust_rms

# The paper asks for a pulse of this many times the noise.
LEAST_SNR = 10.0
# The rest were chosen on simulated data.
# A pulse is isolated if no rise of this many times the noise lies this near before or after it.
_NEIGHBOUR_SNR, _CLEAR_WIDTHS_BEFORE, _CLEAR_WIDTHS_AFTER = 4.0, 5, 3
# The reference is the most typical of this many.
_KEPT_PULSES = 9


@dataclass(frozen=True)
class IsolatedPulse:
    """An isolated pulse that could serve as the reference, and its height in signal units."""

    shape: PulseShape
    height: float


def add_isolated_pulses(
    kept: list[IsolatedPulse],
    raw: Floats,
    denoised: Floats,
    search: range,
    lengths: Lengths,
    rate_hz: float,
) -> list[IsolatedPulse]:
    """The `kept` pulses, highest first, and the isolated ones whose maximum lies in `search`.

    Once there are enough, a pulse must be twice as high as the lowest to replace it, so that the
    reference soon stops changing.
    """
    before = round(_CLEAR_WIDTHS_BEFORE * lengths.width) + 4
    after = round(_CLEAR_WIDTHS_AFTER * lengths.width) + 4
    tops = flag_peaks(denoised, derivative_noise(denoised), lengths)
    # Noise that outlives the shrinkage is flagged too, and must not count as a neighbour.
    climbs = denoised[tops] - denoised[np.maximum(tops - 2 * lengths.half_flag, 0)]
    tops = tops[~(climbs < _NEIGHBOUR_SNR * robust_rms(raw - denoised))]
    alone = (np.diff(tops, prepend=0) >= before) & (np.diff(tops, append=len(raw)) >= after)
    for top in tops[alone].tolist():
        least_height = 2 * kept[-1].height if len(kept) == _KEPT_PULSES else 0.0
        around = slice(top - after, top + after)
        if top not in search or not denoised[top] - denoised[around.start] > least_height:
            continue
        if np.isfinite(raw[around]).all():
            found = _measure(raw[around], denoised[around], rate_hz)
            if found is not None:
                kept = sorted([*kept, found], key=lambda one: -one.height)[:_KEPT_PULSES]
    return kept


def most_typical(pulses: list[IsolatedPulse]) -> PulseShape:
    """The pulse nearest to the others, high ones counting most: hidden pile-up stands apart."""
    time_s = np.linspace(0, 2 * pulses[0].shape.width_s, 100)
    curves = np.array([pulse.shape.at(time_s) for pulse in pulses])
    distances = np.linalg.norm(curves[:, None] - curves, axis=2)
    heights = np.array([pulse.height for pulse in pulses])
    return pulses[int(np.argmin(distances @ heights))].shape


def _measure(raw: Floats, denoised: Floats, rate_hz: float) -> IsolatedPulse | None:
    """Cut out the pulse whose maximum is the middle sample, unless it is low or not pulse-like.

    A two-exponential fit gives the onset, the level and the tail's decay. The rest is data.
    """
    middle = len(raw) // 2
    positions = np.arange(len(raw), dtype=float)
    floor, scale = denoised[0], denoised[middle] - denoised[0]
    raw, denoised = (raw - floor) / scale, (denoised - floor) / scale
    fast_noise = robust_rms(raw - denoised)
    if LEAST_SNR * fast_noise > 1:
        return None

    def misfit(guess: Floats) -> Floats:
        onset, height, level, log_rise, log_decay = guess
        pulse = two_exponential(positions - onset, np.exp(log_rise), np.exp(log_decay))
        return np.asarray(height * pulse + level - raw)

    # Start from the pulse's own width at half height: the shape in use may be far off.
    half_up = int(np.flatnonzero(denoised[:middle] < 0.5)[-1])
    log_width = np.log(max(np.sum(denoised[half_up:] > 0.5) / 1.15, 1.0))
    result = least_squares(
        misfit,
        [max(half_up - 0.1 * np.exp(log_width), 0), 1, 0, log_width - 1.3, log_width - 0.3],
        bounds=([0, 0, -1, *[log_width - 6] * 2], [middle, 2, 1, *[log_width + 2] * 2]),
    )
    onset, height, level = result.x[:3]
    rise_s, decay_s = sorted(float(one) / rate_hz for one in np.exp(result.x[3:]))
    own = Lengths.of(PulseShape(rise_s, decay_s), rate_hz)
    noise = float(np.std(result.fun[: max(int(onset), 2)]))
    quiet_before = noise < np.hypot(3 * fast_noise, 0.002 * height)
    pulse_like = np.std(result.fun[int(onset) :]) < np.hypot(1.5 * noise, 0.02 * height)
    measured = min(own.measured, int(len(raw) - 1 - onset))
    whole = own.width >= 2 and measured >= own.width
    if not (quiet_before and pulse_like and whole and height > LEAST_SNR * noise):
        return None
    head = CubicSpline(positions, denoised - level)(onset + np.arange(measured + 1))
    head[0] = 0.0
    tail = head[-1] * np.exp(-np.arange(1, own.reference - measured) / (decay_s * rate_hz))
    table = np.append(head, tail) / head.max()
    return IsolatedPulse(PulseShape(rise_s, decay_s, table, 1 / rate_hz), float(height * scale))
