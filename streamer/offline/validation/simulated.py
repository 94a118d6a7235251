"""The live analysis against simulated truth, as in section 4 of the paper."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

import daq_sim
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import Peak, ShapeSource
from streamer.channel.spectrum import histogram
from streamer.errors import InputError
from streamer.fit.arrays import Floats, Ints
from streamer.fit.settings import AnalysisSettings, MethodName
from streamer.fit.template.shape import PulseShape
from streamer.offline.executors import Stopped, open_executor
from streamer.offline.scoring import Alignment, Score, align, isolated_pulls, score
from streamer.offline.validation.results import AtCut, Mean, SpectrumCounts, Validation

MAX_HOURS = 1000.0
_SPECTRUM_TOPS_KEV = (20.0, 200.0)
_SPECTRUM_BINS = 100


@dataclass(frozen=True)
class _Cut:
    """What a method cuts on: its setting, the peak's field, and the values to try."""

    setting: str
    field: str
    least: float
    usual: tuple[float, ...]


_CUTS: dict[MethodName, _Cut] = {
    # Below 3 sigma, noise alone gives more peaks than a fit can hold.
    "matched": _Cut("threshold", "significance", 3.0, (4, 5, 7, 10, 15, 20)),
    "wavelet": _Cut("snr_cut", "snr", 0.0, (1, 2, 3, 4, 5, 7, 10, 15, 20)),
}


@dataclass(frozen=True)
class Study:
    """What to measure. `hours` and `cuts` default to those of the scenario and the method.

    With `shape_given` the fit is told the polarity and the shape before any readout, and
    otherwise nothing.
    """

    scenario: str
    method: MethodName
    seeds: tuple[int, ...]
    shape_given: bool = True
    hours: float | None = None
    cuts: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.scenario not in daq_sim.SCENARIOS:
            choices = ", ".join(daq_sim.SCENARIOS)
            raise InputError(f"there is no scenario {self.scenario!r}; choose from {choices}")
        if (chosen := daq_sim.SCENARIOS[self.scenario]).wire or chosen.heater:
            raise InputError(
                f"scenario {self.scenario!r} needs a config file: write it with daq-sim, "
                "and analyse that recording"
            )
        if not self.seeds or min(self.seeds) < 0:
            raise InputError("give at least one seed, and none below zero")
        if self.hours is not None and not 0 < self.hours <= MAX_HOURS:
            raise InputError(f"hours must be above 0 and at most {MAX_HOURS:g}, not {self.hours:g}")
        least = _CUTS[self.method].least
        for cut in self.cuts:
            if not least <= cut < math.inf:
                raise InputError(f"a cut for {self.method} must be {least:g} or more, not {cut:g}")

    @property
    def default_cut(self) -> float:
        """The cut that the fit makes unless told otherwise."""
        return float(getattr(AnalysisSettings(), _CUTS[self.method].setting))

    @property
    def all_cuts(self) -> list[float]:
        """The cuts to score, in order, with the default among them."""
        return sorted({*map(float, self.cuts or _CUTS[self.method].usual), self.default_cut})


@dataclass(frozen=True)
class _RunResult:
    peaks: list[Peak]
    live_fraction: float
    shape_source: ShapeSource


@dataclass(frozen=True)
class _Trial:
    """One cell and one seed: a score for each cut, and how the default run went."""

    scores: dict[float, Score]
    pull_width: float
    live_fraction: float
    shape_source: ShapeSource
    counts: Ints
    """By range; then true, found, and found at the loosest cut; then by bin."""
    alignment: Alignment


def has_readout(name: str) -> bool:
    """Whether that is a scenario in which a readout changes the signal."""
    return name in daq_sim.SCENARIOS and bool(daq_sim.SCENARIOS[name].readouts)


def settings_for(
    scenario: daq_sim.Scenario, method: MethodName, shape_given: bool
) -> AnalysisSettings:
    """The default settings, with the true shape and polarity if they are given."""
    settings = AnalysisSettings(rate_hz=scenario.rate_hz, method=method)
    shape = PulseShape(scenario.rise_s, scenario.decay_s)
    return replace(settings, shape=shape, polarity="positive") if shape_given else settings


def run_studies(
    studies: Sequence[Study], *, jobs: int = 1, on_seed: Callable[[], object] = lambda: None
) -> Iterator[Validation]:
    """One result for each study and cell, in order. `on_seed` is called as each seed ends."""
    seed_jobs = [partial(_try_seed, study, seed) for study in studies for seed in study.seeds]
    with open_executor(min(jobs, len(seed_jobs))) as executor:
        executor.start(seed_jobs)
        numbers = count()
        for study in studies:
            seeds: list[dict[str, _Trial]] = []
            for _ in study.seeds:
                seeds += executor.records(next(numbers))
                on_seed()
            for cell in seeds[0]:
                yield _summarize(study, cell, [trials[cell] for trials in seeds])


