"""Least squares for the positions and heights of all peaks at once (the paper's 3.4, step 2)."""

from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.wavelet.model import PeakModel, PeakParameters

# All of these were chosen on simulated data.
# The minimiser stops after this many steps, or when one gains less than this share of chi-square.
_MAX_STEPS, _CONVERGED = 30, 1e-4
# Peaks closer than this share of the rise time are merged.
_DUPLICATE_RISES = 0.2
# A peak below this many standard deviations is dropped.
_LEAST_SIGNIFICANCE = 4.0


@dataclass(frozen=True, eq=False)
class JointFit:
    """Peaks in order of onset. `offset` and `pulses` cover the piece and add up to the fit."""

    peaks: PeakParameters
    offset: Floats
    pulses: Floats


class JointFitter:
    """Fits peaks and a free offset to one piece of data, in which NaN is left out.

    The offset is there because minima lie below the true baseline. Each long gap starts a new one.
    With `tilted` it has a free slope too. `noise` is the rms of the raw samples.
    """

    def __init__(self, signal: Floats, model: PeakModel, noise: float, tilted: bool) -> None:
        self._noise = noise
        self._model = model
        self._count = len(signal)
        present = np.isfinite(signal)
        self._present = present
        self._positions = np.flatnonzero(present).astype(float)
        self._data = signal[present]
        section = np.zeros(len(signal), dtype=np.int64)
        for start, stop in runs(~present):
            if start > 0 and stop < len(signal) and stop - start > model.lengths.measured:
                section[stop:] += 1
        terms = (section == np.arange(section[-1] + 1)[:, None]).astype(float)
        if tilted and len(self._data) > len(terms):
            terms = np.vstack((terms, np.linspace(-1, 1, len(signal))))
        # Combined so that they are orthonormal over the samples present.
        factor = np.linalg.cholesky(terms[:, present] @ terms[:, present].T)
        self._terms = np.linalg.inv(factor) @ terms
        self._levels = self._terms[:, present]

    def fit(self, peaks: PeakParameters) -> JointFit:
        """Refine the peaks, and again whenever some have had to be merged or dropped."""
        while len(peaks):
            fitted = self._minimise(peaks)
            peaks = self._merge_and_prune(fitted)
            if len(peaks) == len(fitted):
                break
        pulses = self._model.draw(peaks, self._count)
        offset = self._levels @ (self._data - pulses[self._present]) @ self._terms
        return JointFit(peaks, offset, pulses)

    def height_errors(self, peaks: PeakParameters) -> Floats:
        """Each height's standard deviation under white noise of unit rms."""
        jacobian = self._level(np.vstack(self._model.columns(self._positions, peaks.onsets)))
        curvature = jacobian @ jacobian.T + 1e-9 * np.eye(len(jacobian))
        variances = np.linalg.inv(curvature).diagonal()[: len(peaks)]
        return np.asarray(np.sqrt(np.abs(variances)), dtype=np.float64)

    def _level(self, rows: Floats) -> Floats:
        """What is left of each row once the offsets have taken their share."""
        return np.asarray(rows - rows @ self._levels.T @ self._levels)

    def _minimise(self, peaks: PeakParameters) -> PeakParameters:
        """Levenberg-Marquardt. scipy's costs several times as much on problems this small."""
        lengths, count = self._model.lengths, len(peaks)
        values, slopes = self._model.columns(self._positions, peaks.onsets)
        misfit = self._level(self._data - peaks.heights @ values)
        damping = 1e-3
        for _ in range(_MAX_STEPS):
            # Shifts are solved as height times shift, which keeps the signal's unit out of it.
            jacobian = self._level(np.vstack((values, -slopes)))
            curvature = jacobian @ jacobian.T
            curvature[np.diag_indices(2 * count)] += damping * (curvature.diagonal() + 1e-3)
            step = np.linalg.solve(curvature, jacobian @ misfit)
            shifts = step[count:] / np.where(peaks.heights == 0, np.inf, peaks.heights)
            onsets = peaks.onsets + np.clip(shifts, -lengths.rise / 2, lengths.rise / 2)
            trial = PeakParameters(
                np.clip(onsets, -lengths.measured, self._count - 1), peaks.heights + step[:count]
            )
            trial_values, trial_slopes = self._model.columns(self._positions, trial.onsets)
            trial_misfit = self._level(self._data - trial.heights @ trial_values)
            cost = misfit @ misfit
            gain = cost - trial_misfit @ trial_misfit
            if gain > 0:
                peaks, values, slopes, misfit = trial, trial_values, trial_slopes, trial_misfit
            if abs(gain) <= _CONVERGED * cost:
                break
            damping = max(damping / 5, 1e-6) if gain > 0 else max(damping * 10, 1e-3)
        return peaks

    def _merge_and_prune(self, peaks: PeakParameters) -> PeakParameters:
        """Merge near-duplicates and drop non-positive peaks, or else the least significant one.

        Without this a large pulse is shared among several peaks, and rows of them mimic drift.
        """
        peaks = peaks[np.argsort(peaks.onsets)]
        apart = np.diff(peaks.onsets, prepend=-np.inf) > _DUPLICATE_RISES * self._model.lengths.rise
        firsts = np.flatnonzero(apart)
        merged = PeakParameters(peaks.onsets[firsts], np.add.reduceat(peaks.heights, firsts))
        kept = merged[merged.heights > 0]
        if len(kept) == len(peaks):
            as_noise = kept.heights / self.height_errors(kept)
            if as_noise.min() < _LEAST_SIGNIFICANCE * self._noise:
                return kept[np.arange(len(kept)) != np.argmin(as_noise)]
        return kept
