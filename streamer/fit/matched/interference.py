"""Waveforms that are no components of the fit: they are found in what it leaves, and subtracted.

A further kind of waveform needs a class like `Tone`, a list in `Interference` (a checkpoint cannot
hold a mixed one), and a line in each of `waveforms`, `_find` and `_refit`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.hum import MAX_LINES, find_lines
from streamer.fit.matched.components import NO_COMPONENTS, PULSE, ComponentArray
from streamer.fit.matched.diagnostics import explains_better
from streamer.fit.matched.fit import FULL_WORK, Fit, fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.own_shape import MIN_BUMP_RMS
from streamer.fit.matched.remainder import Remainder
from streamer.fit.matched.ringing import find_tone, fit_tone
from streamer.fit.matched.rounding import above_rounding
from streamer.fit.matched.square_follower import SquareFollower
from streamer.fit.matched.steps import is_plain_jump
from streamer.fit.results import DeadSpan, FitResult
from streamer.fit.square_wave import SquareWave
from streamer.fit.tone import Tone
from streamer.fit.window import WINDOW_SAMPLES, Window

Waveform = Tone | SquareWave
"""Any kind. It has `onset`, `values`, `amplitude` and `shifted`."""

# All of these were chosen on simulated data.
# A waveform has to gain this chi-square, and this share of the excess over noise where it lies.
_MIN_GAIN_CHI2, _MIN_EXPLAINED_SHARE = 36.0, 0.4
# It lies where it has this share of its amplitude. There, the samples need this mean weight, and
# the fit may have so many components in a width, and so many more.
_MAIN_SHARE, _MIN_MEAN_WEIGHT, _MAX_COMPONENTS_PER_WIDTH, _SPARE_COMPONENTS = 0.1, 0.2, 0.5, 2
# Ringing is beyond doubt if it turns this far in a width, and this far in its decay constant.
_PLAIN_RADIANS_PER_WIDTH, _PLAIN_RADIANS = 4.5, 5.5
# So many can be new in one hop, and so many be subtracted at once.
_MAX_NEW, _MAX_WAVEFORMS = 4, MAX_LINES + 4
# A fit is suspect from this reduced chi-square on, or with this `chi2_excess` in a component.
_SUSPECT_CHI2, _SUSPECT_EXCESS_SIGMAS = 1.2, 3.5
# After a find, so many hops are searched with no sign of ringing. Their fits first get only this
# much work, as a fit of ringing would use up far more.
_ALERT_HOPS, _QUICK_WORK = 64, 1.5e6
# If that fit fails, the search follows one of plain pulses alone, from this threshold on.
_SCOUT_THRESHOLD_SIGMAS = 8.0
# Waveforms and pulses are fitted in turn, so often at most, until less than this is gained.
_MAX_TURNS, _CONVERGED_CHI2 = 4, 6.0
# Below this share of the noise rms, a waveform is refitted no more; below the second, forgotten.
_FADED_RMS, _FORGOTTEN_RMS = 0.3, 0.01
# A line decays by less than this within a fit. Two are one if their phases part by less than this.
_LINE_DECAYS, _SAME_LINE_RADIANS = 3.0, 40.0
# The pause after a line has wandered grows by this factor, up to this length.
_PAUSE_GROWTH, _MAX_PAUSE_SAMPLES = 4, 64 * WINDOW_SAMPLES
# The residuals are searched for lines at least this often. A line this slow resembles pulses.
_LINE_SEARCH_SAMPLES, _SLOW_RADIANS_PER_WIDTH = 4 * WINDOW_SAMPLES, 6.0
# A refit changes the size of a square wave by this share at most.
_MAX_SIZE_CHANGE = 0.25
# A new tone of a longer period than this is more likely a jump or a bend of the baseline.
_LONGEST_PERIOD_WIDTHS = 6
# A burst that leaves chi-square this many standard deviations too high is dead time.
_MISFIT_SIGMAS = 6.0


class Task(NamedTuple):
    """All that `fit_segment` needs. Waveforms are subtracted from `samples` in place."""

    samples: Floats
    start: ComponentArray
    known_misfit: Floats
    model: Model
    first_onset: int
    threshold: float

    def fit(self, work: float = FULL_WORK, scout: bool = False) -> Fit:
        """The usual fit; or with `scout` one that masks nothing, since it may be ringing."""
        return fit_segment(
            self.samples,
            self.model,
            first_onset=self.first_onset,
            threshold=_SCOUT_THRESHOLD_SIGMAS if scout else self.threshold,
            start=self.start,
            known_misfit=self.known_misfit,
            work=work,
            pulses_only=scout,
        )


@dataclass
class Interference:
    """The waveforms that reach the samples of a fit, counted from the first of those."""

    tones: list[Tone] = field(default_factory=list)
    square_waves: list[SquareWave] = field(default_factory=list)
    """One at most."""
    square: SquareFollower = field(default_factory=SquareFollower)
    origin: int = 0
    """The position of that sample in the stream."""
    alert_hops: int = 0
    """How many more hops are searched without a sign of ringing."""
    line_search_due: int = 0
    """The position at which the residuals are next searched for lines."""
    no_lines_until: float = -math.inf
    """Up to this position lines are left to the noise model, since one has wandered."""
    line_pause: int = 0
    """For how many samples that was decided the last time."""

    @property
    def waveforms(self) -> list[Waveform]:
        """Those of all kinds."""
        return [*self.tones, *self.square_waves]

    @waveforms.setter
    def waveforms(self, waveforms: list[Waveform]) -> None:
        self.tones = [one for one in waveforms if isinstance(one, Tone)]
        self.square_waves = [one for one in waveforms if isinstance(one, SquareWave)]

    def values(self, origin: int, count: int) -> Floats:
        """Their sum over `count` samples from this position in the stream."""
        shift = max(origin - self.origin, 0)
        before = shift - (origin - self.origin)
        total = np.zeros(count)
        for one in self.waveforms if before < count else ():
            total[before:] += one.shifted(shift).values(count - before)
        return total

    def subtract(self, samples: Floats, origin: int) -> None:
        """Move on to the samples of the next fit, and take the known waveforms out of them."""
        shift, self.origin = origin - self.origin, origin
        if self.square_waves:
            self.square.size, self.square_waves = self.square_waves[0].size, []
        if self.tones:
            self.waveforms = [one.shifted(shift) for one in self.waveforms]
            samples -= self.values(origin, len(samples))
        if self.square.size:
            self._take(samples, self.square.follow(samples, origin))

    def subtract_pickup(self, samples: Floats, width: float) -> None:
        """Take lines and square waves out of samples that are to give the first noise model."""
        if not self.square.size:
            self._take(samples, self.square.discover(samples, self.origin, width, None))
        for line in [] if self.square.unresolved_step else find_lines(samples):
            self._take(samples, line if len(self.waveforms) < _MAX_WAVEFORMS else None)

    def _take(self, samples: Floats, waveform: Waveform | None) -> None:
        if waveform is not None:
            samples -= waveform.values(len(samples))
            self.waveforms = [*self.waveforms, waveform]

    def fit(self, task: Task) -> Fit:
        """The fit of a hop, after waveforms have been added, refitted or dropped as it needs."""
        is_alert, self.alert_hops = self.alert_hops > 0, max(self.alert_hops - 1, 0)
        work = _QUICK_WORK if is_alert and not self.square.unresolved_step else FULL_WORK
        fit = plain = task.fit(work)
        if self.square.unresolved_step:
            self.square.confirm(fit, self.origin)
            return fit
        if not (is_alert or self.waveforms or _may_ring(fit)):
            return fit

        # Pulses cannot make a falling edge, so there is no square wave where they fit well.
        is_unexpected = _has_failed(fit) and not self.square.size
        if is_unexpected and (without_square := self._notice_square_wave(task, fit)):
            return without_square
        least = _FORGOTTEN_RMS * task.model.noise.rms
        self.waveforms = known = [one for one in self.waveforms if one.amplitude(0) > least]
        samples, found, known_tones = task.samples.copy(), False, len(self.tones)
        for turn in range(_MAX_TURNS):
            guide = task.fit(_QUICK_WORK, scout=True) if _is_rough(fit, task) else fit
            remainder = Remainder(guide, task.model)
            moved = self._refit_all(task, remainder) > _CONVERGED_CHI2
            may_search = (is_alert and not turn) or (_may_ring(fit) and not (moved and turn))
            added = may_search and self._add_new(task, remainder)
            if not (moved or added):
                break
            work = _QUICK_WORK if added else work
            fit, found = task.fit(work), found or added
        if work < FULL_WORK and _is_rough(fit, task):
            fit = task.fit()
        if not found:
            return fit

        # The find may have been a piece of a step, an inverted pulse or pile-up.
        new = self.tones[min(known_tones, len(self.tones) - 1) :]
        rings = bool(new) and all(_rings_plainly(one, len(samples), task.model) for one in new)
        is_open = all(_is_in_the_open(one, fit, task.model) for one in new)
        is_clean = is_open and not _is_suspect(fit)
        if is_alert and _is_rough(plain, task) and not (rings and is_clean):
            plain = task._replace(samples=samples).fit()
        # A tone of few turns is much like a few pulses, so it has to mend what those cannot.
        is_needed = is_open if rings else is_clean and _is_suspect(plain)
        if not (is_needed and explains_better(fit, task.model, plain, task.model)):
            self.waveforms, task.samples[:] = known, samples
            return plain
        if self._has_wandering_line(len(samples)):
            return self._without_lines(task)
        self.alert_hops = _ALERT_HOPS if rings else self.alert_hops
        return fit

    def _notice_square_wave(self, task: Task, fit: Fit) -> Fit | None:
        """The fit with a new square wave taken out or counted as noise; None if there is none."""
        square, model = replace(self.square), task.model
        wave = square.discover(task.samples, self.origin, model.templates.width, (fit, model))
        if not square.size:
            return None
        samples = task.samples - wave.values(len(task.samples)) if wave else task.samples
        model = above_rounding(model, square.unresolved_step)
        new = task._replace(samples=samples, start=NO_COMPONENTS, model=model).fit()
        # The rises and tails of piled-up pulses can pass for edges too.
        if wave and explains_better(fit, model, new, model):
            return None
        if not wave and not square.confirm(new, self.origin):
            return None
        self.square = square
        self._take(task.samples, wave)
        return new

    def _add_new(self, task: Task, remainder: Remainder) -> bool:
        """Subtract new waveforms, strongest first. True if there were any."""
        count, before = len(task.samples), len(self.waveforms)
        for _ in range(min(_MAX_NEW, _MAX_WAVEFORMS - before)):
            found = _find(remainder, task)
            if found is None or not _is_convincing(*found, remainder):
                break
            if self.origin < self.no_lines_until and _is_line(found[0], count):
                break
            self._take(task.samples, found[0])
            remainder.subtract(found[0].values(count))
        return len(self.waveforms) > before

    def _refit_all(self, task: Task, remainder: Remainder) -> float:
        """Refit those that can still change a result, and return by how much chi-square moves."""
        count, kept, moved = len(task.samples), [], 0.0
        for old in self.waveforms:
            if old.amplitude(task.first_onset) < _FADED_RMS * task.model.noise.rms:
                kept.append(old)
                continue
            values = old.values(count)
            projected = remainder.projected(values)
            new, gain = _refit(old, remainder.data + projected, remainder) or (None, 0.0)
            if new is None or gain < _MIN_GAIN_CHI2:
                # If its start has left the samples or was given up, it cannot prove itself again.
                is_tail = not old.onset or not remainder.weights[old.onset : old.onset + 2].any()
                if is_tail and projected @ projected < 2 * _MIN_GAIN_CHI2:
                    kept.append(old)
                    continue
                new, moved = None, math.inf
            change = new.values(count) - values if new else -values
            task.samples[:] -= change
            moved += remainder.subtract(change)
            kept += [new] if new else []
        self.waveforms = kept
        return moved

    def _has_wandering_line(self, count: int) -> bool:
        """A line whose frequency or amplitude changes is fitted as several close ones."""
        angles = sorted(one.angle for one in self.tones if _is_line(one, count))
        return bool((np.diff(angles) * count < _SAME_LINE_RADIANS).any())

    def _without_lines(self, task: Task) -> Fit:
        """Leave lines to the noise model, which minds no wandering, and for longer each time."""
        count = len(task.samples)
        for line in [one for one in self.tones if _is_line(one, count)]:
            task.samples[:] += line.values(count)
            self.tones.remove(line)
        self.line_pause = min(_PAUSE_GROWTH * max(self.line_pause, count), _MAX_PAUSE_SAMPLES)
        self.no_lines_until, self.alert_hops = self.origin + self.line_pause, 0
        return task.fit(_QUICK_WORK)

    def take_lines_from(self, residuals: Window, model: Model) -> bool:
        """Now and then, move lines out of the noise and its `residuals`. True if there were any.

        Pulses hide a slow line from `subtract_pickup`, and as noise it hides small pulses.
        """
        if residuals.end < max(self.line_search_due, self.no_lines_until):
            return False
        self.line_search_due = residuals.end + min(residuals.end // 2, _LINE_SEARCH_SAMPLES)
        if len(model.noise.whitener) == 1 or len(self.waveforms) >= MAX_LINES:
            return False
        values = residuals.values
        lines = find_lines(values, slow_angle=_SLOW_RADIANS_PER_WIDTH / model.templates.width)
        for line in lines:
            values -= line.values(len(values))
            self.tones.append(replace(line.starting_at(self.origin - residuals.start), onset=0))
        return bool(lines)

    def with_doubts(self, settled: FitResult, fit: Fit, model: Model) -> FitResult:
        """Flag the pulses that a burst dwarfs, and count a burst that fits badly as dead time."""
        for one in self.tones:
            if _is_line(one, len(fit.residuals)):
                continue
            start, stop = _extent(one, len(fit.residuals), model.noise.rms)
            white = np.convolve(fit.residuals, model.noise.whitener)[start:stop]
            white = (white * fit.segment.weights[start:stop])[white == white]
            if white @ white - len(white) > _MISFIT_SIGMAS * math.sqrt(2 * len(white)):
                lead = math.ceil(model.templates.peak)
                _add_dead_time(settled, self.origin + start - lead, self.origin + stop)
            for index, pulse in enumerate(settled.pulses):
                at = pulse.onset - self.origin
                dwarfed = at + model.templates.width > start and one.amplitude(at) > pulse.height
                if dwarfed and "disturbed" not in pulse.flags:
                    settled.pulses[index] = replace(pulse, flags=(*pulse.flags, "disturbed"))
        return settled


def _find(remainder: Remainder, task: Task) -> tuple[Waveform, float] | None:
    """The best new waveform of any kind, and the chi-square that it gains."""
    least_angle = 2 * math.pi / (_LONGEST_PERIOD_WIDTHS * task.model.templates.width)
    found = find_tone(remainder, task.first_onset)
    return found if found and found[0].angle > least_angle else None


def _refit(waveform: Waveform, data: Floats, remainder: Remainder) -> tuple[Waveform, float] | None:
    if isinstance(waveform, Tone):
        return fit_tone(waveform, data, remainder)
    column = remainder.projected(waveform.levels)
    if (norm := float(column @ column)) == 0:
        return None
    size = float(column @ data) / norm
    if abs(size / waveform.size - 1) > _MAX_SIZE_CHANGE:  # Its edges must have been misplaced.
        return None
    return replace(waveform, size=size), size**2 * norm


def _rings_plainly(tone: Tone, count: int, model: Model) -> bool:
    """Whether it is too fast, and has been seen to turn too often, to be made of pulses."""
    seen = min(1 / max(tone.damping, 1 / count), count - tone.onset)
    is_fast = tone.angle * model.templates.width > _PLAIN_RADIANS_PER_WIDTH
    return is_fast and tone.angle * seen > _PLAIN_RADIANS


def _is_in_the_open(waveform: Waveform, fit: Fit, model: Model) -> bool:
    """Whether the fit shows it plainly. Under crowded or huge pulses, any waveform will do."""
    start, stop = _extent(waveform, len(fit.residuals), _MAIN_SHARE * waveform.amplitude(0))
    onsets, widths = fit.components["onset"], (stop - start) / model.templates.width
    count = np.count_nonzero((start <= onsets) & (onsets < stop))
    weights = fit.segment.weights[start:stop] * model.sigma
    is_crowded = count > _MAX_COMPONENTS_PER_WIDTH * widths + _SPARE_COMPONENTS
    return not is_crowded and bool(weights @ weights > _MIN_MEAN_WEIGHT * len(weights))


def _is_line(waveform: Waveform, count: int) -> bool:
    return isinstance(waveform, Tone) and waveform.damping * count < _LINE_DECAYS


def _is_rough(fit: Fit, task: Task) -> bool:
    """Whether the fit has failed, or holds disturbances that may be pieces of a waveform."""
    if fit.overloaded or not fit.result.has_disturbance:
        return fit.overloaded
    components = fit.components
    return bool(((components["kind"] != PULSE) & ~is_plain_jump(components, task.model)).any())


def _has_failed(fit: Fit) -> bool:
    """Whether pulses alone do not describe the samples."""
    return fit.overloaded or fit.result.has_disturbance or fit.chi2 > _SUSPECT_CHI2


def _is_suspect(fit: Fit) -> bool:
    return _has_failed(fit) or any(one.chi2_excess > _SUSPECT_EXCESS_SIGMAS for one in fit.in_order)


def _may_ring(fit: Fit) -> bool:
    """Whether the fit should be searched for ringing.

    Beside a large pulse, a burst is weighted down and shows only as a large residual. Its first
    crest would then be taken for a pulse with a shape of its own.
    """
    return fit.largest_residual > MIN_BUMP_RMS * fit.options.noise_rms or _is_suspect(fit)


def _is_convincing(waveform: Waveform, gain: float, remainder: Remainder) -> bool:
    """Whether it describes much of what is amiss where it lies. Louder noise has tones too."""
    start, stop = _extent(waveform, len(remainder.residuals), _MAIN_SHARE * waveform.amplitude(0))
    residuals = remainder.data[start:stop]
    excess = float(residuals @ residuals) - np.count_nonzero(remainder.weights[start:stop])
    return gain > max(_MIN_GAIN_CHI2, _MIN_EXPLAINED_SHARE * excess)


def _extent(waveform: Waveform, count: int, least: float) -> tuple[int, int]:
    """The samples, of `count`, from its onset until it stays below the amplitude `least`."""
    above = np.flatnonzero(np.abs(waveform.values(count)) > least)
    return waveform.onset, int(above[-1]) + 1 if len(above) else waveform.onset


def _add_dead_time(settled: FitResult, start: int, stop: int) -> None:
    free = np.zeros(settled.stop - settled.start, bool)
    free[max(start - settled.start, 0) : max(stop - settled.start, 0)] = True
    for span in settled.dead:
        free[span.start - settled.start : span.stop - settled.start] = False
    new = [DeadSpan(settled.start + lo, settled.start + hi, "ringing") for lo, hi in runs(free)]
    settled.dead = sorted(settled.dead + new, key=lambda span: span.start)
    settled.pulses = [pulse for pulse in settled.pulses if not start <= pulse.onset < stop]
