"""Screens a channel's raw samples, with what earlier ones have shown of its converter."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.noise import difference_rms
from streamer.fit.quantisation import NOISY, Quantisation
from streamer.fit.screening import constant_runs, plausible, survey
from streamer.fit.wrapping import wrapped_runs

# With fewer equal neighbours than this share, the noise is two counts or more.
_MIN_COARSE_REPEAT_SHARE = 0.15
# A round top cannot have this many equal samples, and be this many times the noise rms lower two
# samples further on. Chosen on simulated data.
_MIN_FLAT_SAMPLES, _TOP_DROP_RMS = 3, 25.0
# The sizes of the last counts of converters of 11 to 32 bits. Pulses reach lower ones by chance.
_FULL_SCALES = frozenset(2**bits - less for bits in range(10, 33) for less in (0, 1))


class ConverterNotes(NamedTuple):
    """What a method has to know of the converter, besides the samples."""

    coarse_step: float = 0.0
    """One count while the noise is below it, and otherwise zero."""
    clipped_at: tuple[int, ...] = ()
    """The positions at which the signal left the converter's range."""


NO_NOTES = ConverterNotes()


@dataclass
class Converter:
    """A shallow copy can screen samples without changing the original."""

    quantisation: Quantisation = field(default_factory=Quantisation)
    limit: float = math.nan
    """The value at which a pulse was last clipped, with pulses made positive."""

    @property
    def coarse_step(self) -> float:
        """One count in signal units while the noise is below it, and otherwise zero."""
        return self.quantisation.coarse_step

    def screen(
        self, raw: Floats, sign: int, pending: int = 0, final: bool = False
    ) -> tuple[Floats, list[tuple[int, int, str]]]:
        """The samples times `sign`, with NaN in `stuck` and `clipped` runs; and those runs.

        `pending` and `final` are those of `wrapped_runs`.
        """
        samples = plausible(raw, sign)
        repeat_share, leaps, highest, _ = survey(samples)
        suspect = constant_runs(samples) if repeat_share else []
        if repeat_share > _MIN_COARSE_REPEAT_SHARE:
            self.quantisation = replace(self.quantisation)
            self.quantisation.note(samples)
            suspect = self.quantisation.unexplained(samples, suspect)
        elif highest > -math.inf:
            self.quantisation = NOISY
        clipped = [samples[start] for start, _, reason in suspect if reason == "clipped"]
        if highest in clipped or (repeat_share and _is_briefly_clipped(samples, highest)):
            self.limit = highest
        elif highest > self.limit:
            self.limit = math.nan
        if highest == self.limit:  # Even one sample at a known limit is clipped.
            suspect = [run for run in suspect if samples[run[0]] != highest]
            suspect += [(*run, "clipped") for run in runs(samples == highest)]
        if leaps:
            suspect += [(*run, "clipped") for run in wrapped_runs(samples, pending, final)]
        for start, stop, _ in suspect:
            samples[start:stop] = np.nan
        return samples, sorted(suspect)


def _is_briefly_clipped(samples: Floats, highest: float) -> bool:
    """Whether the highest value is a limit, though noise could make as long a run elsewhere."""
    tops = np.flatnonzero(samples == highest)
    start, stop = int(tops[0]), int(tops[-1]) + 1
    is_flat = stop - start == len(tops) >= _MIN_FLAT_SAMPLES
    if not (is_flat or abs(highest) in _FULL_SCALES) or start < 2 or stop + 1 >= len(samples):
        return False
    drop = _TOP_DROP_RMS * difference_rms(samples)
    if is_flat and highest - samples[[start - 2, stop + 1]].max() > drop:
        return True
    return abs(highest) in _FULL_SCALES and bool(highest - np.nanmedian(samples) > drop)
