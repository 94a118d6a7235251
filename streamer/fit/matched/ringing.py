"""Finds and fits a damped sine in what a fit leaves."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import toeplitz

from streamer.fit.arrays import Floats
from streamer.fit.matched.remainder import Remainder
from streamer.fit.tone import Tone

# All of these were chosen on simulated data.
# The search tries these decay constants, in samples, each over two of them.
_SEARCHED_DECAYS = (16, 64, 256)
# The chi-square from which its best match is fitted. Noise reaches it in one hop of a hundred.
_SEARCH_CHI2 = 24.0
# Pulses have taken a part of a tone that turns by less than this in a width, so all are tried.
_SLOW_RADIANS_PER_WIDTH = 8.0
# A tone turns by this many radians within its decay constant. A slower one could be a pulse.
_MIN_TURN = 2.5
# It decays by no more than this in a sample. A faster one is a spike.
_MAX_DAMPING = 0.3
_MAX_ITERATIONS, _MAX_HALVINGS, _CONVERGED_CHI2 = 12, 3, 0.5
# In one step the phase moves by this many radians at most, within the decay constant.
_MAX_STEP_RADIANS = 1.0
# The onset is looked for within this many decay constants of where it is.
_ONSET_REACH_DECAYS = 3
# A fit gives up after this many iterations if it has not gained what the search saw.
_HOPEFUL_ITERATIONS = 3


def find_tone(remainder: Remainder, first: int) -> tuple[Tone, float] | None:
    """The strongest tone that reaches past sample `first`, and the chi-square that it gains."""
    residuals = remainder.residuals[first:].astype(np.float32)
    matches: list[tuple[float, Tone]] = []
    for decay in _SEARCHED_DECAYS:
        padded = np.concatenate([residuals, np.zeros(2 * decay, np.float32)])
        shape, size = (len(residuals) // (decay // 2) + 1, 2 * decay), padded.itemsize
        pieces = np.ndarray(shape, np.float32, padded, strides=(decay // 2 * size, size))
        lowest = math.ceil(_MIN_TURN * 4 / (2 * math.pi))
        sizes = np.abs(fft.rfft(pieces * _envelope(decay), 4 * decay)[:, lowest:-1])
        piece, line = divmod(int(sizes.argmax()), sizes.shape[1])
        if (chi2 := 2 * float(sizes[piece, line]) ** 2) > _SEARCH_CHI2:
            angle = 2 * math.pi * (line + lowest) / (4 * decay)
            onset = first + min(piece * (decay // 2), len(residuals) - 1)
            matches.append((chi2, Tone(onset, angle, 1 / decay)))
    starts = [tone for _, tone in sorted(matches, key=lambda match: -match[0])]
    slow_angle = _SLOW_RADIANS_PER_WIDTH / remainder.model.templates.width
    # With a pulse fitted to each of its crests, a slow tone shows mainly at twice its frequency.
    halved = [replace(tone, angle=tone.angle / 2) for tone in starts[:1]]
    starts = [*starts[:1], *(tone for tone in starts[1:] + halved if tone.angle < slow_angle)]
    fitted = [found for tone in starts if (found := fit_tone(tone, remainder.data, remainder))]
    return max(fitted, key=lambda found: found[1], default=None)


@cache
def _envelope(decay: int) -> Floats:
    envelope = np.exp(-np.arange(2 * decay) / decay)
    return np.asarray(envelope / np.linalg.norm(envelope), np.float32)


def fit_tone(tone: Tone, data: Floats, remainder: Remainder) -> tuple[Tone, float] | None:
    """The tone, from these start values, that suits projected `data`, and its gain in chi-square.

    None if the best one does not oscillate.
    """
    tone, gain, step = _solved(tone, data, remainder)
    for iteration in range(_MAX_ITERATIONS):
        before = gain
        for _ in range(_MAX_HALVINGS if step[2] > _CONVERGED_CHI2 else 0):
            angle = min(tone.angle + step[0], math.pi)
            damping = min(max(tone.damping + step[1], 0.0), _MAX_DAMPING)
            trial = _solved(replace(tone, angle=angle, damping=damping), data, remainder)
            if trial[1] > gain:
                tone, gain, step = trial
                break
            step = step[0] / 3, step[1] / 3, step[2]
        if tone.onset and (onset := _best_onset(tone, data, remainder)) != tone.onset:
            trial = _solved(tone.starting_at(onset), data, remainder)
            if trial[1] > gain:
                tone, gain, step = trial
        hopeless = iteration >= _HOPEFUL_ITERATIONS and gain < _SEARCH_CHI2
        if gain - before < _CONVERGED_CHI2 or hopeless:
            break
    length = len(data) - tone.onset
    oscillates = tone.angle > _MIN_TURN * max(tone.damping, 2 / length)
    return (tone, gain) if oscillates and tone.damping < _MAX_DAMPING else None


def _solved(
    tone: Tone, data: Floats, remainder: Remainder
) -> tuple[Tone, float, tuple[float, float, float]]:
    """The tone with its best amplitude and phase, its gain, and the next Gauss-Newton step.

    The step is in angle and damping, followed by the gain that it promises.
    """
    count = len(data)
    scale = 1 / max(tone.damping, 2 / (count - tone.onset))
    phasor, rows = tone.phasor(count), np.zeros((4, count))
    rows[0, tone.onset :], rows[1, tone.onset :] = phasor.real, phasor.imag
    rows[2:, tone.onset :] = rows[:2, tone.onset :] * (np.arange(len(phasor)) / scale)
    white = remainder.whitened(rows)
    absorbed = white @ remainder.basis.T
    gram, along = white @ white.T, white @ data
    gram += (1e-9 * gram.trace() + 1e-200) * np.eye(4) - absorbed @ absorbed.T
    cosine, sine = np.linalg.solve(gram[:2, :2], along[:2]).tolist()
    gain, free = cosine * along[0] + sine * along[1], np.linalg.solve(gram, along)
    # To first order, the ramps' amplitude over that of the tone is the change of its exponent.
    change = complex(free[2], -free[3]) / (complex(cosine, -sine) or 1.0)
    change *= _MAX_STEP_RADIANS / max(abs(change), _MAX_STEP_RADIANS) / scale
    step = change.imag, -change.real, float(free @ along - gain)
    return Tone(tone.onset, tone.angle, tone.damping, cosine, sine), float(gain), step


def _best_onset(tone: Tone, data: Floats, remainder: Remainder) -> int:
    """The best onset for this oscillation, with its amplitude and the fit's terms free."""
    count, whitener = len(data), remainder.whitener
    reach = int(_ONSET_REACH_DECAYS / max(tone.damping, 1 / count))
    first, order = max(tone.onset - reach, 0), len(whitener) - 1
    stop = min(tone.onset + 2 * reach, count)
    wave, weights = tone.starting_at(first).values(stop)[first:], remainder.weights[first:stop]
    white = np.convolve(wave, whitener)[: len(wave)] * weights
    rows = np.concatenate([data[None, first:stop], remainder.basis[:, first:stop]])
    # The sums from each onset on, as if the whitening filter had been filled before it.
    products = np.cumsum((rows * white)[:, ::-1], axis=1)[:, ::-1]
    norms = np.cumsum(white[::-1] ** 2)[::-1]
    tried = min(tone.onset + reach, stop - order) - first
    if tried <= 0:
        return tone.onset
    products, norms = products[:, :tried], norms[:tried]
    if order:  # It has not been, so its first outputs differ.
        filling = np.triu(toeplitz(whitener[:order]))
        true = sliding_window_view(wave, order) @ filling * sliding_window_view(weights, order)
        true, assumed = true[:tried], sliding_window_view(white, order)[:tried]
        norms = norms + (true**2 - assumed**2).sum(axis=1)
        windows = sliding_window_view(rows, order, axis=1)[:, :tried]
        products = products + np.einsum("rkj,kj->rk", windows, true - assumed)
    free = norms - np.einsum("rk,rk->k", products[1:], products[1:])
    gains = np.maximum(products[0], 0.0) ** 2 / (np.maximum(free, 0.0) + 1e-9 * norms + 1e-200)
    return first + int(gains.argmax())
