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
from streamer.fit.matched.components import ComponentArray
from streamer.fit.matched.diagnostics import explains_better
from streamer.fit.matched.fit import FULL_WORK, Fit, fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.remainder import Remainder
from streamer.fit.matched.ringing import find_tone, fit_tone
from streamer.fit.results import DeadSpan, FitResult
from streamer.fit.tone import Tone

Waveform = Tone
"""Any kind. It has `onset`, `values`, `amplitude` and `shifted`."""

# All of these were chosen on simulated data.
# A waveform has to gain this chi-square, and this share of the excess over noise where it lies.
_MIN_GAIN_CHI2, _MIN_EXPLAINED_SHARE = 36.0, 0.4
# So many can be new in one hop, and so many be subtracted at once.
_MAX_NEW, _MAX_WAVEFORMS = 4, MAX_LINES + 4
# A fit is suspect from this reduced chi-square on, or with this `chi2_excess` in a component.
_SUSPECT_CHI2, _SUSPECT_EXCESS_SIGMAS = 1.2, 3.5
# After a find, so many hops are searched before they are fitted, which is cheaper and finds more.
_ALERT_HOPS = 64
# The search follows a fit of the plain pulses alone, from this threshold and with this much work.
_SCOUT_THRESHOLD_SIGMAS, _SCOUT_WORK = 8.0, 1.5e6
# Waveforms and pulses are fitted in turn, so often at most, until less than this is gained.
_MAX_TURNS, _CONVERGED_CHI2 = 4, 6.0
# Below this share of the noise rms, a waveform is refitted no more; below the second, forgotten.
_FADED_RMS, _FORGOTTEN_RMS = 0.3, 0.01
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

    def fit(self, start: ComponentArray, scout: bool = False) -> Fit:
        """The usual fit; or with `scout` a quick one, which masks nothing that may be ringing."""
        return fit_segment(
            self.samples,
            self.model,
            first_onset=self.first_onset,
            threshold=_SCOUT_THRESHOLD_SIGMAS if scout else self.threshold,
            start=start,
            known_misfit=self.known_misfit,
            work=_SCOUT_WORK if scout else FULL_WORK,
            pulses_only=scout,
        )


