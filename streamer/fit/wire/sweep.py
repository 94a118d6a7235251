"""Fits the resonance of a wire to a frequency sweep."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from streamer.fit.arrays import Floats
from streamer.fit.wire.resonance import Resonance

Complexes = NDArray[np.complex128]

# These limits are chosen by judgement.
MIN_FREQUENCIES = 8
_MIN_POINTS_IN_RESONANCE = 4
_MAX_WIDTH_ERROR_SHARE = 0.2
# As shares of the resonance's height: the rms residual, and its smooth part for a warning.
_MAX_RESIDUAL_SHARE, _NOTABLE_DISTORTION_SHARE = 0.2, 0.0075
# A resonance must beat a smooth background by this much in chi-square.
_MIN_CHI2_GAIN = 50.0
_START_CENTRES, _START_WIDTHS, _START_POINTS = 25, 12, 1000


class NoResonanceError(ValueError):
    """The sweep does not show a resonance. The text says why."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points in the order in which they were taken."""

    frequency_hz: Floats
    response: Complexes
    """(X + iY) / drive."""


@dataclass(frozen=True)
class SweepFit:
    """Errors are one sigma. Those of a complex number hold for each of its parts."""

    resonance: Resonance
    frequency_error_hz: float
    width_error_hz: float
    amplitude_error: float
    background_error: float
    residual_share: float
    """The rms residual of X and Y, over the height of the resonance."""
    is_distorted: bool
    """Whether the residuals are more than noise."""


def response(resonance: Resonance, frequency_hz: Floats) -> Complexes:
    """(X + iY) / drive in the steady state."""
    line = _line(frequency_hz, resonance.frequency_hz, resonance.width_hz)
    model = complex(*resonance.amplitude) * line + complex(*resonance.background)
    return model if resonance.y_sign == 1 else model.conj()


def fit_sweep(sweep: Sweep) -> SweepFit:
    """Try both signs of Y. Raises `NoResonanceError` rather than return doubtful numbers."""
    frequency_hz = sweep.frequency_hz
    if (count := len(np.unique(frequency_hz))) < MIN_FREQUENCIES:
        raise NoResonanceError(f"it needs {MIN_FREQUENCIES} different frequencies, and has {count}")
    if not (scale := float(np.std(sweep.response))) > 1e-12 * np.abs(sweep.response).max():
        raise NoResonanceError("X and Y do not change")
    signals = {1: sweep.response / scale, -1: sweep.response.conj() / scale}
    fits = {sign: _best_line(frequency_hz, signal) for sign, signal in signals.items()}
    sign = min(fits, key=lambda one: fits[one][0])
    _, centre_hz, width_hz = fits[sign]
    line = _line(frequency_hz, centre_hz, width_hz)
    amplitude, background, residuals = _project(line, signals[sign])
    variance = max(_power(residuals) / (2 * len(residuals) - 6), 1e-24)
    # Residuals that follow each other hold fewer independent points than they seem to.
    neighbours = np.vdot(residuals[1:], residuals[:-1]).real / (_power(residuals) or 1.0)
    correlation = min(max(neighbours, 0.0), 1 - 2 / len(residuals))
    variance_factor = (1 + correlation) / (1 - correlation)
    errors = _unit_errors(line, amplitude, width_hz) * math.sqrt(variance * variance_factor)
    if _smooth_power(frequency_hz, signals[sign]) - _power(residuals) < _MIN_CHI2_GAIN * variance:
        raise NoResonanceError("noise on a smooth background explains X and Y as well")
    share = math.sqrt(variance) * width_hz / abs(amplitude)
    is_correlated = correlation > 3 / math.sqrt(2 * len(residuals))
    amplitude, background = scale * amplitude, scale * background
    parts = (amplitude.real, amplitude.imag), (background.real, background.imag)
    fit = SweepFit(
        Resonance(centre_hz, width_hz, *parts, sign),
        frequency_error_hz=float(errors[0]),
        width_error_hz=float(errors[1]),
        amplitude_error=scale * float(errors[2]),
        background_error=scale * float(errors[4]),
        residual_share=share,
        is_distorted=bool(is_correlated and share * correlation**0.5 > _NOTABLE_DISTORTION_SHARE),
    )
    _check(fit, frequency_hz)
    return fit


