"""The records that a channel's template is learned from, and when it is learned again."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from streamer.fit.method import Method
from streamer.fit.preprocessing import Preprocessor, may_have_pickup, sampling_for, without_pickup
from streamer.fit.template.records import PulseRecord, cut_records, record_lead
from streamer.fit.template.refine import LearnedTemplate, learn_template
from streamer.fit.template.scatter import LARGE_SHARE
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window

# All of these were chosen on simulated data.
# With so many records or large pulses, the template's error is far below the noise of one pulse.
_MAX_RECORDS, _ENOUGH_PULSES = 20, 40
FEW_PULSES = 3
"""So few may have misled the learning, which therefore starts cold again."""
# When the shape has changed, only this many of the newest records are kept.
_RECORDS_AFTER_CHANGE = 3
# A drift is measured against a template from so many pulses. It counts up to this size, and keeps
# this share at each learning.
_DRIFT_PULSES, _MAX_DRIFT, _DRIFT_FADING = 4, 0.03, 0.85


@dataclass
class TrainingSet:
    """The recent records of one polarity and time scale."""

    rough_shape: PulseShape
    preprocessor: Preprocessor
    """Its `settled_until` is the raw position from which pulses are still to be looked for."""
    records: list[PulseRecord] = field(default_factory=list)
    learned: LearnedTemplate | None = None
    used_power: float = 0.0
    """The summed squared heights of the complete records that `learned` rests on."""
    new_power: float = 0.0
    """The same for those that have come since."""
    drift: float = 0.0
    """The relative change of the width when it last changed. It may go on like that."""

    @classmethod
    def open(cls, shape: PulseShape, sign: int, rate_hz: float, start: int) -> Self:
        """For pulses roughly of this shape, from raw position `start` on."""
        return cls(shape, Preprocessor(0, sign, sampling_for(shape, rate_hz), start, shape.width_s))

    @property
    def sign(self) -> int:
        """-1 if the raw pulses are negative."""
        return self.preprocessor.sign

    @property
    def shape(self) -> PulseShape:
        """The best that is known."""
        return self.learned.shape if self.learned else self.rough_shape

    @property
    def shape_for_fit(self) -> PulseShape:
        """The learned or given shape, with room for a drift."""
        assert self.learned is not None
        shape = self.learned.for_fit
        width = max(shape.scatter.width, min(self.drift, _MAX_DRIFT))
        return replace(shape, scatter=replace(shape.scatter, width=width))

    @property
    def pulse_count(self) -> int:
        """Of the large pulses that the template rests on."""
        return self.learned.check.pulse_count if self.learned else 0

    @property
    def is_full(self) -> bool:
        """Whether further records would add little."""
        return len(self.records) >= _MAX_RECORDS or self._pulses_in_records() >= _ENOUGH_PULSES

    def update(
        self, raw: Window, given: PulseShape | None, live: Method | None, has_changed: bool = False
    ) -> bool:
        """Take in the new large pulses, and learn if that is worth it. True if it has learned."""
        was_full = self.is_full
        self._collect(raw, may_have_pickup(live))
        if has_changed:
            del self.records[:-_RECORDS_AFTER_CHANGE]
        unfinished = sum(one.height**2 for one in self.records if not one.complete)
        doubled = self.new_power + unfinished > self.used_power or (
            self.new_power > 0 and self._pulses_in_records() >= 2 * self.pulse_count
        )
        if not (self.records and (has_changed or doubled or (self.is_full and not was_full))):
            return False
        is_cold = self.learned is None or has_changed or self.pulse_count <= FEW_PULSES
        start = self.shape if is_cold or self.learned is None else self.learned
        model = live.model if live else None
        learned = learn_template(self.records, self.preprocessor.sampling, start, given, model)
        if learned and self.learned and self.pulse_count >= _DRIFT_PULSES:
            change = math.log(sum(learned.shape.half_widths_s) / sum(self.shape.half_widths_s))
            self.drift = max(abs(change) * has_changed, _DRIFT_FADING * self.drift)
        self.learned, self.new_power = learned or self.learned, 0.0
        self.used_power = sum(one.height**2 for one in self.records if one.complete)
        return learned is not None

    def _pulses_in_records(self) -> int:
        return sum(len(record.tops) for record in self.records)

    def _collect(self, raw: Window, has_pickup: bool) -> None:
        preprocessor, sampling = self.preprocessor, self.preprocessor.sampling
        peak, width = self.shape.peak_s * sampling.rate_hz, self.shape.width_s * sampling.rate_hz
        start = max(preprocessor.settled_until - record_lead(width) * sampling.binned, raw.start)
        first = max(preprocessor.settled_until - start, 0) // sampling.binned
        # An unfinished record is cut again, unless its samples have gone.
        if start > raw.start or raw.start == 0:
            self.records = [record for record in self.records if record.complete]
        else:
            self.records = [replace(record, complete=True) for record in self.records]
        samples = preprocessor.binned(raw.since(start))
        samples = without_pickup(samples) if has_pickup else samples
        new, resume = cut_records(samples, first, peak, width, self._least_height())
        preprocessor.settled_until = start + resume * sampling.binned
        self.new_power += sum(one.height**2 for one in new if one.complete)
        self.records += new
        least_height = self._least_height()
        self.records = [one for one in self.records if one.height >= least_height][-_MAX_RECORDS:]
        while (
            self._pulses_in_records() - len(self.records[0].tops if self.records else ())
            >= _ENOUGH_PULSES
        ):
            del self.records[0]

    def _least_height(self) -> float:
        """It follows the third highest record, so that a rare giant does not shut out the rest."""
        if len(self.records) < 3:
            return 0.0
        heights = np.sort([record.height for record in self.records])
        return LARGE_SHARE * float(min(heights[-3], np.median(heights) * 2))
