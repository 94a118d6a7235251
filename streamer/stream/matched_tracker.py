"""The matched method over time: refit the unsettled end of the window, settle what is done."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.atoms import JUMP, PULSE, Atoms
from streamer.fit.matched.fit import NO_ATOMS, Fit, fit_segment
from streamer.fit.matched.follower import ShapeFollower
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import MIN_NOISE_SAMPLES, first_model
from streamer.fit.matched.render import add_atoms
from streamer.fit.matched.survey import loosened, shape_deviations
from streamer.fit.matched.templates import Sampling
from streamer.fit.shape import PulseShape
from streamer.stream.matched_report import (
    Found,
    dead_spans,
    is_clear,
    listed,
    to_pulse,
    without_satellites,
)
from streamer.stream.noise_follower import NoiseFollower
from streamer.stream.records import DeadSpan, Settled
from streamer.stream.window import Window

_MAX_HOP_SAMPLES = 512
_HOPS_PER_SURVEY = 4
# This many overloaded hops in a row may mean new noise, not too many pulses.
_HOPS_TO_RELEARN_NOISE = 4
# In pulse widths: a pulse this near the window's end is cut short, and not worth carrying over.
_UNRIPE_WIDTHS = 3.0


@dataclass(frozen=True)
class Lengths:
    """The layout of one fit, in samples: `context`, then the unsettled end."""

    width: float
    context: int
    hop: int
    margin: int  # A pulse settles once this many later samples have been fitted.
    warm_up: int

    @classmethod
    def of(cls, shape: PulseShape, rate_hz: float) -> "Lengths":
        """Lengths that grow with the pulse, with floors that leave enough samples to average."""
        width = shape.width_s * rate_hz
        hop = min(max(round(12.5 * width), 48), _MAX_HOP_SAMPLES)
        warm_up = max(min(max(round(102.4 * rate_hz), 256), 1024), round(12 * width))
        return cls(width, max(round(24 * width), 128), hop, max(round(6 * width), 24), warm_up)


@dataclass
class MatchedTracker:
    """A `Tracker`. Onsets of kept atoms count from the start of the next fit's context."""

    shape: PulseShape
    sampling: Sampling
    threshold: float
    settled_until: int
    follow_shape: bool
    due: int = 0
    baseline: float = math.nan
    chi2: float = math.nan
    model: Model | None = None
    residuals: Window = field(default_factory=Window)
    shape_follower: ShapeFollower = field(default_factory=ShapeFollower)
    _noise_follower: NoiseFollower = field(default_factory=NoiseFollower)
    _lengths: Lengths = field(init=False)
    _frozen_until: int = 0  # Earlier pulses are subtracted. Only a flush settles past this.
    _explained: Floats = field(default_factory=lambda: np.zeros(0))  # Sum of the frozen atoms.
    _frozen: Atoms = field(default_factory=NO_ATOMS.copy)
    _carried: Atoms = field(default_factory=NO_ATOMS.copy)
    _hops: int = 0
    _overloaded_hops: int = 0

    def __post_init__(self) -> None:
        self._lengths = Lengths.of(self.shape, self.sampling.rate_hz)
        self._frozen_until = self.residuals.end = self.settled_until
        self.due = self.settled_until + self._lengths.warm_up

    def advance(self, window: Window, final: bool) -> Settled:
        """Fit, and settle all that is far enough from the window's end."""
        lengths = self._lengths
        origin = self._frozen_until - lengths.context
        first_onset = lengths.context - math.ceil(lengths.width)
        samples = self._unexplained(window, origin)
        self.due = window.end + lengths.hop
        self._hops += 1
        if self.model is None and not self._warm_up(samples, first_onset, final):
            return self._wait(samples, origin, final)
        if self._overloaded_hops % _HOPS_TO_RELEARN_NOISE == _HOPS_TO_RELEARN_NOISE - 1:
            self._warm_up(samples, first_onset, final=True)
        assert self.model is not None
        model = self.model
        fit = fit_segment(
            samples,
            model,
            first_onset=first_onset,
            threshold=self.threshold,
            shape_error=self.shape_follower.error,
            carried=self._carried,
        )
        self.chi2 = fit.chi2
        self._overloaded_hops = self._overloaded_hops + 1 if fit.overloaded else 0
        if fit.overloaded:
            return self._give_up(window.end if final else window.end - lengths.margin, "overload")

        atoms = listed(fit.atoms)
        frontier = self._frontier(atoms, len(samples))
        settled = self._report(fit, model, atoms, origin, len(samples) if final else frontier)
        self._note_baseline(samples, fit, model)
        self._learn(fit, model, settled, origin)
        self._freeze(fit, model, frontier, len(samples))
        return settled

    def _unexplained(self, window: Window, origin: int) -> Floats:
        samples = window.since(origin)
        if len(samples) < window.end - origin:
            samples = np.concatenate([np.full(window.end - origin - len(samples), np.nan), samples])
        samples = samples.copy()
        samples[: len(self._explained)] -= self._explained[: len(samples)]
        return samples

    def _warm_up(self, samples: Floats, first_onset: int, final: bool) -> bool:
        """Learn the noise afresh, if there are samples enough."""
        present = np.count_nonzero(samples == samples)
        overdue = final or len(samples) > self._lengths.context + 2 * self._lengths.warm_up
        if present < (MIN_NOISE_SAMPLES if overdue else 0.75 * self._lengths.warm_up):
            return False
        model = first_model(samples, self.shape, self.sampling, first_onset)
        if model is not None:
            self.model, self._noise_follower = model, NoiseFollower(since=self.settled_until)
        return model is not None

    def _wait(self, samples: Floats, origin: int, final: bool) -> Settled:
        """With no noise model yet, give up on what is missing or can wait no longer."""
        end = origin + len(samples)
        present = np.flatnonzero(samples == samples)
        if final or len(present) == 0:
            return self._give_up(end, "missing")
        return self._give_up(
            max(origin + int(present[0]), end - 2 * self._lengths.warm_up), "missing"
        )

    def _give_up(self, stop: int, reason: str) -> Settled:
        """Count the time up to `stop` as dead, and keep it out of later baselines."""
        start, stop = self.settled_until, max(stop, self.settled_until)
        self.residuals.extend(np.full(stop - start, np.nan))
        self.settled_until = self._frozen_until = stop
        self._explained = np.full(self._lengths.context, np.nan)
        self._frozen = self._carried = NO_ATOMS
        return Settled(start, stop, dead=[DeadSpan(start, stop, reason)] if stop > start else [])

    def _frontier(self, atoms: list[Found], count: int) -> int:
        """Where to cut between frozen and free atoms: late, and where none is near."""
        lengths = self._lengths
        latest = count - lengths.margin
        # A step is only proved by the level after it, which is worth waiting one hop for.
        for atom in atoms:
            unproved = atom.kind >= JUMP and atom.onset + atom.span > count - 1.5 * lengths.margin
            if unproved and atom.onset > latest - lengths.hop:
                latest = min(latest, math.floor(atom.onset))
        best, most_room = latest, -1.0
        for step in range(13):
            cut = latest - round(step * lengths.width / 4)
            # A later pulse moves an earlier one's fit far more than the reverse.
            gaps = (cut - atom.onset for atom in atoms)
            room = min((gap / 2 if gap > 0 else -gap for gap in gaps), default=math.inf)
            if room > most_room:
                best, most_room = cut, room
            if room > lengths.width / 2:
                break
        return max(best, lengths.context)

    def _report(self, fit: Fit, model: Model, atoms: list[Found], origin: int, hi: int) -> Settled:
        """Settle the fit's samples up to `hi`."""
        lo, count = self.settled_until - origin, len(fit.residuals)
        hi = max(hi, lo)
        around = without_satellites(listed(self._frozen) + atoms, self.shape_follower.error, model)
        # A pulse that has barely begun when the samples end cannot be measured.
        seen = max(hi - math.ceil(model.templates.peak / 2), lo) if hi == count else hi
        dead = dead_spans(around, fit, model, lo, seen, origin)
        if seen < hi:
            dead.append(DeadSpan(origin + seen, origin + hi, "end"))
        settled = Settled(origin + lo, origin + hi, dead=dead)
        for atom in around:
            if lo <= atom.onset < hi and is_clear(atom, self.threshold):
                pulse = to_pulse(atom, around, fit, model, origin)
                if atom.onset > count - _UNRIPE_WIDTHS * self._lengths.width:
                    pulse = replace(pulse, flags=(*pulse.flags, "truncated"))
                if not any(span.start <= pulse.onset < span.stop for span in dead):
                    settled.pulses.append(pulse)
        self.residuals.extend(fit.residuals[lo:hi])
        self.settled_until = settled.stop
        return settled

    def _note_baseline(self, samples: Floats, fit: Fit, model: Model) -> None:
        """The level under the newest samples that are well measured."""
        at = max(len(samples) - self._lengths.margin // 2, 0)
        level = samples[at : at + 1] - fit.residuals[at]
        pulses = fit.atoms[fit.atoms["kind"] < JUMP]
        pulses["onset"] -= at
        add_atoms(level, -1.0, pulses, model.templates, model.sigma)
        if not math.isnan(level[0]):
            self.baseline = float(level[0])

    def _learn(self, fit: Fit, model: Model, settled: Settled, origin: int) -> None:
        """Update shape and noise for the next fit."""
        shapes = self.shape_follower
        if settled.pulses and (not shapes.is_sure or self._hops % _HOPS_PER_SURVEY == 0):
            deviations = shape_deviations(
                loosened(fit, model), float(settled.start - origin), float(settled.stop - origin)
            )
            self.shape = shapes.add(deviations, self.shape, self.follow_shape)
        model = self._noise_follower.update(model, fit, settled, self.residuals)
        self.model = model if model.shape is self.shape else replace(model, shape=self.shape)

    def _freeze(self, fit: Fit, model: Model, frontier: int, count: int) -> None:
        """Subtract the atoms before the frontier for good, and carry the others over."""
        lengths, shift = self._lengths, frontier - self._lengths.context
        atoms = fit.atoms
        onsets = atoms["onset"]
        # Changes of level stay free for as long as they are in view.
        is_level = atoms["kind"] >= JUMP
        frozen = atoms[(onsets < frontier) & ~is_level]
        ripe = onsets < count - _UNRIPE_WIDTHS * lengths.width
        in_view = onsets + atoms["span"] > shift + 1
        pending = ripe & (atoms["kind"] == PULSE)
        self._carried = atoms[np.where(onsets < frontier, is_level & in_view, pending)]
        self._carried["onset"] -= shift
        self._carried["sure"] = self._carried["kind"] != PULSE

        explained = np.zeros(lengths.context + model.templates.raw.shape[-1])
        kept = self._explained[shift : shift + len(explained)]
        explained[: len(kept)] = kept
        frozen["onset"] -= shift
        add_atoms(explained, 1.0, frozen, model.templates, model.sigma)
        self._explained = explained
        self._frozen = frozen
        self._frozen_until += shift
