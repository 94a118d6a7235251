"""What a validation found: plain records to print, save or draw."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from statistics import fmean, stdev
from typing import Any, Self

import streamer
from streamer.channel.results import ShapeSource
from streamer.fit.settings import MethodName
from streamer.offline.scoring import BANDS_KEV, Figures, Score
from streamer.offline.validation.efficiency import EfficiencyCurve

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Mean:
    """A mean over seeds and its standard error; NaN where too few seeds gave a figure."""

    value: float
    error: float

    @classmethod
    def of(cls, values: Sequence[float]) -> Self:
        """Seeds with no figure, such as those with no pulse in a band, are left out."""
        known = [value for value in values if not math.isnan(value)]
        return cls(
            value=fmean(known) if known else math.nan,
            error=stdev(known) / math.sqrt(len(known)) if len(known) > 1 else math.nan,
        )


@dataclass(frozen=True)
class MeanFigures:
    """Counts are summed over the seeds. Efficiency and contamination are fractions."""

    true_count: int
    found_count: int
    efficiency: Mean
    contamination: Mean
    resolution_kev: Mean

    @classmethod
    def of(cls, seeds: Sequence[Figures]) -> Self:
        """The mean of one set of figures for each seed."""
        return cls(
            true_count=sum(seed.true_count for seed in seeds),
            found_count=sum(seed.found_count for seed in seeds),
            efficiency=Mean.of([seed.efficiency for seed in seeds]),
            contamination=Mean.of([seed.contamination for seed in seeds]),
            resolution_kev=Mean.of([seed.resolution_kev for seed in seeds]),
        )


@dataclass(frozen=True)
class EnergyBand:
    """The figures from `low_kev` up to, not including, `high_kev`."""

    low_kev: float
    high_kev: float
    figures: MeanFigures


@dataclass(frozen=True)
class AtCut:
    """The figures of the peaks that pass one cut."""

    cut: float
    overall: MeanFigures
    bands: tuple[EnergyBand, ...]

    @classmethod
    def of(cls, cut: float, seeds: Sequence[Score]) -> Self:
        """The mean of one score for each seed."""
        bands = (
            EnergyBand(*edges, MeanFigures.of([seed.bands[edges] for seed in seeds]))
            for edges in BANDS_KEV
        )
        return cls(cut, MeanFigures.of(seeds), tuple(bands))


@dataclass(frozen=True)
class SpectrumCounts:
    """Counts in equal bins from zero, summed over the seeds. `found` is at the default cut."""

    top_kev: float
    true: tuple[int, ...]
    found: tuple[int, ...]
    found_at_loosest: tuple[int, ...]


@dataclass(frozen=True)
class Validation:
    """One method on one cell of a scenario, over several seeds."""

    scenario: str
    cell: str
    method: MethodName
    shape_given: bool
    hours: float
    seeds: tuple[int, ...]
    shape_sources: tuple[ShapeSource, ...]
    """Where the shape in use came from at the end of each seed's run."""
    live_fraction: Mean
    pull_width: Mean
    """The standard deviation of energy error over stated error, for isolated pulses."""
    cut_on: str
    """The field of a peak that the cuts apply to."""
    default_cut: float
    cuts: tuple[AtCut, ...]
    spectra: tuple[SpectrumCounts, ...]
    muon_gain: Mean | None = None
    """Behind a readout, found energies were divided by this before scoring."""
    muon_delay_s: Mean | None = None
    """Behind a readout, this was taken off the found onsets before scoring."""

    @property
    def at_default(self) -> AtCut:
        """The figures at the default settings."""
        return next(point for point in self.cuts if point.cut == self.default_cut)


def to_json(results: Sequence[Validation | EfficiencyCurve], kind: str = "validation") -> str:
    """Strict JSON, with null for NaN and for the top band's open edge."""
    document = {
        "format": f"streamer-{kind}",
        "version": FORMAT_VERSION,
        "streamer": streamer.__version__,
        "results": [asdict(result, dict_factory=_finite) for result in results],
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _finite(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in fields
    }
