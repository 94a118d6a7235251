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
from streamer.stream.averager import Averager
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
from streamer.stream.trouble import (
    Habit,
    explains_better,
    is_dense,
    is_flooded,
    is_hushed,
    is_skewed,
)
from streamer.stream.window import Window

_MAX_HOP_SAMPLES = 512
_HOPS_PER_SURVEY = 8
# A pulse this large shows any change of shape, and would breed satellites if that were missed.
_TELLING_SIGNIFICANCE = 150.0
# A flood of pulses this long is fitted again, in case it is a new baseline with new noise.
_HOPS_TO_RETRY_FLOOD = 32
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
    _habit: Habit = field(default_factory=Habit)
    _averager: Averager = field(init=False)
    _lengths: Lengths = field(init=False)
    _frozen_until: int = 0  # Earlier pulses are subtracted. Only a flush settles past this.
    _explained: Floats = field(default_factory=lambda: np.zeros(0))  # Sum of the frozen atoms.
    _frozen: Atoms = field(default_factory=NO_ATOMS.copy)
    _carried: Atoms = field(default_factory=NO_ATOMS.copy)
    _hops: int = 0
    _flood_hops: int = 0

    def __post_init__(self) -> None:
        self._lengths = Lengths.of(self.shape, self.sampling.rate_hz)
        self._averager = Averager(max(round(self._lengths.width), 1))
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
        fit = self._trusted_fit(samples, first_onset)
        self._flood_hops = 0 if fit else self._flood_hops + 1
        if fit is None:
            return self._give_up(window.end if final else window.end - lengths.margin, "overload")
        assert self.model is not None
        model, self.chi2 = self.model, fit.chi2

        atoms = listed(fit.atoms)
        frontier = self._frontier(atoms, len(samples))
        settled = self._report(fit, model, atoms, origin, len(samples) if final else frontier)
        self._note_baseline(samples, fit, model, min(frontier, len(samples) - 1))
        self._learn(window, fit, model, settled, origin)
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
        """Learn the noise for the first time, if there are samples enough."""
        present = np.count_nonzero(samples == samples)
        overdue = final or len(samples) > self._lengths.context + 2 * self._lengths.warm_up
        if present >= (MIN_NOISE_SAMPLES if overdue else 0.75 * self._lengths.warm_up):
            self.model = first_model(samples, self.shape, self.sampling, first_onset)
        return self.model is not None

    def _fit(self, samples: Floats, model: Model, first_onset: int, carried: Atoms) -> Fit:
        error = self.shape_follower.error
        return fit_segment(
            samples,
            model,
            first_onset=first_onset,
            threshold=self.threshold,
            shape_error=error,
            carried=carried,
        )

    def _trusted_fit(self, samples: Floats, first_onset: int) -> Fit | None:
        """The fit, under a new noise model if need be; None if the pulses are too dense."""
        model, lengths = self.model, self._lengths
        assert model is not None
        retry = self._flood_hops % _HOPS_TO_RETRY_FLOOD == _HOPS_TO_RETRY_FLOOD - 1
        suspected = self._flood_hops > 0 and not retry
        newest, widths = (
            samples[-2 * lengths.margin :],
            (len(samples) - first_onset) / lengths.width,
        )
        if suspected and is_flooded(newest, self.baseline, model):
            return None
        fit = self._fit(samples, model, first_onset, self._carried)
        if math.isnan(self.baseline) and is_skewed(fit, model, suspected):
            self.model = None  # Its first noise model was learned from a flood.
            return None
        if not (self._habit.is_exceeded_by(fit, widths) or is_hushed(fit)):
            return fit
        if not retry and is_dense(fit, widths) and is_flooded(newest, self.baseline, model):
            return None

        # Both models see the recent samples alone: the older ones would favour the older noise.
        recent = samples[first_onset:]
        enough = np.count_nonzero(recent == recent) >= 4 * MIN_NOISE_SAMPLES
        if enough and (other := first_model(recent, self.shape, self.sampling, 0)):
            new, old = (self._fit(recent, each, 0, NO_ATOMS) for each in (other, model))
            if explains_better(new, other, old, model):
                if is_skewed(new, other, suspected):
                    return None
                self.model, self._noise_follower = other, NoiseFollower(self.settled_until)
                fit = self._fit(samples, other, first_onset, self._carried)
                # Neither model suits the hop in which the noise changed.
                return None if self._habit.is_exceeded_by(fit, widths) else fit
        return None if fit.overloaded else fit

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
        trains = self._habit.faint_trains(around, self._lengths.width)
        dead = dead_spans(around, trains, fit, model, lo, seen, origin)
        self._habit.note(
            [atom for atom in atoms if lo <= atom.onset < hi], (hi - lo) / self._lengths.width
        )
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

    def _note_baseline(self, samples: Floats, fit: Fit, model: Model, at: int) -> None:
        """The level under sample `at`, if that could be measured."""
        level = samples[at : at + 1] - fit.residuals[at]
        pulses = fit.atoms[fit.atoms["kind"] < JUMP]
        pulses["onset"] -= at
        add_atoms(level, -1.0, pulses, model.templates, model.sigma)
        if not math.isnan(level[0]):
            self.baseline = float(level[0])

    def _learn(self, window: Window, fit: Fit, model: Model, settled: Settled, origin: int) -> None:
        """Update shape and noise for the next fit."""
        shapes = self.shape_follower
        telling = max((pulse.significance for pulse in settled.pulses), default=0.0)
        routine = not shapes.is_sure or self._hops % _HOPS_PER_SURVEY == 0
        if telling > (0 if routine else _TELLING_SIGNIFICANCE):
            deviations = shape_deviations(
                loosened(fit, model), float(settled.start - origin), float(settled.stop - origin)
            )
            self.shape = shapes.add(deviations, self.shape, self.follow_shape)
        if self.follow_shape:
            # Under a poor template, the largest pulses may well have been set aside as dead time.
            fitted = [
                (origin + atom.onset, atom.height)
                for atom in listed(fit.atoms)
                if atom.kind == PULSE
            ]
            fitted = [pulse for pulse in fitted if settled.start <= pulse[0] < settled.stop]
            if averaged := self._averager.update(window, fitted, model):
                self.shape, self.shape_follower = averaged, ShapeFollower()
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

        older = self._frozen.copy()
        older["onset"] -= shift
        explained = np.zeros(lengths.context + model.templates.raw.shape[-1])
        kept = self._explained[shift : shift + len(explained)]
        explained[: len(kept)] = kept
        frozen["onset"] -= shift
        add_atoms(explained, 1.0, frozen, model.templates, model.sigma)
        self._explained = explained
        self._frozen = np.concatenate([older[older["onset"] > 0], frozen]) if len(older) else frozen
        self._frozen_until += shift
