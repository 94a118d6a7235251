"""Fitted atoms told as pulses and dead time."""

import math
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import runs
from streamer.fit.matched.atoms import EDGE, INVERTED, JUMP, PULSE, SPIKE, STEP, Atoms
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.render import largest_residual
from streamer.fit.matched.rules import distortion
from streamer.fit.results import DeadSpan, Pulse

POOR_FIT = 6.0
"""The excess of chi-square around a pulse, in standard deviations, that gets it flagged."""

# In pulse widths.
_PILEUP_REACH = 2.0
_DISTURBED_REACH = 1.0
_SETTLING_REACH = 3.0
# With this many neighbours, a pulse is likely to be two or more.
_CROWD = 7
# The paper's 35 samples are twice its time to the maximum.
_SNR_SPAN_PEAKS = 35 / 17.43
# Share of a shape's uncertainty that stretching and bending it may fail to follow.
_UNMODELLED_SHARE = 0.6
# A pair that blurs the onset by less than this times the uncertainty of the width is one pulse.
_TWIN_BLUR = 1.5
_REASONS = {INVERTED: "inverted", SPIKE: "spike", JUMP: "jump", STEP: "step", EDGE: "step"}


class Found(NamedTuple):
    """An atom as plain numbers, which Python reads far faster than a record."""

    kind: int
    onset: float
    height: float
    error: float
    stretch: float
    stretch_error: float
    bend: float
    bend_error: float
    slack: float
    significance: float
    misfit: float
    span: float
    sure: int


def is_clear(atom: Found, threshold: float) -> bool:
    """Whether this is a pulse to publish.

    Close neighbours blur each other's height though both are plainly there, and noise on a tail
    looks significant while the tail is held fixed. So the test lies midway between the two views.
    """
    with_neighbours_free = atom.height / atom.error
    midway = atom.significance * min(with_neighbours_free, atom.significance)
    return atom.kind == PULSE and atom.height > 0 and midway >= threshold**2


def listed(atoms: Atoms) -> list[Found]:
    """The atoms in order of onset."""
    return sorted(map(Found._make, atoms.tolist()), key=attrgetter("onset"))


def _with_twins_joined(atoms: list[Found], shape_error: float, width: float) -> list[Found]:
    """A pulse that starts more gently than the template fits as two, a moment apart."""
    joined = atoms[:1]
    for atom in atoms[1:]:
        last = joined[-1]
        close = atom.onset - last.onset < width
        if close and last.kind == atom.kind == PULSE and min(last.height, atom.height) > 0:
            height, lag = last.height + atom.height, atom.onset - last.onset
            significance = last.significance + atom.significance
            blur = lag * math.sqrt(last.height * atom.height) / height
            if blur < _TWIN_BLUR * distortion(significance, shape_error) * width:
                joined[-1] = last._replace(
                    onset=last.onset + lag * atom.height / height,
                    height=height,
                    error=max(height / significance, min(last.error, atom.error)),
                    slack=last.slack + atom.slack,
                    significance=significance,
                )
                continue
        joined.append(atom)
    return joined


def without_satellites(atoms: list[Found], shape_error: float, model: Model) -> list[Found]:
    """Leave out what may be no more than the misfit of a far larger pulse's shape."""
    shape = model.templates
    atoms = _with_twins_joined(atoms, shape_error, shape.width)
    parents = []
    for atom in atoms:
        if atom.slack > 0:
            size = _UNMODELLED_SHARE * abs(atom.height) * distortion(atom.significance, shape_error)
            if size > model.noise.rms / 3:  # A smaller misfit breeds nothing.
                parents.append((atom.onset, size))
    if not parents:
        return atoms

    def doubt(size: float, lag: float) -> float:
        if lag < -0.5 * shape.width:
            return 0.0
        # A wrong decay or a second, slow one shows late, so the doubt outlasts the pulse.
        late = max(lag - shape.peak, 0.0) / shape.decay
        return size * ((0.8 + late) * math.exp(-late) + 0.2 * math.exp(-late / 3))

    return [
        atom
        for atom in atoms
        if atom.kind == EDGE
        or all(
            abs(atom.height) > size or abs(atom.height) > doubt(size, atom.onset - onset)
            for onset, size in parents
        )
    ]


