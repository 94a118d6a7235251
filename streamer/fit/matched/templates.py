"""Tables of every waveform in the fit, at any onset between samples, raw and whitened."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel, sample_loop
from streamer.fit.sampling import FitSampling
from streamer.fit.template.scatter import span_edges
from streamer.fit.template.shape import PulseShape

Tables = NDArray[np.float32]
"""Indexed by waveform, power of the phase (a cubic) and sample. The last sample continues."""

PULSE_WAVE, D_WIDTH_WAVE, D_RISE_WAVE, SPIKE_WAVE, JUMP_WAVE, STEP_WAVE, CREEP_WAVE = range(7)

VECTOR_SAMPLES = 16
"""Vectorised sums run fastest over a multiple of this many samples."""

# A cubic through these phases gives a waveform between samples. They are the Gauss-Lobatto points.
_PHASES = np.array([0.0, 0.28, 0.72, 1.0])
_TO_CUBIC = np.linalg.inv(np.vander(_PHASES, increasing=True))
# A table ends when the tail is down to exp(-16), or 1e-7, plus room for the whitening filter.
_TABLE_DECAYS, _TABLE_SPARE_SAMPLES = 16, 40
# The optimal filter ends sooner, which leaves out exp(-8) of the tail's power.
_FILTER_DECAYS = 4
# The relative change by which the template is differentiated in width and rise.
_DERIVATIVE_STEP = 1e-3
# Creep is (1 - t / table length) to this power, a slow decay. Chosen on simulated data.
_CREEP_POWER = 4
# Keeps the trigger from dividing by zero on top of a fitted pulse.
_MIN_ORTHOGONAL_SHARE = 1e-4
# The misfit is limited so that a large pulse keeps this significance. Chosen on simulated data.
_LEAST_SIGNIFICANCE = 25.0


class Templates(NamedTuple):
    """A pulse shape prepared for one noise model. Lengths are in samples."""

    raw: Tables
    white: Tables
    whitener: Floats
    optimal_filter: Floats  # The whitened template, to be correlated with whitened samples.
    orthogonal_share: Floats  # By lag from a fitted pulse: see `_orthogonal_share`.
    width: float  # The rise and decay constants added.
    lead: int  # In the fit a pulse begins this long before the onset that is published.
    peak: float  # From that beginning to the maximum.
    decay: float
    # The rest is `PulseScatter`.
    width_scatter: float
    width_trend: float
    usual_height: float
    misfit_variance: Floats  # That a pulse of unit height adds to whitened samples.
    misfit_trend_variance: Floats
    misfit_lead: int  # Both begin so long before the pulse,
    worst_lag: int  # and are largest here.
    max_misfit_variance: float


def tabulate(waveforms: Callable[[Floats], Floats], length: int) -> Tables:
    """Tables of functions of the samples since the onset, which return them along a first axis."""
    return (_TO_CUBIC @ waveforms(np.arange(length) + _PHASES[:, None])).astype(np.float32)


def lead_samples(shape: PulseShape, sampling: FitSampling) -> int:
    """Whole samples, so that a corner at the onset falls between two cubics of the tables."""
    return math.ceil(shape.lead_s * sampling.rate_hz - 1e-9)


def raw_tables(shape: PulseShape, sampling: FitSampling) -> Tables:
    """All waveforms for a shape, before whitening."""
    lead = lead_samples(shape, sampling)
    duration_s = _TABLE_DECAYS * shape.decay_s + shape.peak_s
    if shape.table is not None:
        duration_s = max(duration_s, len(shape.table) * shape.table_step_s)
    length = int(duration_s * sampling.rate_hz) + lead + _TABLE_SPARE_SAMPLES

    def waveforms(samples: Floats) -> Floats:
        times_s = sampling.times_s(samples - lead)
        pulse = shape.at(times_s).mean(axis=-1)
        wider = shape.at(times_s / (1 + _DERIVATIVE_STEP)).mean(axis=-1)
        sharper = shape.reshaped(0.0, -_DERIVATIVE_STEP).at(times_s).mean(axis=-1)
        waves = np.zeros((7, *samples.shape))
        waves[PULSE_WAVE] = pulse
        waves[D_WIDTH_WAVE] = (wider - pulse) / _DERIVATIVE_STEP
        waves[D_RISE_WAVE] = (pulse - sharper) / _DERIVATIVE_STEP
        waves[SPIKE_WAVE, :, 0] = 1.0
        waves[JUMP_WAVE] = 1.0
        # Behind a high-pass a step returns to zero, so it is scaled by its maximum.
        step = np.cumsum(pulse, axis=-1)
        waves[STEP_WAVE] = step / step.max(axis=-1, keepdims=True)
        waves[CREEP_WAVE] = (1 - samples[0] / (length - 1)) ** _CREEP_POWER
        return waves

    return tabulate(waveforms, length)


def prepare(shape: PulseShape, sampling: FitSampling, raw: Tables, whitener: Floats) -> Templates:
    """Templates from the result of `raw_tables` and a whitening filter."""
    white = whiten(raw, whitener) if len(whitener) > 1 else raw
    lead = lead_samples(shape, sampling)
    peak, decay = lead + shape.peak_s * sampling.rate_hz, shape.tail_s * sampling.rate_hz
    vectors = math.ceil((peak + _FILTER_DECAYS * decay + len(whitener)) / VECTOR_SAMPLES)
    length = min(vectors * VECTOR_SAMPLES, raw.shape[-1])
    optimal_filter = white[PULSE_WAVE, 0, :length].astype(float)
    width, scatter = shape.width_s * sampling.rate_hz, shape.scatter

    edges, power = span_edges(lead, peak, width), float(optimal_filter @ optimal_filter)
    variances = np.square([scatter.misfit, scatter.misfit_trend]) * power / width
    misfit_variance, trend_variance = variances.repeat(edges[1:] - edges[:-1], axis=1)
    worst = int(variances.sum(axis=0).argmax())
    return Templates(
        raw=raw,
        white=white,
        whitener=whitener,
        optimal_filter=optimal_filter,
        orthogonal_share=_orthogonal_share(
            optimal_filter, white[PULSE_WAVE, 1, :length].astype(float)
        ),
        width=width,
        lead=lead,
        peak=peak,
        decay=decay,
        width_scatter=scatter.width,
        width_trend=scatter.possible_width_trend,
        usual_height=scatter.height,
        misfit_variance=misfit_variance,
        misfit_trend_variance=trend_variance,
        misfit_lead=int(-edges[0]),
        worst_lag=int((edges[worst] + edges[worst + 1]) / 2 - edges[0]),
        max_misfit_variance=power / _LEAST_SIGNIFICANCE**2,
    )


@kernel
def whiten(raw: Tables, whitener: Floats) -> Tables:
    """The tables after a whitening filter."""
    white = np.zeros(raw.shape, np.float32)
    for wave in range(raw.shape[0]):
        for power in range(raw.shape[1]):
            source = raw[wave, power]
            for lag in range(len(whitener)):
                _add_tap(white[wave, power, lag:], np.float32(whitener[lag]), source)
    return white


@sample_loop
def _add_tap(target: Tables, tap: np.float32, source: Tables) -> None:
    for i in range(len(target)):
        target[i] += tap * source[i]


def _orthogonal_share(pulse: Floats, slope: Floats) -> Floats:
    """The share of a pulse's power that the height and onset of another pulse cannot absorb.

    It is given for each lag between the two, from `-len(pulse)` on.
    """
    pulse_norm = pulse @ pulse
    across = slope - pulse * (pulse @ slope / pulse_norm)
    absorbed = np.correlate(pulse, pulse, "full") ** 2 / pulse_norm
    absorbed += np.correlate(across, pulse, "full") ** 2 / (across @ across)
    orthogonal_share = np.ones(2 * len(pulse) + 1)
    orthogonal_share[1:-1] = np.maximum(1 - absorbed / pulse_norm, _MIN_ORTHOGONAL_SHARE)
    return orthogonal_share


@sample_loop
def sample_wave(out: Floats, table: Tables, elapsed: float, slope: bool) -> None:
    """Fill `out` with a waveform from `elapsed` samples after its onset.

    With `slope`, fill it with the derivative with respect to the onset instead.
    """
    skip = int(elapsed)
    phase = elapsed - skip
    k0, k1, k2, k3 = 1.0, phase, phase**2, phase**3
    if slope:
        k0, k1, k2, k3 = 0.0, -1.0, -2 * phase, -3 * phase**2
    row0, row1, row2, row3 = table[0, skip:], table[1, skip:], table[2, skip:], table[3, skip:]
    inside = min(len(out), len(row0))
    for i in range(inside):
        out[i] = k0 * row0[i] + k1 * row1[i] + k2 * row2[i] + k3 * row3[i]
    beyond, last = out[inside:], k0 * table[0, -1]
    for i in range(len(beyond)):
        beyond[i] = last
