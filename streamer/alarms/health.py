"""Whether a channel's noise, baseline, fit and live time are as usual. Runs on sample time."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median, pstdev

from streamer.alarms.alarm import ALARM, OK, Finding
from streamer.alarms.hysteresis import Hysteresis
from streamer.channel.results import FitStatus

READING_EVERY_S = 30.0
_FEWEST_READINGS = 5
"""No reading weighs more than this share of the delay, so one long gap proves nothing."""
_ALARM_OVER_WARNING = 3.0
_JUMP_READINGS = 8
_JUMP_OVER_USUAL = 5.0
_GLITCH_S = 120.0
_GLITCH_LINGERS_S = 1800.0


@dataclass(frozen=True)
class HealthLimits:
    """The warning limits. An infinite one, or a live fraction of 0, is never reached."""

    learn_s: float
    delay_s: float
    noise_factor: float
    baseline_sigmas: float
    baseline_range: tuple[float, float] | None
    chi2: float
    live_fraction: float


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
    gates: dict[str, Hysteresis] = field(default_factory=dict)

    def advance(self, elapsed_s: float, live_s: float) -> bool:
        """Count settled time. True if a reading is due."""
        self.elapsed_s += elapsed_s
        self.live_s += live_s
        return self.elapsed_s >= READING_EVERY_S

    def read(self, status: FitStatus, limits: HealthLimits) -> list[Finding]:
        """Judge the time since the last reading, and return the levels that change."""
        weight_s = min(self.elapsed_s, max(limits.delay_s / _FEWEST_READINGS, READING_EVERY_S))
        readings = [self._live(limits, weight_s)]
        # The levels are those of the last fit, which dead time leaves standing.
        if self.live_s > 0:
            if math.isfinite(status.chi2):
                readings.append(self._fit(status.chi2, limits))
            if 0 < status.noise_rms < math.inf and math.isfinite(status.baseline):
                self.noise.learn(status.noise_rms, self.live_s, limits.learn_s)
                readings.append(self._noise(status.noise_rms, limits))
                readings.append(self._baseline(status, limits))
        self.elapsed_s = self.live_s = 0.0
        return [
            finding
            for finding in readings
            if self._gate(finding.name).follow(finding.level, weight_s, limits.delay_s)
        ]

    def accept(self, name: str) -> None:
        """Learn the usual noise or baseline anew."""
        self.gates.pop(name, None)
        if name == "noise_high":
            self.noise = ReferenceLevel()
        else:
            self.baseline, self.baselines, self.jumped = ReferenceLevel(), [], 0.0

    def _gate(self, name: str) -> Hysteresis:
        return self.gates.setdefault(name, Hysteresis())

    def _graded(
        self, name: str, excess: float, message: str, alarm_at: float = _ALARM_OVER_WARNING
    ) -> Finding:
        return Finding(name, self._gate(name).grade(excess, alarm_at), message)

    def _live(self, limits: HealthLimits, weight_s: float) -> Finding:
        share = weight_s / max(limits.delay_s, weight_s)
        self.live_fraction += share * (self.live_s / self.elapsed_s - self.live_fraction)
        allowed = 1 - limits.live_fraction
        excess = (1 - self.live_fraction) / allowed if limits.live_fraction else 0.0
        message = f"The live fraction is {self.live_fraction:.0%}"
        return self._graded("live_low", excess, message, (1 - limits.live_fraction / 5) / allowed)

    def _fit(self, chi2: float, limits: HealthLimits) -> Finding:
        self.chi2s = [*self.chi2s, chi2][-_FEWEST_READINGS:]
        typical = median(self.chi2s)
        message = f"The reduced chi-square is {typical:.3g}"
        return self._graded("poor_fit", (typical - 1) / (limits.chi2 - 1), message)

    def _noise(self, noise: float, limits: HealthLimits) -> Finding:
        kept = max(math.ceil(_GLITCH_LINGERS_S / self.elapsed_s), 2)
        # Rounded, since they are saved at every hop.
        self.noises = [*self.noises, float(f"{noise:.4g}")][-kept:]
        if (usual := self.noise.value) is None:
            return Finding("noise_high", OK, "")
        message = f"The noise is {noise:.3g}, {noise / usual:.2f} times the usual {usual:.3g}"
        excess = (noise / usual - 1) / (limits.noise_factor - 1)
        if excess >= 1 and not self._gate("noise_high").level:
            excess = (self._without_glitch(noise) / usual - 1) / (limits.noise_factor - 1)
        return self._graded("noise_high", excess, message)

    def _without_glitch(self, noise: float) -> float:
        """The noise is that of a whole window. A glitch lifts it at once, real noise bit by bit."""
        rises = sorted(max(new * new - old * old, 0.0) for old, new in pairwise(self.noises))
        glitch = sum(rises[-math.ceil(_GLITCH_S / self.elapsed_s) :])
        return math.sqrt(max(noise * noise - glitch, 0.0))

    def _baseline(self, status: FitStatus, limits: HealthLimits) -> Finding:
        level, noise = status.baseline, self.noise.value or status.noise_rms
        self._follow_jumps(level, noise)
        if limits.baseline_range:
            low, high = limits.baseline_range
            margin = min(noise, (high - low) / 10) if self._gate("baseline").level else 0.0
            if not low + margin <= level <= high - margin:
                message = f"The baseline is {level:.6g}, outside {low:g} to {high:g}"
                return Finding("baseline", ALARM, message)
        # The jumps are known up to the middle of the readings that are kept.
        older = self.baselines[len(self.baselines) // 2]
        self.baseline.learn(older - self.jumped, self.live_s, limits.learn_s)
        if (usual := self.baseline.value) is None:
            return Finding("baseline", OK, "")
        # What rose at once may sink back slowly, so the level before the jumps stays usual too.
        moved = min(level - usual, level - usual - self.jumped, key=abs)
        limit = limits.baseline_sigmas * max(noise, self.baseline.scatter)
        message = f"The baseline is {level:.6g} and has drifted by {moved:+.3g}"
        return self._graded("baseline", abs(moved) / limit, message)

    def _follow_jumps(self, level: float, noise: float) -> None:
        """A flux slip is one move far larger than those around it. Warming is many alike."""
        levels = self.baselines = [*(self.baselines or [level] * _JUMP_READINGS)[1:], level]
        moves = [new - old for old, new in pairwise(levels)]
        middle = moves[len(moves) // 2]
        if abs(middle) > _JUMP_OVER_USUAL * max(noise, median(map(abs, moves))):
            self.jumped += middle
