"""Finds that the scale of a channel's spectrum has moved. See docs/alarm-methods.md."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamer.alarms.alarm import ALARM, OK, Finding
from streamer.alarms.gain_evidence import SHIFTS, GainEvidence
from streamer.alarms.height_histogram import BIN_WIDTH, Height, HeightHistogram
from streamer.config.alarms import ChannelAlarms
from streamer.fit.arrays import Floats

# These values are chosen by judgement, and tests/benchmarks/bench_gain_shift.py measures the
# delays and false alarms that they give.
_BLOCK_PEAKS = 4  # The test runs once for so many peaks, which keeps it cheap next to the fit.
_FEWEST_REFERENCE_PEAKS = 24
# The reference is kept from then on, so that a slow drift cannot take it along.
_MOST_REFERENCE_PEAKS = 4000
_MOST_RECENT_PEAKS = 2000
# There are no more recent peaks than the reference has, or this many times that while all of them
# together have the evidence `_SUSPICIOUS` for a shift.
_SUSPICIOUS_OVER_REFERENCE = 4
_SUSPICIOUS = 2.0
_FALSE_ALARM_SHARE = 0.1  # Of `false_alarm_days`. The rate alarms leave a quarter unused.
_TRIALS_PER_TEST = 15  # For its many shifts and windows. From the evidence seen in steady runs.
_OVER_OTHER_SOURCES = 4.0  # The evidence by which a shift must beat a change of sources.
_PEAKS_FOR_FORM = 100  # A shift that leads by less needs so many peaks.
_BY_CHANCE = 4.0  # The evidence that a change of sources can have when there is none.
_WINDOWS_TRIED = 3  # Against a change of sources: those with the most evidence for a shift.
_RANGE_EVIDENCE = 3.0  # Shifts within this of the best make up the range that is reported.
_FIRST_RANGE_EVIDENCE = 6.0  # More at first: the window was chosen for its evidence.
# The alarm waits until the range spans so few bins that its factor is about right,
# or until there is `_BEYOND_DOUBT` times the evidence needed.
_WIDEST_RANGE = 14
_BEYOND_DOUBT = 4.0
# The routine search for a change of sources is the costliest step, so it is rare and coarse.
_TESTS_PER_SEARCH = 4
_COARSE_STEP = 6
_WORSE_FACTOR = 1.5  # An active alarm is raised again if the scale moves on by this much.
_DAY_S = 86400.0


@dataclass
class GainWatch:
    """A sequential test of the recent heights against a reference learned from earlier ones."""

    reference: HeightHistogram = field(default_factory=HeightHistogram)
    blocks: list[HeightHistogram] = field(default_factory=list)
    """The recent peaks, oldest first. Older blocks are larger."""
    waiting: list[Height] = field(default_factory=list)
    waiting_s: float = 0.0
    shift: int = 0
    """In bins. It is 0 unless the alarm is active."""
    shift_range: tuple[int, int] = (0, 0)
    raised_shift: int = 0
    """What `shift` was when people were last told."""
    is_suspicious: bool = False
    """Whether the recent peaks hint at a shift, and so must not enter the reference yet."""
    other_sources_s: float | None = None
    """The live time for which the peaks have come at other rates than the reference's."""
    tests: int = 0

    def update(self, heights: list[Height], live_s: float, limits: ChannelAlarms) -> Finding | None:
        """Take the peaks of the next live time. Returns a finding if there is news."""
        before, known_range = self.shift, self.shift_range
        if limits.gain_factor == math.inf:
            vars(self).update(vars(GainWatch()))
            return Finding("gain_shift", OK, "The check is turned off") if before else None
        self.waiting += heights
        self.waiting_s += live_s
        if len(self.waiting) < _BLOCK_PEAKS:
            return None
        self._add_block()
        if self.blocks:
            self._test(limits)
        is_news = (self.shift, self.shift_range) != (before, known_range)
        return self._finding(before) if is_news else None

    def _add_block(self) -> None:
        blocks = self.blocks
        blocks.append(HeightHistogram.of(self.waiting, self.waiting_s))
        self.waiting, self.waiting_s = [], 0.0
        # A block holds up to two thirds as many peaks as have come since, so few are needed.
        since = 0
        for at in range(len(blocks) - 2, 0, -1):
            since += blocks[at + 1].total
            if 3 * (blocks[at - 1].total + blocks[at].total) <= 2 * since:
                blocks[at - 1 : at + 1] = [blocks[at - 1] + blocks[at]]
                break
        while blocks and self._has_too_many_recent():
            # The reference's rates have held for this long, so an earlier change did not last.
            oldest, self.other_sources_s = blocks.pop(0), None
            # An estimated shift is not exact, so its peaks would blur the reference.
            most = _FEWEST_REFERENCE_PEAKS if self.shift else _MOST_REFERENCE_PEAKS
            if self.reference.total < most:
                self.reference += oldest.shifted(-self.shift)

    def _has_too_many_recent(self) -> bool:
        learned, recent = self.reference.total, sum(block.total for block in self.blocks)
        if learned < _FEWEST_REFERENCE_PEAKS:
            return True
        most = learned * (_SUSPICIOUS_OVER_REFERENCE if self.is_suspicious else 1)
        return len(self.blocks) > 1 and recent > min(most, _MOST_RECENT_PEAKS)

    def _test(self, limits: ChannelAlarms) -> None:
        evidence = GainEvidence(self.reference, self.blocks, self.shift)
        least = round(math.log(limits.gain_factor) / BIN_WIDTH)
        tests_per_s = self.reference.total / self.reference.live_s / _BLOCK_PEAKS
        tests = 1 + tests_per_s * limits.false_alarm_days * _DAY_S / _FALSE_ALARM_SHARE
        needed = math.log(_TRIALS_PER_TEST * tests)
        moves = np.abs(SHIFTS - self.shift)
        unmoved = evidence.capped[:, moves <= least // 2].max(axis=1)
        margins = evidence.capped[:, moves >= least].max(axis=1, initial=0.0) - unmoved
        self.is_suspicious = bool(margins[-1] > _SUSPICIOUS)
        self.tests += 1
        shift_leads = self._follow_shift(evidence, margins, needed)
        if not (shift_leads or self._refine(evidence)) and self.tests % _TESTS_PER_SEARCH == 0:
            self._follow_sources(evidence, needed, limits.learn_s)
        if abs(self.shift) <= least // 2:
            self.shift, self.shift_range = 0, (0, 0)

    def _follow_shift(self, evidence: GainEvidence, margins: Floats, needed: float) -> bool:
        """Adopt a further shift if it is proven. True if one is the best explanation so far."""
        shift_leads = False
        for window in np.argsort(-margins)[:_WINDOWS_TRIED].tolist():
            if margins[window] < needed:
                break
            shift, (low, high) = _estimate(evidence.for_shifts[window], _FIRST_RANGE_EVIDENCE)
            lead = evidence.for_shifts[window].max() - evidence.for_other_sources(window)
            shift_leads |= lead > 0
            is_clear = high - low <= _WIDEST_RANGE or margins[window] > _BEYOND_DOUBT * needed
            if is_clear and lead > self._lead_needed(evidence, window, shift, needed):
                is_back = low <= 0 <= high
                self.shift, self.shift_range = 0 if is_back else shift, (low, high)
                self.blocks = self.blocks[-window - 1 :]
                break
        return shift_leads

    def _lead_needed(self, evidence: GainEvidence, window: int, shift: int, needed: float) -> float:
        """The evidence by which this shift must beat a change of sources."""
        if evidence.low_end_remains(window, shift):
            return needed  # That is what a new source of larger peaks would do.
        # Other sources can imitate most of a shifted continuum. Once its form has certainly
        # changed, it is enough that the shift leaves them nothing to explain.
        blocks = self.blocks[-window - 1 :]
        explains_all = (
            sum(block.total for block in blocks) >= _PEAKS_FOR_FORM
            and evidence.for_shifts[window].max() > evidence.for_other_rate(window) + needed
            and GainEvidence(self.reference, blocks, shift).for_other_sources(window) < _BY_CHANCE
        )
        return 0.0 if explains_all else _OVER_OTHER_SOURCES

    def _refine(self, evidence: GainEvidence) -> bool:
        """Adopt a new estimate of a known shift, if it differs or is far more precise."""
        if not self.shift or self.other_sources_s is not None:
            return False
        near = np.abs(SHIFTS - self.shift) <= _WIDEST_RANGE
        nearby = np.where(near, evidence.for_shifts[-1], -math.inf)
        shift, (low, high) = _estimate(nearby)
        known_low, known_high = self.shift_range
        agrees = low <= self.shift <= high
        if agrees and 2 * (high - low) >= known_high - known_low:
            return False
        # A source that comes or goes during the alarm must not pull the estimate.
        if evidence.for_other_sources(-1, _COARSE_STEP) > nearby.max() + agrees * _BY_CHANCE:
            return False
        self.shift, self.shift_range = shift, (low, high)
        return True

    def _follow_sources(self, evidence: GainEvidence, needed: float, learn_s: float) -> None:
        """Keep a burst out of the reference, and learn a lasting change of rates or sources."""
        # Every third window is enough here, and the longest is among them.
        for window in range((len(self.blocks) - 1) % 3, len(self.blocks), 3):
            others = evidence.for_other_sources(window, _COARSE_STEP)
            if others > evidence.for_shifts[window].max() + needed:
                break
        else:
            return
        changed = sum(self.blocks[-window - 1 :], HeightHistogram())
        unchanged_s = sum(block.live_s for block in self.blocks) - changed.live_s
        self.blocks = []
        if self.other_sources_s is None or unchanged_s > max(learn_s, 2 * changed.live_s):
            # This window may begin before the change, and half a shift looks like a new source.
            self.other_sources_s = 0.0
            return
        self.other_sources_s += changed.live_s
        if self.other_sources_s >= learn_s:
            self.reference, self.other_sources_s = changed.shifted(-self.shift), None

    def _finding(self, before: int) -> Finding:
        if not self.shift:
            return Finding("gain_shift", OK, "The peak heights are back at their usual scale")
        further = (abs(self.shift) - abs(self.raised_shift)) * BIN_WIDTH > math.log(_WORSE_FACTOR)
        worse = before != 0 and (further or self.shift * self.raised_shift < 0)
        if worse or not before:
            self.raised_shift = self.shift
        low, high = self.shift_range
        message = (
            f"The peak heights are about {_factor_text(self.shift)} times what they were "
            f"({_factor_text(low - 1)} to {_factor_text(high + 1)})"
        )
        severity = min(abs(low), abs(high))
        return Finding("gain_shift", ALARM, message, worse=worse, severity=severity)


def _estimate(for_shifts: Floats, within: float = _RANGE_EVIDENCE) -> tuple[int, tuple[int, int]]:
    """The best shift, and the lowest and the highest that are nearly as good."""
    plausible = SHIFTS[for_shifts > for_shifts.max() - within]
    return int(SHIFTS[for_shifts.argmax()]), (int(plausible[0]), int(plausible[-1]))


def _factor_text(shift: int) -> str:
    factor = math.exp(shift * BIN_WIDTH)
    return f"{factor:#.{2 if factor < 1 else 3}g}"
