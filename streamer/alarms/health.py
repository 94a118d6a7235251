"""Checks of a channel's noise, baseline, fit and live fraction. They run on sample time."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import median, pstdev
from typing import Annotated

from pydantic import AliasChoices, Field

from streamer.alarms.alarm import ALARM, OK, Finding
from streamer.alarms.gain_reference import REFERENCE_ALARMS, judge_reference
from streamer.alarms.hysteresis import Hysteresis
from streamer.channel.mismatch import describe_mismatch, explain_mismatch
from streamer.channel.results import FitStatus
from streamer.channel.timeline import RATE_TOLERANCE
from streamer.config.alarms import ChannelAlarms

# These values are chosen by judgement. Steady simulated runs raise no alarm with them (see
# docs/figures.md), but they have not been tuned on a real cryostat.
READING_EVERY_S = 30.0  # The least sample time between two readings, in seconds.
# Readings needed for a reference level, for the median chi-square, and to fill the delay. One
# reading after a long gap therefore cannot raise an alarm by itself.
_FEWEST_READINGS = 5
_ALARM_OVER_WARNING = 3.0  # The excess at which a warning becomes an alarm, in warning limits.
_JUMP_READINGS = 8  # Baseline readings among which a jump is looked for.
_JUMP_OVER_TYPICAL = 5.0  # A jump is this many times the noise and the median move.
_GLITCH_S = 120.0  # A rise of the noise within so many seconds is taken for a glitch,
_GLITCH_LINGERS_S = 1800.0  # until it has lasted so many. A glitch stays in a fit's whole window.

NOISE_ALARMS = ("noise_high", "noise_low")

# Saved state may have `Health.hystereses` under either name.
_ALSO_SAVED_AS_GATES = Field(validation_alias=AliasChoices("hystereses", "gates"))


@dataclass
class ReferenceLevel:
    """The median and the scatter of a level, learned once and then kept."""

    value: float | None = None
    scatter: float = 0.0
    readings: list[float] = field(default_factory=list)
    seen_s: float = 0.0

    def learn(self, reading: float, elapsed_s: float, learn_s: float) -> None:
        """Take a reading, unless the level is known."""
        if self.value is None:
            self.readings.append(reading)
            self.seen_s += elapsed_s
            if self.seen_s >= learn_s and len(self.readings) >= _FEWEST_READINGS:
                self.value, self.scatter = median(self.readings), pstdev(self.readings)
                self.readings = []


@dataclass
class Health:
    """The health checks of one channel."""

    noise: ReferenceLevel = field(default_factory=ReferenceLevel)
    baseline: ReferenceLevel = field(default_factory=ReferenceLevel)
    baselines: list[float] = field(default_factory=list)
    jumped: float = 0.0
    """The sum of the baseline's sudden jumps."""
    noises: list[float] = field(default_factory=list)
    chi2s: list[float] = field(default_factory=list)
    live_fraction: float = 1.0
    elapsed_s: float = 0.0
    live_s: float = 0.0
    hystereses: Annotated[dict[str, Hysteresis], _ALSO_SAVED_AS_GATES] = field(default_factory=dict)
    """By the alarm's name."""
    rate_hz: float | None = None
    """The sample rate at which the reference noise was learned."""

    def note_sample_rate(self, rate_hz: float) -> None:
        """The noise of one sample depends on the sample rate, so a new rate needs a new level."""
        if self.rate_hz is None:
            self.rate_hz = rate_hz
        elif abs(rate_hz / self.rate_hz - 1) > RATE_TOLERANCE:
            self.noise, self.noises, self.rate_hz = ReferenceLevel(), [], rate_hz

    def advance(self, elapsed_s: float, live_s: float) -> bool:
        """Count settled time. True if a reading is due."""
        self.elapsed_s += elapsed_s
        self.live_s += live_s
        return self.elapsed_s >= READING_EVERY_S

    def read(self, status: FitStatus, limits: ChannelAlarms) -> list[Finding]:
        """Judge the time since the last reading, and return the findings that are news."""
        weight_s = min(self.elapsed_s, max(limits.delay_s / _FEWEST_READINGS, READING_EVERY_S))
        readings = [self._live(limits, weight_s)]
        readings += self._gain_reference(status, limits)
        # The status is that of the last fit, so it says nothing new if all the time was dead.
        if self.live_s > 0:
            if math.isfinite(status.chi2):
                readings.append(self._fit(status.chi2, limits))
            if shape := self._shape(status, limits):
                readings.append(shape)
            if 0 < status.noise_rms < math.inf and math.isfinite(status.baseline):
                self.noise.learn(status.noise_rms, self.live_s, limits.learn_s)
                readings += self._noise(status.noise_rms, limits)
                readings.append(self._baseline(status, limits))
        self.elapsed_s = self.live_s = 0.0
        news = (
            self._hysteresis(each.name).report(each, weight_s, self._delay_s(each, status, limits))
            for each in readings
        )
        return [finding for finding in news if finding]

    def accept(self, name: str) -> None:
        """Learn the reference noise or baseline anew."""
        self.hystereses.pop(name, None)
        if name in NOISE_ALARMS:
            self.noise = ReferenceLevel()
        elif name == "baseline":
            self.baseline, self.baselines, self.jumped = ReferenceLevel(), [], 0.0

    def _hysteresis(self, name: str) -> Hysteresis:
        return self.hystereses.setdefault(name, Hysteresis())

    def _delay_s(self, finding: Finding, status: FitStatus, limits: ChannelAlarms) -> float:
        """A learned shape improves only as large pulses come, so it gets time to do that."""
        may_mend = finding.name == "shape_mismatch" and status.shape_source != "given"
        is_raised = self._hysteresis(finding.name).level > OK
        return limits.delay_s + (limits.learn_s if may_mend and not is_raised else 0.0)

    def _graded(
        self, name: str, excess: float, message: str, alarm_at: float = _ALARM_OVER_WARNING
    ) -> Finding:
        level = self._hysteresis(name).grade(excess, alarm_at)
        return Finding(name, level, message, severity=excess if excess > 0 else 0.0)

    def _live(self, limits: ChannelAlarms, weight_s: float) -> Finding:
        share = weight_s / max(limits.delay_s, weight_s)
        self.live_fraction += share * (self.live_s / self.elapsed_s - self.live_fraction)
        allowed = 1 - limits.live_fraction
        excess = (1 - self.live_fraction) / allowed if limits.live_fraction else 0.0
        message = f"The live fraction is {self.live_fraction:.0%}"
        return self._graded("live_low", excess, message, (1 - limits.live_fraction / 5) / allowed)

    def _gain_reference(self, status: FitStatus, limits: ChannelAlarms) -> list[Finding]:
        """An alarm about a reference that is no longer configured ends."""
        own = [judge_reference(status.stabilised, limits)] if status.stabilised else []
        ended = REFERENCE_ALARMS & self.hystereses.keys() - {finding.name for finding in own}
        return own + [Finding(name, OK, "The settings changed") for name in sorted(ended)]

    def _fit(self, chi2: float, limits: ChannelAlarms) -> Finding:
        self.chi2s = [*self.chi2s, chi2][-_FEWEST_READINGS:]
        typical = median(self.chi2s)
        message = f"The reduced chi-square is {typical:.3g}"
        return self._graded("poor_fit", (typical - 1) / (limits.chi2 - 1), message)

    def _shape(self, status: FitStatus, limits: ChannelAlarms) -> Finding | None:
        """None while too few large pulses have been seen to tell, which changes nothing."""
        if limits.shape_mismatch == math.inf:
            return Finding("shape_mismatch", OK, "The check is turned off")
        if (check := status.shape_check) is None:
            return None
        excess = check.mismatch / limits.shape_mismatch
        if excess >= 1 and not check.is_mismatch:
            return None
        finding = self._graded("shape_mismatch", excess, describe_mismatch(check))
        if finding.level == OK:
            return finding
        cause = explain_mismatch(status.shape_source)
        return replace(finding, message=f"{finding.message}. {cause}")

    def _noise(self, noise: float, limits: ChannelAlarms) -> list[Finding]:
        kept = max(math.ceil(_GLITCH_LINGERS_S / self.elapsed_s), 2)
        # Rounded, since they are saved at every hop.
        self.noises = [*self.noises, float(f"{noise:.4g}")][-kept:]
        if (reference := self.noise.value) is None:
            return [Finding(name, OK, "The usual noise is being learned") for name in NOISE_ALARMS]
        ratio = noise / reference
        message = f"The noise is {noise:.3g}, {ratio:.2f} times the usual {reference:.3g}"
        excess = (ratio - 1) / (limits.noise_factor - 1)
        if excess >= 1 and not self._hysteresis("noise_high").level:
            excess = (self._without_glitch(noise) / reference - 1) / (limits.noise_factor - 1)
        shortfall = (1 / ratio - 1) / (limits.noise_factor - 1)
        return [
            self._graded("noise_high", excess, message),
            self._graded("noise_low", shortfall, message),
        ]

    def _without_glitch(self, noise: float) -> float:
        """The noise less its largest sudden rises.

        The noise is measured over a whole window. A glitch raises it at once, whereas a real
        increase raises it gradually as the window fills.
        """
        rises = sorted(max(new * new - old * old, 0.0) for old, new in pairwise(self.noises))
        glitch = sum(rises[-math.ceil(_GLITCH_S / self.elapsed_s) :])
        return math.sqrt(max(noise * noise - glitch, 0.0))

    def _baseline(self, status: FitStatus, limits: ChannelAlarms) -> Finding:
        level, noise = status.baseline, self.noise.value or status.noise_rms
        self._follow_jumps(level, noise)
        if limits.baseline_range:
            low, high = limits.baseline_range
            margin = min(noise, (high - low) / 10) if self._hysteresis("baseline").level else 0.0
            if not low + margin <= level <= high - margin:
                message = f"The baseline is {level:.6g}, outside {low:g} to {high:g}"
                # It counts as twice as bad once it is a whole range outside.
                outside = max(low - level, level - high, 0.0) / (high - low)
                severity = _ALARM_OVER_WARNING * (1 + outside)
                return Finding("baseline", ALARM, message, severity=severity)
        # The jumps are known up to the middle of the readings that are kept.
        older = self.baselines[len(self.baselines) // 2]
        self.baseline.learn(older - self.jumped, self.live_s, limits.learn_s)
        if (reference := self.baseline.value) is None:
            return Finding("baseline", OK, "The usual baseline is being learned")
        # A jump may decay slowly, so measure the drift both with and without the jumps.
        moved = min(level - reference, level - reference - self.jumped, key=abs)
        limit = limits.baseline_sigmas * max(noise, self.baseline.scatter)
        message = f"The baseline is {level:.6g} and has drifted by {moved:+.3g}"
        return self._graded("baseline", abs(moved) / limit, message)

    def _follow_jumps(self, level: float, noise: float) -> None:
        """Add up the jumps: single moves far larger than their neighbours, such as flux slips."""
        levels = self.baselines = [*(self.baselines or [level] * _JUMP_READINGS)[1:], level]
        moves = [new - old for old, new in pairwise(levels)]
        middle = moves[len(moves) // 2]
        if abs(middle) > _JUMP_OVER_TYPICAL * max(noise, median(map(abs, moves))):
            self.jumped += middle
