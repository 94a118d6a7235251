"""Least squares for the positions and heights of all peaks at once (the paper's 3.4, step 2)."""

from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.wavelet.model import PeakModel, Peaks

_MAX_STEPS = 30
_CONVERGED = 1e-4
_DUPLICATE_RISES = 0.4


@dataclass(frozen=True, eq=False)
class JointFit:
    """Peaks in order of onset. `offset` and `pulses` cover the piece and add up to the fit."""

    peaks: Peaks
    offset: Floats
    pulses: Floats


class JointFitter:
    """Fits peaks and a free offset to one piece of data, in which NaN is left out.

    The offset is there because minima lie below the true baseline. Each long gap starts a new one.
    """

    def __init__(self, signal: Floats, model: PeakModel) -> None:
        self._model = model
        self._count = len(signal)
        present = np.isfinite(signal)
        self._positions = np.flatnonzero(present).astype(float)
        self._data = signal[present]
        stretch = np.zeros(len(signal), dtype=np.int64)
        for start, stop in runs(~present):
            if start > 0 and stop < len(signal) and stop - start > model.lengths.measured:
                stretch[stop:] += 1
        self._offsets = (stretch == np.arange(stretch[-1] + 1)[:, None]).astype(float)
        self._levels = self._offsets[:, present] / np.sqrt(np.bincount(stretch[present]))[:, None]

    def fit(self, peaks: Peaks) -> JointFit:
        """Refine the peaks. Non-positive ones are dropped and near-duplicates merged."""
        while len(peaks):
            fitted = self._minimise(peaks)
            peaks = self._tidy(fitted)
            if len(peaks) == len(fitted):
                break
        pulses = self._model.draw(peaks, self._count)
        rest = self._data - pulses[self._positions.astype(np.intp)]
        means = self._levels @ rest / self._levels.sum(axis=1)
        return JointFit(peaks, means @ self._offsets, pulses)

    def height_errors(self, peaks: Peaks) -> Floats:
        """Each height's standard deviation under white noise of unit rms."""
        jacobian = self._level(np.vstack(self._model.columns(self._positions, peaks.onsets)))
        curvature = jacobian @ jacobian.T + 1e-9 * np.eye(len(jacobian))
        return np.sqrt(np.abs(np.diag(np.linalg.inv(curvature))[: len(peaks)]))

    def _level(self, rows: Floats) -> Floats:
        """What is left of each row once the offsets have taken their share."""
        return rows - rows @ self._levels.T @ self._levels

    def _minimise(self, peaks: Peaks) -> Peaks:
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
            trial = Peaks(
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

    def _tidy(self, peaks: Peaks) -> Peaks:
        """Without this, a large pulse ends up shared among several peaks."""
        peaks = peaks[np.argsort(peaks.onsets)]
        apart = np.diff(peaks.onsets, prepend=-np.inf) > _DUPLICATE_RISES * self._model.lengths.rise
        firsts = np.flatnonzero(apart)
        merged = Peaks(peaks.onsets[firsts], np.add.reduceat(peaks.heights, firsts))
        return merged[merged.heights > 0]