@dataclass
class Interference:
    """The waveforms that reach the samples of a fit, counted from the first of those."""

    tones: list[Tone] = field(default_factory=list)
    origin: int = 0
    """The position of that sample in the stream."""
    alert_hops: int = 0
    """How many more hops are searched without a sign of ringing."""

    @property
    def waveforms(self) -> list[Waveform]:
        """Those of all kinds."""
        return [*self.tones]

    @waveforms.setter
    def waveforms(self, waveforms: list[Waveform]) -> None:
        self.tones = [one for one in waveforms if isinstance(one, Tone)]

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
        if self.tones:
            self.waveforms = [one.shifted(shift) for one in self.waveforms]
            samples -= self.values(origin, len(samples))

    def subtract_hum(self, samples: Floats) -> bool:
        """Take strong lines out of samples that the noise is to be learned from. True if any."""
        lines = find_lines(samples)[: max(_MAX_WAVEFORMS - len(self.waveforms), 0)]
        for line in lines:
            samples -= line.values(len(samples))
        self.tones += lines
        return bool(lines)

    def fit(self, task: Task) -> Fit:
        """The fit of a hop, after waveforms have been added, refitted or dropped as it needs."""
        rms = task.model.noise.rms
        if self.waveforms:
            self.waveforms = [w for w in self.waveforms if w.amplitude(0) > _FORGOTTEN_RMS * rms]
        plain = None if self.alert_hops else self._fit_in_turn(task, task.start)
        self.alert_hops = max(self.alert_hops - 1, 0)
        if plain is not None and not _is_suspect(plain):
            return plain

        known, samples = self.waveforms, task.samples.copy()
        start = self._search(task, plain)
        if len(self.waveforms) == len(known):
            return (
                self._fit_in_turn(task, task.start)
                if plain is None
                else self._undo(task, known, samples, plain)
            )
        fit = self._fit_in_turn(task, start)
        if len(self.waveforms) <= len(known) or fit.overloaded or fit.result.has_disturbance:
            # The find may have been a piece of a step or a jump.
            plain = plain or task._replace(samples=samples).fit(task.start)
            if not explains_better(fit, task.model, plain, task.model):
                return self._undo(task, known, samples, plain)
        self.alert_hops = _ALERT_HOPS
        return fit

    def _undo(self, task: Task, known: list[Waveform], samples: Floats, fit: Fit) -> Fit:
        self.waveforms, task.samples[:] = known, samples
        return fit

    def _search(self, task: Task, plain: Fit | None) -> ComponentArray:
        """Subtract new waveforms, strongest first. Returns start values for the fit after that."""
        usable = plain is not None and not (plain.overloaded or plain.result.has_disturbance)
        scout = plain if usable and plain is not None else task.fit(task.start, scout=True)
        remainder = Remainder.of(scout, task.model)
        if self._refit_all(task, remainder, scout, drop=False) > _CONVERGED_CHI2:
            scout = task.fit(task.start, scout=True)
            remainder = Remainder.of(scout, task.model)
        for _ in range(min(_MAX_NEW, _MAX_WAVEFORMS - len(self.waveforms))):
            found = _find(remainder, task)
            if found is None or not _is_convincing(*found, remainder, task.model):
                break
            self.waveforms = [*self.waveforms, found[0]]
            task.samples[:] -= found[0].values(len(task.samples))
            scout = task.fit(task.start, scout=True)
            remainder = Remainder.of(scout, task.model)
            if self._refit_all(task, remainder, scout, drop=False) > _MIN_GAIN_CHI2:
                scout = task.fit(task.start, scout=True)
                remainder = Remainder.of(scout, task.model)
        return scout.components

    def _fit_in_turn(self, task: Task, start: ComponentArray) -> Fit:
        """Fit the pulses and the waveforms until neither changes the other."""
        fit = task.fit(start)
        for _ in range(_MAX_TURNS):
            if not any(_is_open(one, task) for one in self.waveforms):
                break
            remainder = Remainder.of(fit, task.model)
            if self._refit_all(task, remainder, fit, drop=True) < _CONVERGED_CHI2:
                break
            fit = task.fit(start)
        return fit

    def _refit_all(self, task: Task, remainder: Remainder, fit: Fit, drop: bool) -> float:
        """Refit those that can still change a result, and return by how much chi-square moves."""
        count, kept, moved = len(task.samples), [], 0.0
        for old in self.waveforms:
            if not _is_open(old, task):
                kept.append(old)
                continue
            values = old.values(count)
            projected = remainder.projected(values[None])[0]
            new, gain = _refit(old, remainder.residuals + projected, remainder) or (None, 0.0)
            if new is None or gain < _MIN_GAIN_CHI2:
                # Its start has left the samples, or was given up, so it cannot prove itself again.
                is_tail = not old.onset or not remainder.weights[old.onset : old.onset + 2].any()
                if not drop or (is_tail and projected @ projected < 2 * _MIN_GAIN_CHI2):
                    kept.append(old)
                    continue
                new = None
            change = values - new.values(count) if new else values
            task.samples[:] += change
            white = remainder.projected(change[None])[0]
            remainder.residuals[:] += white
            moved += float(white @ white) if new else math.inf
            kept += [new] if new else []
        self.waveforms = kept
        return moved

    def with_doubts(self, settled: FitResult, fit: Fit, model: Model) -> FitResult:
        """Flag the pulses that a burst dwarfs, and count a burst that fits badly as dead time."""
        for one in self.tones:
            if one.damping * len(fit.residuals) < 1:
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
    return find_tone(remainder, task.first_onset)


def _refit(waveform: Waveform, data: Floats, remainder: Remainder) -> tuple[Waveform, float] | None:
    return fit_tone(waveform, data, remainder)


def _is_open(waveform: Waveform, task: Task) -> bool:
    return waveform.amplitude(task.first_onset) > _FADED_RMS * task.model.noise.rms


def _is_suspect(fit: Fit) -> bool:
    if fit.overloaded or fit.result.has_disturbance or fit.chi2 > _SUSPECT_CHI2:
        return True
    return max(fit.components["chi2_excess"].tolist(), default=0.0) > _SUSPECT_EXCESS_SIGMAS


def _is_convincing(waveform: Waveform, gain: float, remainder: Remainder, model: Model) -> bool:
    """Whether it describes much of what is amiss where it lies. Louder noise has tones too."""
    start, stop = _extent(waveform, len(remainder.residuals), 0.1 * waveform.amplitude(0))
    residuals = remainder.residuals[start:stop]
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