def _check(fit: SweepFit, frequency_hz: Floats) -> None:
    centre_hz, width_hz = fit.resonance.frequency_hz, fit.resonance.width_hz
    low_hz, high_hz = frequency_hz.min(), frequency_hz.max()
    best = f"the best fit, at {centre_hz:.7g} Hz and {width_hz:.3g} Hz wide,"
    if not low_hz + width_hz / 2 <= centre_hz <= high_hz - width_hz / 2:
        raise NoResonanceError(
            f"{best} is not within its {low_hz:.7g} to {high_hz:.7g} Hz; sweep a wider range"
        )
    if np.count_nonzero(abs(frequency_hz - centre_hz) <= width_hz) < _MIN_POINTS_IN_RESONANCE:
        raise NoResonanceError(f"{best} rests on too few points; sweep in smaller steps")
    if fit.residual_share > _MAX_RESIDUAL_SHARE:
        raise NoResonanceError(
            f"{best} misses the points by {fit.residual_share:.0%} of its height"
        )
    if not fit.width_error_hz <= _MAX_WIDTH_ERROR_SHARE * width_hz:
        raise NoResonanceError(f"{best} has an error of {fit.width_error_hz:.2g} Hz in its width")


def _line(frequency_hz: Floats, centre_hz: float, width_hz: float) -> Complexes:
    """i f / (f0² - f² + i f W), which is 1 / (W + 2i (f - f0)) near the resonance."""
    twice_detuning_hz = (frequency_hz - centre_hz) * (1 + centre_hz / frequency_hz)
    return np.asarray(1 / (width_hz + 1j * twice_detuning_hz))


def _power(values: Complexes) -> float:
    return float(np.vdot(values, values).real)


def _project(line: Complexes, signal: Complexes) -> tuple[complex, complex, Complexes]:
    """Amplitude and background, which are linear, and the residuals."""
    centred = line - line.mean()
    amplitude = complex(np.vdot(centred, signal)) / (_power(centred) or 1.0)
    background = complex(signal.mean() - amplitude * line.mean())
    return amplitude, background, signal - amplitude * line - background


def _best_line(frequency_hz: Floats, signal: Complexes) -> tuple[float, float, float]:
    """The residual power, the centre and the width, started from the best of a grid."""
    span_hz, some = np.ptp(frequency_hz), slice(None, None, len(signal) // _START_POINTS + 1)
    farthest = np.abs(signal - np.median(signal.real) - 1j * np.median(signal.imag)).argmax()
    centres_hz = np.quantile(frequency_hz, np.linspace(0, 1, _START_CENTRES))
    widths_hz = np.geomspace(span_hz / len(signal), span_hz, _START_WIDTHS)
    start_hz, unit_hz = min(
        product([frequency_hz[farthest], *centres_hz], widths_hz),
        key=lambda one: _power(_project(_line(frequency_hz[some], *one), signal[some])[2]),
    )

    def in_hertz(values: Floats) -> tuple[float, float]:
        return float(start_hz + unit_hz * values[0]), float(unit_hz * math.exp(values[1]))

    def residuals(values: Floats) -> Floats:
        return _project(_line(frequency_hz, *in_hertz(values)), signal)[2].view(np.float64)

    bounds = [-np.inf, -10], [np.inf, 10]
    best = least_squares(residuals, [0.1, 0.1], "3-point", bounds)
    return 2 * best.cost, *in_hertz(best.x)


def _unit_errors(line: Complexes, amplitude: complex, width_hz: float) -> Floats:
    """For unit noise: of the centre, the width, and the parts of amplitude and background."""
    slope, ones = width_hz * amplitude * line**2, np.ones_like(line)
    columns = [2j * slope, -slope, width_hz * line, 1j * width_hz * line, ones, 1j * ones]
    jacobian = np.array(columns).view(np.float64)
    variances = np.abs(np.diag(np.linalg.pinv(jacobian @ jacobian.T, hermitian=True)))
    return np.asarray(np.sqrt(variances) * [*[width_hz] * 4, 1, 1])


def _smooth_power(frequency_hz: Floats, signal: Complexes) -> float:
    """What a straight line in frequency leaves."""
    return _power(_project(frequency_hz.astype(np.complex128), signal)[2])
