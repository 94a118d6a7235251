"""Pulses of known energy, added to a recording before it is analysed."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from streamer.channel.front_end import FrontEnd
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import FitStatus, ResultChunk
from streamer.channel.time_base import Placed
from streamer.channel.timeline import MAX_GAP_S
from streamer.errors import InputError
from streamer.files.recording import RecordingReader
from streamer.fit.arrays import Floats, Ints, Mask
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
from streamer.offline.executors import Progress
from streamer.offline.scoring import score

MAX_PASSES = 100
# In pulse widths. Each slot has one onset in its first part, so pulses are 10 widths apart or more.
_SLOT = 15.0
_JITTER = 5.0
_LEAST_WIDTH_SAMPLES = 4.0

ProgressBar = Callable[[str], AbstractContextManager[Progress]]
"""Opens a progress bar with a label."""


@dataclass(frozen=True, eq=False)
class PassResult:
    """What one pass published. Onsets and the `dead` rows of start and stop count samples."""

    onsets: Floats
    energies: Floats
    errors: Floats
    clean: Mask
    dead: Floats
    samples: int
    status: FitStatus
    noise_rms: float
    """The median over the pass, in the unit of energy."""

    def is_live(self, onsets: Floats) -> Mask:
        """Whether a pulse at each of these would have been counted."""
        outside_dead = np.searchsorted(self.dead.ravel(), onsets, side="right") % 2 == 0
        return np.asarray(outside_dead & (onsets >= 0) & (onsets < self.samples))


@dataclass(frozen=True, eq=False)
class ReferenceRun:
    """One channel of a recording, analysed without injected pulses."""

    recording: RecordingReader
    channel: str
    settings: AnalysisSettings
    found: PassResult

    @classmethod
    def of(
        cls,
        recording: RecordingReader,
        channel: str,
        settings: AnalysisSettings,
        on_progress: Progress = lambda done: None,
    ) -> "ReferenceRun":
        """Analyse the channel."""
        found = _analyse(recording, channel, settings, None, on_progress)
        return cls(recording, channel, settings, found)

    @property
    def live_s(self) -> float:
        """The time in which a pulse would have been counted."""
        return (self.found.samples - float(np.diff(self.found.dead).sum())) / self.settings.rate_hz

    @property
    def shape(self) -> PulseShape:
        """The given shape, or else the one in use at the end."""
        return self.settings.shape or self.found.status.shape or DEFAULT_SHAPE

    @property
    def width_samples(self) -> float:
        """The scale of spacings and tolerances."""
        return max(self.shape.width_s * self.settings.rate_hz, _LEAST_WIDTH_SAMPLES)

    def require_noise(self) -> float:
        """The noise in the unit of energy, which a channel must have to be injected into."""
        if self.settings.heater or self.settings.gain_line or self.settings.later_gains:
            raise InputError(
                "its gain varies in time, so injected pulses would have no known energy; "
                "leave heater, gain_line and calibrations out of its settings for this"
            )
        if not (self.live_s > 0 and self.found.noise_rms > 0):
            raise InputError("it has no live time to inject into: it is too short, flat or missing")
        return self.found.noise_rms


@dataclass(frozen=True, eq=False)
class Trials:
    """An entry for each pulse injected into live time, with NaN where it was not recovered."""

    energies: Floats
    found_energies: Floats
    found_errors: Floats
    clean: Mask
    """Recovered, and without a flag."""
    passes: int


def inject(
    reference: ReferenceRun,
    energies: Sequence[float],
    pulses_each: int,
    seed: int = 0,
    on_progress: Progress = lambda done: None,
) -> Trials:
    """Go over the recording as often as it takes to try about so many pulses of each energy.

    Live time is that of the reference run, so dead time that an injected pulse causes is a loss.
    """
    reference.require_noise()
    slots = reference.live_s * reference.settings.rate_hz / (_SLOT * reference.width_samples)
    passes = min(math.ceil(pulses_each * len(energies) / slots), MAX_PASSES)
    columns = []
    for number in range(passes):

        def report(done: float, before: int = number) -> None:
            on_progress((before + done) / passes)

        injected = _InjectedPulses(reference, energies, seed, number)
        found = _analyse(
            reference.recording, reference.channel, reference.settings, injected, report
        )
        onsets, true = np.array(list(injected.added.values())).reshape(-1, 2).T
        live = reference.found.is_live(onsets)
        columns.append(_recovered(reference, found, onsets[live], true[live]))
    true, found_energies, found_errors, clean = np.hstack(columns)
    return Trials(true, found_energies, found_errors, clean == 1, passes)


@dataclass
class _InjectedPulses:
    """The pulses of one pass. Each follows from its slot's number, however the file is cut."""

    reference: ReferenceRun
    energies: Sequence[float]
    seed: int
    number: int
    added: dict[int, tuple[float, float]] = field(default_factory=dict)
    """Onset and energy by slot."""

    def signal(self, start: int, count: int) -> Floats:
        reference, settings = self.reference, self.reference.settings
        slot_samples = _SLOT * reference.width_samples
        sign = -1 if reference.found.status.polarity == "negative" else 1
        signal = np.zeros(count)
        first = max(math.floor(start / slot_samples) - 1, 0)
        for slot in range(first, math.floor((start + count) / slot_samples) + 3):
            onset, energy = self.added.setdefault(slot, self._draw(slot))
            low = max(math.ceil(onset), start)
            high = min(math.ceil(onset + slot_samples), start + count)
            if low < high:
                pulse = reference.shape.at((np.arange(low, high) - onset) / settings.rate_hz)
                signal[low - start : high - start] += sign * energy / settings.gain * pulse
        return signal

    def _draw(self, slot: int) -> tuple[float, float]:
        phase = np.random.default_rng([self.seed, self.number]).uniform(_JITTER, _JITTER + _SLOT)
        jitter = np.random.default_rng([self.seed, self.number, slot + 1]).uniform(0, _JITTER)
        onset = (slot * _SLOT - phase + jitter) * self.reference.width_samples
        return onset, self.energies[(slot + self.number) % len(self.energies)]


