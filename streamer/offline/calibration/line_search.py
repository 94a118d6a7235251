"""Where a spectrum has bumps, at whatever scale its energies come."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from streamer.fit.arrays import Floats

MAX_BUMPS = 24
UNLIKE_WIDTHS = 4.0
"""A bump so many times wider than a line is that line's background."""
# In widths: a bump's core reaches so far to each side, and a side band is so wide.
_CORE = 1.5
_SIDE = 2.0
_WIDTH_STEP = 1.3
_MAX_CENTRES = 4000
_FINEST_SHARE = 1e-4


@dataclass(frozen=True)
class Bump:
    """A first guess at a line. `width` is about its standard deviation."""

    centre: float
    width: float
    significance: float = 0.0


def find_bumps(energies: Floats, errors: Floats, least_significance: float) -> list[Bump]:
    """Places that hold more of the positive `energies` than both of their sides, lowest first."""
    ordered = np.sort(energies)
    centres = ordered[:: len(ordered) // _MAX_CENTRES + 1]
    width = max(0.5 * typical_error(errors), _FINEST_SHARE * float(np.median(ordered)))
    bumps: list[Bump] = []
    # Narrow first, so that two close lines are known before a wider look would merge them.
    while width < np.quantile(ordered, 0.99) / 3:
        excess = _excess(ordered, centres, width)
        excess[centres < 3 * width] = 0
        while excess.max() >= least_significance:
            best = int(np.argmax(excess))
            bump = Bump(float(centres[best]), width, float(excess[best]))
            excess[np.abs(centres - bump.centre) < 2 * _CORE * width] = 0
            _admit(bump, bumps, ordered, least_significance)
        width *= _WIDTH_STEP
    strongest = sorted(bumps, key=lambda bump: -bump.significance)[:MAX_BUMPS]
    return sorted(strongest, key=lambda bump: bump.centre)


def typical_error(errors: Floats) -> float:
    """The median of the errors that are known, else zero."""
    known = errors[np.isfinite(errors) & (errors > 0)]
    return float(np.median(known)) if len(known) else 0.0


def _admit(bump: Bump, bumps: list[Bump], ordered: Floats, least_significance: float) -> None:
    """Add a bump to those found so far, unless it is one of them seen more widely."""
    known = [old for old in bumps if abs(old.centre - bump.centre) < 2 * _CORE * bump.width]
    peers = [old for old in known if UNLIKE_WIDTHS * old.width > bump.width]
    if narrow := [old for old in known if old not in peers]:
        # A line or a fluctuation on top of a broad bump must neither hide it nor make it.
        for old in narrow:
            ordered = ordered[np.abs(ordered - old.centre) > 2 * _CORE * old.width]
        with np.errstate(invalid="ignore"):
            rest = _excess(ordered, np.array([bump.centre]), bump.width)
        bump = replace(bump, significance=float(rest[0]))
    if not peers and bump.significance >= least_significance:
        bumps.append(bump)
    elif len(peers) == 1 and _describes_better(bump, peers[0]):
        bumps[bumps.index(peers[0])] = bump


def _describes_better(new: Bump, old: Bump) -> bool:
    # A much wider bump is the line's background, and must not replace it.
    alike = new.width < 2 * old.width and abs(new.centre - old.centre) < new.width
    return alike and new.significance > old.significance


def _excess(ordered: Floats, centres: Floats, width: float) -> Floats:
    """In standard deviations, by the likelihood ratio of the core against its fuller side."""
    steps = np.array([-_CORE - _SIDE, -_CORE, _CORE, _CORE + _SIDE])
    below, core, above = np.diff(np.searchsorted(ordered, centres + width * steps[:, None]), axis=0)
    side = np.maximum(below, above)
    total, share = core + side, 2 * _CORE / (2 * _CORE + _SIDE)
    ratio = xlogy(core, core / (share * total)) + xlogy(side, side / ((1 - share) * total))
    return np.where(core > share * total, np.sqrt(2 * np.abs(ratio)), 0.0)
