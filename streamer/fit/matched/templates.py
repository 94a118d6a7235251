"""Tables of every waveform in the fit, at any onset between samples, raw and whitened."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.fit.arrays import Floats
from streamer.fit.compiled import dot, kernel, leaf
from streamer.fit.template.shape import PulseShape, two_exponential

Tables = NDArray[np.float32]
"""Indexed by waveform, power of the phase (a cubic) and sample. The last sample holds on."""

PULSE_WAVE, STRETCH_WAVE, BEND_WAVE, SPIKE_WAVE, JUMP_WAVE, STEP_WAVE, CREEP_WAVE = range(7)

_PHASES = np.array([0.0, 0.28, 0.72, 1.0])
_TO_CUBIC = np.linalg.inv(np.vander(_PHASES, increasing=True))
_TABLE_DECAYS = 16


@dataclass(frozen=True)
class Sampling:
    """The fit's samples: `rate_hz` of them a second, each the mean of `binned` raw ones."""

    rate_hz: float
    binned: int = 1

    @property
    def onset_shift(self) -> float:
        """Tables count from a bin's last raw sample, positions from its middle."""
        return (self.binned - 1) / (2 * self.binned)

    def times_s(self, samples: Floats) -> Floats:
        """Times of the raw samples in each bin, along a new last axis."""
        return (samples[..., None] - np.arange(self.binned) / self.binned) / self.rate_hz


class Templates(NamedTuple):
    """A pulse shape prepared for one noise model. Lengths are in samples."""

    raw: Tables
    white: Tables
    whitener: Floats
    probe: Floats  # The whitened pulse, cut short, for scanning.
    freedom: Floats  # By lag from a fitted pulse: the share of the probe that it cannot mimic.
    width: float
    peak: float
    decay: float


def _whole_vectors(length: float) -> int:
    """Sums run fastest over a multiple of 16 values."""
    return 16 * math.ceil(length / 16)


def raw_tables(shape: PulseShape, sampling: Sampling) -> Tables:
    """All waveforms for a shape, before whitening."""
    length = int((_TABLE_DECAYS * shape.tail_s + shape.peak_s) * sampling.rate_hz) + 40
    index = np.arange(length, dtype=float)
    times_s = sampling.times_s(index + _PHASES[:, None])
    nudge = 1e-3
    sharper = shape.reshaped(0.0, -nudge)
    pulse = shape.at(times_s)
    ideal = two_exponential(times_s, shape.rise_s, shape.decay_s)

    waves = np.zeros((7, len(_PHASES), length))
    waves[PULSE_WAVE] = pulse.mean(axis=-1)
    waves[STRETCH_WAVE] = (shape.at(times_s / (1 + nudge)) - pulse).mean(axis=-1) / nudge
    bent = two_exponential(times_s, sharper.rise_s, sharper.decay_s)
    waves[BEND_WAVE] = (ideal - bent).mean(axis=-1) / nudge
    waves[SPIKE_WAVE, :, 0] = 1.0
    waves[JUMP_WAVE] = 1.0
    waves[STEP_WAVE] = np.cumsum(waves[PULSE_WAVE], axis=-1)
    waves[STEP_WAVE] /= waves[STEP_WAVE, :, -1:]
    waves[CREEP_WAVE] = (1 - index / (length - 1)) ** 4
    return (_TO_CUBIC @ waves).astype(np.float32)


def prepare(shape: PulseShape, sampling: Sampling, raw: Tables, whitener: Floats) -> Templates:
    """Templates from the result of `raw_tables` and a whitening filter."""
    white = _whiten(raw, whitener)
    peak, decay = shape.peak_s * sampling.rate_hz, shape.tail_s * sampling.rate_hz
    length = min(_whole_vectors(peak + 4 * decay + len(whitener)), raw.shape[-1])
    probe = white[PULSE_WAVE, 0, :length].astype(float)
    freedom = _freedom(probe, white[PULSE_WAVE, 1, :length].astype(float))
    width = shape.width_s * sampling.rate_hz
    return Templates(raw, white, whitener, probe, freedom, width, peak, decay)


@kernel
def _whiten(raw: Tables, whitener: Floats) -> Tables:
    white = np.zeros(raw.shape, np.float32)
    for wave in range(raw.shape[0]):
        for power in range(raw.shape[1]):
            source = raw[wave, power]
            for lag in range(len(whitener)):
                target, tap = white[wave, power, lag:], np.float32(whitener[lag])
                for i in range(len(target)):
                    target[i] += tap * source[i]
    return white


@kernel
def _freedom(pulse: Floats, slope: Floats) -> Floats:
    """For lags from `-len(pulse)`: what is left of a pulse after fitting another one."""
    length = len(pulse)
    pulse_norm, mixed, slope_norm = dot(pulse, pulse), dot(pulse, slope), dot(slope, slope)
    freedom = np.zeros(2 * length + 1)
    for lag in range(-length, length + 1):
        shifted = pulse[max(-lag, 0) :]
        on_pulse, on_slope = dot(shifted, pulse[max(lag, 0) :]), dot(shifted, slope[max(lag, 0) :])
        across = (on_slope - on_pulse * mixed / pulse_norm) ** 2
        mimicked = on_pulse**2 / pulse_norm + across / (slope_norm - mixed**2 / pulse_norm)
        freedom[lag + length] = max(1 - mimicked / pulse_norm, 1e-4)
    return freedom


@leaf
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