@dataclass(kw_only=True)
class _InjectingFrontEnd(FrontEnd):
    """Adds the pulses to the signal that is fitted, which for a wire is its width."""

    injected: _InjectedPulses
    position: int = 0

    @property
    def passes_through(self) -> bool:
        return False

    def signal(self, placed: Placed, rate_hz: float) -> tuple[Floats, Floats | None]:
        signal, marker = super().signal(placed, rate_hz)
        start = self.position + placed.placement.skipped
        self.position = start + len(signal)
        return signal + self.injected.signal(start, len(signal)), marker


def _analyse(
    recording: RecordingReader,
    channel: str,
    settings: AnalysisSettings,
    injected: _InjectedPulses | None,
    on_progress: Progress,
) -> PassResult:
    processor, rate_hz = ChannelProcessor(channel, settings), settings.rate_hz
    if injected is not None:
        processor.front_end = _InjectingFrontEnd(**vars(processor.front_end), injected=injected)
    rows: list[tuple[float, float, float, bool]] = []
    dead: list[tuple[int, int]] = []
    noises = []

    def keep(chunks: list[ResultChunk]) -> None:
        for chunk in chunks:
            rows.extend((p.sample, p.energy, p.energy_error, not p.flags) for p in chunk.peaks)
            dead.extend((round(d.start_s * rate_hz), round(d.stop_s * rate_hz)) for d in chunk.dead)
        noises.append(processor.status().noise_rms)

    next_index = 0
    for piece in recording.pieces():
        # A longer gap would count as a restart, and part the peaks' index from the sample time.
        gap = min(max(piece.index - next_index, 0), int(MAX_GAP_S * rate_hz))
        start, next_index = processor.timeline.position + gap, piece.index + len(piece)
        chunks = []
        for source in settings.sources(channel):
            chunks += processor.receive(piece.samples[source], start, source=source)
        keep(chunks + processor.fit_all())
        on_progress(piece.progress)
    keep(processor.flush())
    onsets, energies, errors, clean = np.array(rows, dtype=float).reshape(-1, 4).T
    known = [noise for noise in noises if noise > 0]
    return PassResult(
        onsets,
        energies,
        errors,
        clean=clean == 1,
        dead=np.array(dead, dtype=float).reshape(-1, 2),
        samples=processor.timeline.position,
        status=processor.status(),
        noise_rms=float(np.median(known)) * settings.gain if known else math.nan,
    )


def _recovered(
    reference: ReferenceRun, found: PassResult, onsets: Floats, energies: Floats
) -> Floats:
    """Rows of true energy, found energy, its error, and whether the peak is clean."""
    # Scale times by the pulse's width and energies by the noise, to suit the tolerances of `score`.
    to_seconds = DEFAULT_SHAPE.width_s / reference.width_samples
    noise = reference.found.noise_rms

    def match(among: Ints, true_onsets: Floats, true_energies: Floats) -> tuple[Ints, Ints]:
        peaks = found.onsets[among] * to_seconds, found.energies[among] / noise
        pairs = score(*peaks, true_onsets * to_seconds, true_energies / noise)
        return among[pairs.found_index], pairs.true_index

    # The pulses that were there before have the first claim on a peak.
    every = np.arange(len(found.onsets))
    old, _ = match(every, reference.found.onsets, reference.found.energies)
    peak, pulse = match(np.setdiff1d(every, old), onsets, energies)
    table = np.full((4, len(onsets)), np.nan)
    table[0] = energies
    table[1:, pulse] = found.energies[peak], found.errors[peak], found.clean[peak]
    return table