def to_pulse(atom: Found, atoms: list[Found], fit: Fit, model: Model, origin: int) -> Pulse:
    """`atoms` are all those around it, and `origin` is the position of the fit's first sample."""
    shape = model.templates
    width, neighbours, disturbed = shape.width, 0, False
    for other in atoms:
        since = (atom.onset - other.onset) / width
        if other.kind == PULSE:
            neighbours += other is not atom and abs(since) < _PILEUP_REACH
        elif other.kind in (STEP, EDGE):
            disturbed |= -_SETTLING_REACH < since < other.span / width + _SETTLING_REACH
        elif other.kind != SPIKE:
            disturbed |= abs(since) < _DISTURBED_REACH
    top, span = atom.onset + shape.peak, max(_SNR_SPAN_PEAKS * shape.peak, 3.0)
    largest = largest_residual(fit.residuals, top, span) or model.noise.rms
    flags: tuple[str, ...] = ("disturbed",) if disturbed else ()
    flags += ("crowded",) if neighbours >= _CROWD else ()
    flags += ("poor_fit",) if atom.misfit > POOR_FIT else ()
    onset, snr = origin + atom.onset + model.sampling.onset_shift, atom.height / largest
    return Pulse(onset, atom.height, atom.error, snr, atom.significance, neighbours > 0, flags)


def _is_kink(spike: Found, atoms: list[Found]) -> bool:
    """Two pulses within a sample or two fit as one, with a small spike at its onset."""
    return spike.kind == SPIKE and any(
        atom.kind == PULSE and abs(atom.onset - spike.onset) < 2 and atom.height > abs(spike.height)
        for atom in atoms
    )


def dead_spans(
    atoms: list[Found],
    trains: list[tuple[float, float]],
    fit: Fit,
    model: Model,
    lo: int,
    hi: int,
    origin: int,
) -> list[DeadSpan]:
    """Dead time among the fit's samples `lo` to `hi`, as positions in the stream.

    `trains` are the first and last onsets of chunks where the baseline could not be followed.
    """
    disturbances = [atom for atom in atoms if atom.kind != PULSE and not _is_kink(atom, atoms)]
    # The samples that fill the whitening filter are unusable in every fit.
    whole = fit.segment.used == len(fit.residuals) - len(model.noise.whitener) + 1
    if whole and not disturbances and not trains:
        return []
    usable = fit.segment.weights[lo:hi]
    reasons = np.where(usable > 0, "", "missing").astype("U8")
    if origin + lo == 0:  # The whitening filter has to fill first.
        reasons[: len(model.noise.whitener) - 1] = "start"
    for first, last in trains:
        reasons[max(math.floor(first) - lo, 0) : max(math.floor(last) + 1 - lo, 0)] = "baseline"
    # A jump in the middle of a bin also fits a spike there; the jump has the last word.
    for atom in sorted(disturbances, key=attrgetter("kind")):
        start, length = math.ceil(atom.onset), 1.0
        if atom.kind == EDGE:
            length = atom.span + len(model.noise.whitener) - 1
        elif atom.kind in (INVERTED, STEP):
            length = model.templates.peak
        stop = start + math.ceil(length)
        reasons[max(start - lo, 0) : max(stop - lo, 0)] = _REASONS[atom.kind]
    spans = [
        DeadSpan(origin + lo + start, origin + lo + stop, reason)
        for reason in set(reasons.tolist()) - {""}
        for start, stop in runs(reasons == reason)
    ]
    return sorted(spans, key=lambda span: span.start)
