"""Tells a burst of fitted pulses that is not a burst of particles.

New noise, a kink in the baseline and a rate beyond reach all fit as many pulses.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.atoms import EDGE, PULSE
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import calm_blocks
from streamer.fit.matched.report import POOR_FIT, Found
from streamer.fit.noise import difference_rms

_MEMORY_WIDTHS = 400
_ATOMS_PER_EDGE = 4
_DENSE_ATOMS_PER_WIDTH = 1.1
# Only a pulse this faint can be a piece of baseline: a larger one shows its sharp start.
_FAINT_SIGNIFICANCE = 22.0
_TRAIN_GAP_WIDTHS = 2.2
_TRAIN_CHANCE = 3e-3
_SHORTEST_TRAIN = 3
_DECISIVE_CHI2 = 30.0
_MASKED_SAMPLE_PRICE = 0.6


@dataclass
class Habit:
    """How many atoms a channel's fits usually hold. The sums fade with age."""

    _widths: float = 0.0
    _atoms: float = 0.0
    _faint: float = 0.0

    def note(self, atoms: list[Found], widths: float) -> None:
        """Count the atoms of a settled stretch."""
        fade = math.exp(-widths / _MEMORY_WIDTHS)
        self._widths = fade * self._widths + widths
        self._atoms = fade * self._atoms + len(atoms)
        self._faint = fade * self._faint + sum(map(_is_faint, atoms))

    def is_exceeded_by(self, fit: Fit, widths: float) -> bool:
        """Whether the fit holds far more than usual."""
        expected = widths * (self._atoms + 2) / self._widths if self._widths else math.inf
        return fit.overloaded or len(fit.atoms) > expected + 3 * math.sqrt(expected) + 4

    def faint_trains(self, atoms: list[Found], width: float) -> list[tuple[float, float]]:
        """First and last onset of each row of faint pulses too long to be chance."""
        onsets = [atom.onset for atom in atoms if _is_faint(atom)]
        if len(onsets) < _SHORTEST_TRAIN:
            return []
        # Until it is known, the rate is taken to be high.
        per_width = (self._faint + 3) / (self._widths + 20)
        follows = -math.expm1(-per_width * _TRAIN_GAP_WIDTHS)
        needed = max(1 + math.log(_TRAIN_CHANCE) / math.log(min(follows, 0.99)), _SHORTEST_TRAIN)
        trains, first = [], 0
        for index, onset in enumerate([*onsets[1:], math.inf], start=1):
            if onset - onsets[index - 1] > _TRAIN_GAP_WIDTHS * width:
                if index - first >= needed:
                    trains.append((onsets[first], onsets[index - 1]))
                first = index
        return trains


def _is_faint(atom: Found) -> bool:
    limit = _FAINT_SIGNIFICANCE * (4 if atom.misfit > POOR_FIT else 1)
    return atom.kind == PULSE and atom.significance < limit


def _atom_count(fit: Fit) -> int:
    kinds = fit.atoms["kind"].tolist()
    return len(kinds) + (_ATOMS_PER_EDGE - 1) * int(kinds.count(EDGE))


def is_dense(fit: Fit, widths: float) -> bool:
    """Whether the fit holds nearly as much as can be fitted."""
    return fit.overloaded or _atom_count(fit) > _DENSE_ATOMS_PER_WIDTH * widths


def is_hushed(fit: Fit) -> bool:
    """Whether the noise has died down. The model would keep the threshold high for a window."""
    scans = fit.outcome
    return fit.chi2 < 0.5 or (
        scans.scan_count > 400 and scans.scan_squares < 0.05 * scans.scan_count
    )


def is_flooded(samples: Floats, baseline: float, model: Model) -> bool:
    """Whether the samples heave slowly, high above the last baseline, as piled-up pulses do."""
    present = samples[~np.isnan(samples)]
    if len(present) < 4 * model.templates.width:
        return False
    heaving = math.sqrt(np.nanmean(calm_blocks(present, model.templates.width) ** 2))
    lifted = np.quantile(present, 0.02) - baseline > 0.5 * heaving + 3 * model.noise.rms
    # A change of gain raises the level and the noise too, but the fast noise with the slow.
    fast_noise = difference_rms(np.diff(present, 2)) / math.sqrt(10)
    slow_share = heaving / model.noise.rms / max(fast_noise / model.noise.sigma, 1.0)
    return bool(lifted and slow_share > 3)


def is_skewed(fit: Fit, model: Model, suspected: bool) -> bool:
    """Whether what passed for noise is lopsided, like pulses too dense to tell apart.

    Less evidence will do where they are `suspected` already.
    """
    white = np.convolve(fit.residuals, model.noise.whitener, "valid")
    white = white[~np.isnan(white)]
    if len(white) < 100 or not white.any():
        return False
    white = np.clip((white - white.mean()) / white.std(), -4, 4)
    skewness = float(np.mean((white - white.mean()) ** 3))
    slow = model.noise.rms > 3 * model.noise.sigma
    return slow and skewness > (-0.1 if suspected else max(0.3, 4 * math.sqrt(6 / len(white))))


def explains_better(fit: Fit, model: Model, other: Fit, other_model: Model) -> bool:
    """Whether `fit` is far likelier than `other`, a fit of the same samples under another model."""

    def cost_per_sample(each: Fit, its_model: Model) -> float:
        weights = each.segment.weights[each.segment.weights > 0] * its_model.inflation
        chi2 = each.outcome.chi2
        prices = each.outcome.cost - chi2 + 6 * len(its_model.noise.whitener)
        prices += _MASKED_SAMPLE_PRICE * (len(each.residuals) - len(weights))
        total = chi2 * its_model.inflation**2 + prices - 2 * float(np.log(weights).sum())
        return total / len(weights) if len(weights) else math.inf

    if fit.overloaded or other.overloaded:
        return not fit.overloaded
    margin = _DECISIVE_CHI2 / len(fit.residuals)
    return cost_per_sample(fit, model) + margin < cost_per_sample(other, other_model)