def _try_seed(study: Study, seed: int, stopped: Stopped) -> Iterator[tuple[float, object]]:
    """A job with one record: the trial of each cell."""
    scenario = daq_sim.SCENARIOS[study.scenario]
    settings = settings_for(scenario, study.method, study.shape_given)
    recording = daq_sim.simulate(scenario, hours=study.hours, seed=seed)
    trials = {
        cell: _try_cell(study, settings, samples, recording.truth[cell])
        for cell, samples in recording.samples.items()
    }
    yield 1.0, trials


def _try_cell(
    study: Study, settings: AnalysisSettings, samples: Floats, truth: daq_sim.Truth
) -> _Trial:
    """Stricter cuts select from the default run, and looser ones from a run at the loosest."""
    rule, default, loosest = _CUTS[study.method], study.default_cut, study.all_cuts[0]
    runs = {default: _run(settings, samples)}
    if loosest < default:
        looser: dict[str, Any] = {rule.setting: loosest}
        runs[loosest] = _run(replace(settings, **looser), samples)
    usual = runs[default]
    onsets_s, heights = _onsets_and_energies(usual.peaks, settings)
    alignment = Alignment()
    if has_readout(study.scenario):
        muons = truth.kind == "muon"
        alignment = align(onsets_s, heights, truth.onset_s[muons], truth.energy_kev[muons])
    scores = {}
    for cut in study.all_cuts:
        peaks = runs[default if cut >= default else loosest].peaks
        # At a run's own cut, everything that it published counts.
        if cut not in runs:
            peaks = [peak for peak in peaks if getattr(peak, rule.field) >= cut]
        found = alignment.undo(*_onsets_and_energies(peaks, settings))
        scores[cut] = score(*found, truth.onset_s, truth.energy_kev)
    heights = heights / alignment.gain
    errors = np.array([peak.energy_error for peak in usual.peaks]) / alignment.gain
    pulls = isolated_pulls(scores[default], heights, errors, truth.onset_s, truth.energy_kev)
    pull_width = float(np.std(pulls, ddof=1)) if len(pulls) > 1 else math.nan
    at_loosest = np.array([peak.energy for peak in runs[loosest].peaks]) / alignment.gain
    energies = truth.energy_kev, heights, at_loosest
    counts = [
        [histogram(some, 0.0, top, _SPECTRUM_BINS).counts for some in energies]
        for top in _SPECTRUM_TOPS_KEV
    ]
    return _Trial(
        scores, pull_width, usual.live_fraction, usual.shape_source, np.array(counts), alignment
    )


def _onsets_and_energies(peaks: list[Peak], settings: AnalysisSettings) -> tuple[Floats, Floats]:
    onsets_s = np.array([peak.sample for peak in peaks]) / settings.rate_hz
    return onsets_s, np.array([peak.energy for peak in peaks])


def _run(settings: AnalysisSettings, samples: Floats) -> _RunResult:
    processor = ChannelProcessor("simulated", settings)
    chunks = processor.receive(samples) + processor.fit_all() + processor.flush()
    live_samples = sum(round(chunk.live_s * settings.rate_hz) for chunk in chunks)
    return _RunResult(
        peaks=[peak for chunk in chunks for peak in chunk.peaks],
        live_fraction=live_samples / len(samples) if len(samples) else math.nan,
        shape_source=processor.status().shape_source,
    )


def _summarize(study: Study, cell: str, trials: list[_Trial]) -> Validation:
    counts = np.sum([trial.counts for trial in trials], axis=0).tolist()
    aligned = [trial.alignment for trial in trials] if has_readout(study.scenario) else []
    return Validation(
        scenario=study.scenario,
        cell=cell,
        method=study.method,
        shape_given=study.shape_given,
        hours=study.hours or daq_sim.SCENARIOS[study.scenario].hours,
        seeds=study.seeds,
        shape_sources=tuple(trial.shape_source for trial in trials),
        live_fraction=Mean.of([trial.live_fraction for trial in trials]),
        pull_width=Mean.of([trial.pull_width for trial in trials]),
        cut_on=_CUTS[study.method].field,
        default_cut=study.default_cut,
        cuts=tuple(
            AtCut.of(cut, [trial.scores[cut] for trial in trials]) for cut in study.all_cuts
        ),
        spectra=tuple(
            SpectrumCounts(top, *map(tuple, rows))
            for top, rows in zip(_SPECTRUM_TOPS_KEV, counts, strict=True)
        ),
        muon_gain=Mean.of([one.gain for one in aligned]) if aligned else None,
        muon_delay_s=Mean.of([one.delay_s for one in aligned]) if aligned else None,
    )
