"""Flag, refit, subtract, and again until the residuals are noise (the paper's 3.4)."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from streamer.fit.arrays import Floats, runs
from streamer.fit.wavelet.flags import flag_peaks
from streamer.fit.wavelet.joint_fit import JointFit, JointFitter
from streamer.fit.wavelet.lengths import Lengths
from streamer.fit.wavelet.model import PeakModel, PeakParameters
from streamer.fit.wavelet.noise import robust_rms, slow_rms

# The paper rejects a piece after this many iterations.
MAX_ITERATIONS = 20
# No model peak is exact. Near a huge pulse, this share of its height counts as noise.
# Chosen on simulated data.
_MODEL_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class PieceFit:
    """The best fit to a piece. `mean_square` is the reduced chi-square times the noise variance."""

    best: JointFit
    snr: Floats
    unit_errors: Floats
    mean_square: float
    rejected: bool


def fit_piece(
    raw: Floats, denoised: Floats, start_peaks: PeakParameters, model: PeakModel, slope_noise: float
) -> PieceFit:
    """Fit a piece whose baseline is subtracted, starting from the peaks of an earlier fit.

    At least one sample must be present. Onsets count from the first sample of the piece.
    """
    lengths = model.lengths
    fitter, fit = _first_fit(raw, denoised, start_peaks, model, slope_noise)
    best, least = fit, _mean_square(raw, fit)
    iterations = 1
    rejected = False
    while len(new := _flagged_peaks(denoised, fit, slope_noise, lengths)):
        if iterations == MAX_ITERATIONS:
            rejected = True
            break
        iterations += 1
        previous, fit = fit, fitter.fit(fit.peaks + new)
        mean_square = _mean_square(raw, fit)
        gained = mean_square < 0.999 * least
        if mean_square < least:
            best, least = fit, mean_square
        if len(fit.peaks) <= len(previous.peaks) and not gained:
            break  # No new peak survived, so the same flags would come back for ever.
    snr = signal_to_noise(best.peaks, denoised - best.offset - best.pulses, lengths)
    return PieceFit(best, snr, fitter.height_errors(best.peaks), least, rejected)


def signal_to_noise(peaks: PeakParameters, residuals: Floats, lengths: Lengths) -> Floats:
    """Each height over the largest residual within 35 samples centred on the peak's maximum.

    It is zero for a peak with no sample there.
    """
    ratios = np.zeros(len(peaks))
    for index, (onset, height) in enumerate(zip(peaks.onsets, peaks.heights, strict=True)):
        top = round(onset + lengths.rise)
        near = residuals[max(top - lengths.half_flag, 0) : max(top + lengths.half_flag + 1, 0)]
        if np.isfinite(near).any():
            ratios[index] = height / max(np.nanmax(np.abs(near)), 1e-9 * height)
    return ratios


def _first_fit(
    raw: Floats, denoised: Floats, start_peaks: PeakParameters, model: PeakModel, slope_noise: float
) -> tuple[JointFitter, JointFit]:
    """The first iteration. It also tells whether the slope through the minima can be trusted."""
    noise = robust_rms(raw - denoised)
    fitter = JointFitter(denoised, model, noise, tilted=True)
    fit = fitter.fit(start_peaks)
    new = _flagged_peaks(denoised, fit, slope_noise, model.lengths)
    new += _hidden_peaks(denoised - fit.pulses, fit.peaks, slope_noise, model.lengths)
    if len(new):
        fit = fitter.fit(fit.peaks + new)
    tilted = bool(np.ptp(fit.offset) > noise)
    # Coloured noise moves heights more than its fast part tells. The cap is for unfitted pulses.
    slow_noise = slow_rms(raw - fit.offset - fit.pulses, model.lengths.half_flag)
    fitter = JointFitter(denoised, model, min(slow_noise, 3 * noise), tilted)
    return fitter, fitter.fit(fit.peaks)


def _flagged_peaks(
    denoised: Floats, fit: JointFit, slope_noise: float, lengths: Lengths
) -> PeakParameters:
    """A model peak at the maximum of each interval flagged in the residuals."""
    residuals = denoised - fit.offset - fit.pulses
    nearby = maximum_filter1d(fit.pulses, 3 * lengths.measured)
    noise = np.hypot(slope_noise, _MODEL_ERROR * nearby / lengths.rise)
    tops = flag_peaks(residuals, noise, lengths)
    return PeakParameters(tops.astype(np.float64) - lengths.rise, np.abs(residuals[tops]))


def _mean_square(raw: Floats, fit: JointFit) -> float:
    residuals = (raw - fit.offset - fit.pulses)[np.isfinite(raw)]
    return float(residuals @ residuals) / max(len(residuals) - 2 * len(fit.peaks) - 1, 1)


def _hidden_peaks(
    residuals: Floats, known: PeakParameters, slope_noise: float, lengths: Lengths
) -> PeakParameters:
    """Pulses that rose unseen, in a gap or before the piece, and so show only as a fall."""
    gaps = runs(np.isnan(residuals))
    resumed = {0} | {stop for start, stop in gaps if stop - start >= lengths.rise / 2}
    hidden = PeakParameters()
    for first in sorted(resumed):
        after = residuals[first : first + lengths.measured]
        if not len(after) or np.isnan(after[0]):
            continue
        fall = after[0] - np.nanmin(after)
        onset = first - lengths.rise
        if fall > 4 * slope_noise * lengths.rise and all(abs(known.onsets - onset) > lengths.rise):
            hidden += PeakParameters(np.array([onset]), np.array([fall]))
    return hidden
