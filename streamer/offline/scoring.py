"""Found peaks against true pulses: efficiency, contamination and resolution."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats, Ints, Mask

ONSET_TOLERANCE_S = 1.5
ENERGY_TOLERANCE_KEV = 1.5
ENERGY_TOLERANCE_FRACTION = 0.2
ISOLATION_S = 15.0
MAX_DELAY_S = 5.0
BANDS_KEV = tuple(pairwise((1.0, 5.0, 10.0, 20.0, math.inf)))


@dataclass(frozen=True)
class Figures:
    """Efficiency and contamination are fractions. A figure with nothing to go on is NaN."""

    true_count: int
    found_count: int
    efficiency: float
    contamination: float
    resolution_kev: float


@dataclass(frozen=True)
class Score(Figures):
    """The figures over all energies and by band, and the matched pairs behind them.

    `bands` is keyed by the low and the exclusive high edge in keV. Efficiency and resolution
    go by the true energy, contamination by the found one. Peak `found_index[i]` is matched
    to pulse `true_index[i]`.
    """

    bands: dict[tuple[float, float], Figures]
    found_index: Ints
    true_index: Ints


@dataclass(frozen=True)
class Alignment:
    """How a readout shows a pulse: `gain` times as high, and `delay_s` late."""

    gain: float = 1.0
    delay_s: float = 0.0

    def undo(self, onset_s: ArrayLike, energy: ArrayLike) -> tuple[Floats, Floats]:
        """The onsets and energies of found peaks, on the scales of the truth."""
        return np.asarray(onset_s, float) - self.delay_s, np.asarray(energy, float) / self.gain


def align(
    found_onset_s: ArrayLike, found_energy: ArrayLike, muon_onset_s: Floats, muon_energy: Floats
) -> Alignment:
    """The median gain and delay of the highest peak within 5 s of each true muon.

    If no muon has a peak, nothing is corrected.
    """
    found_s, found_kev = np.asarray(found_onset_s, float), np.asarray(found_energy, float)
    gains, delays_s = [], []
    for onset_s, energy in zip(muon_onset_s, muon_energy, strict=True):
        near = np.flatnonzero((np.abs(found_s - onset_s) <= MAX_DELAY_S) & (found_kev > 0))
        if len(near):
            highest = near[np.argmax(found_kev[near])]
            gains.append(found_kev[highest] / energy)
            delays_s.append(found_s[highest] - onset_s)
    return Alignment(float(np.median(gains)), float(np.median(delays_s))) if gains else Alignment()


def score(
    found_onset_s: ArrayLike,
    found_energy: ArrayLike,
    true_onset_s: ArrayLike,
    true_energy: ArrayLike,
) -> Score:
    """Match one to one, within 1.5 s and the larger of 1.5 keV and 20 % of the true energy."""
    found_s, found_kev, true_s, true_kev = (
        np.asarray(values, dtype=float)
        for values in (found_onset_s, found_energy, true_onset_s, true_energy)
    )
    if found_s.shape != found_kev.shape or true_s.shape != true_kev.shape:
        raise ValueError("every onset needs one energy")
    found_index, true_index = _match(found_s, found_kev, true_s, true_kev)
    error_kev = found_kev[found_index] - true_kev[true_index]

    def figures(found: Mask, true: Mask) -> Figures:
        found_count, true_count = int(found.sum()), int(true.sum())
        return Figures(
            true_count,
            found_count,
            efficiency=_ratio(int(true[true_index].sum()), true_count),
            contamination=_ratio(found_count - int(found[found_index].sum()), found_count),
            resolution_kev=robust_width(error_kev[true[true_index]]),
        )

    bands = {
        (low, high): figures(
            (found_kev >= low) & (found_kev < high), (true_kev >= low) & (true_kev < high)
        )
        for low, high in BANDS_KEV
    }
    overall = figures(np.ones(len(found_s), dtype=bool), np.ones(len(true_s), dtype=bool))
    return Score(**vars(overall), bands=bands, found_index=found_index, true_index=true_index)


def _match(
    found_s: Floats, found_kev: Floats, true_s: Floats, true_kev: Floats
) -> tuple[Ints, Ints]:
    """As many pairs as the tolerances allow and, among such matchings, the closest."""
    order = np.argsort(found_s)
    first = np.searchsorted(found_s[order], true_s - ONSET_TOLERANCE_S, side="left")
    last = np.searchsorted(found_s[order], true_s + ONSET_TOLERANCE_S, side="right")
    true = np.repeat(np.arange(len(true_s)), last - first)
    if len(true) == 0:
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    found = np.concatenate([order[a:b] for a, b in zip(first, last, strict=True)])

    tolerance_kev = np.maximum(ENERGY_TOLERANCE_KEV, ENERGY_TOLERANCE_FRACTION * true_kev[true])
    energy_miss = np.abs(found_kev[found] - true_kev[true]) / tolerance_kev
    onset_miss = np.abs(found_s[found] - true_s[true]) / ONSET_TOLERANCE_S
    allowed = energy_miss <= 1
    # The solver takes a zero for a missing edge, so a pair costs from 1 to 3.
    cost = (1 + energy_miss**2 + onset_miss**2)[allowed]

    # Each true pulse has a column of its own for staying unmatched, dearer than all pairs.
    each = np.arange(len(true_s))
    costs = np.append(cost, np.full(len(each), 3.0 * len(each) + 1))
    edges = np.append(true[allowed], each), np.append(found[allowed], len(found_s) + each)
    rows, columns = min_weight_full_bipartite_matching(csr_matrix((costs, edges)))
    matched = columns < len(found_s)
    return columns[matched].astype(np.int64), rows[matched].astype(np.int64)


def _ratio(part: int, whole: int) -> float:
    return part / whole if whole else math.nan


def isolated_pulls(
    pairs: Score, found_energy: Floats, found_error: Floats, true_s: Floats, true_energy: Floats
) -> Floats:
    """Energy error over stated error, for matched pulses with no true neighbour within 15 s.

    The true pulses are in order of onset.
    """
    apart = np.diff(true_s, prepend=-np.inf, append=np.inf) > ISOLATION_S
    isolated = (apart[:-1] & apart[1:])[pairs.true_index] & (found_error[pairs.found_index] > 0)
    found, true = pairs.found_index[isolated], pairs.true_index[isolated]
    return (found_energy[found] - true_energy[true]) / found_error[found]


def robust_width(errors: Floats) -> float:
    """The standard deviation of a Gaussian with the same median absolute deviation."""
    # One error alone would read as a perfect resolution.
    if len(errors) < 2:
        return math.nan
    return SIGMA_PER_MEDIAN * float(np.median(np.abs(errors - np.median(errors))))
