"""The rate alarms of one range of energies: changes of rate, and plain limits."""

import bisect
import math
from dataclasses import dataclass, field

from streamer.alarms.alarm import ALARM, OK, Finding, RateStep
from streamer.alarms.hysteresis import REFRESH_S, Hysteresis
from streamer.alarms.live_clock import LiveClock
from streamer.alarms.rate_change import DetectedChange, RateWatch
from streamer.channel.intervals import Intervals, between
from streamer.channel.peak_records import Exposure
from streamer.channel.results import ResultChunk
from streamer.channel.spans import START_TIMESTAMP
from streamer.config.alarm_guidance import in_band
from streamer.fit.settings import EnergyScale
from streamer.times import utc_text

# These values are chosen by judgement. None is fitted to data.
# An active alarm is raised again if the rate moves on by this factor and so many standard errors.
_WORSE_FACTOR = 1.5
_WORSE_SIGMAS = 3.0
# An alarm's severity is its step less so many standard errors, so that a rough first estimate does
# not count as the worst. It is published again when it has grown by this share of the step.
_SURE_SIGMAS = 2.0
_NEWS_SHARE = 0.1
_MOST_UNUSUAL = 32  # Entries of `Band.unusual`. It bounds the saved state.


@dataclass(frozen=True)
class RateLimits:
    """Plain limits on the rate over the last `span_s` of live time."""

    min_hz: float | None
    max_hz: float | None
    span_s: float
    delay_s: float


@dataclass
class Band:
    """Watches the peaks from `energy[0]` up to, but not including, `energy[1]`."""

    name: str
    energy: tuple[float, float] | None
    given_hz: float | None
    """The reference in the settings. The detector's differs once a new rate is accepted."""
    detector: RateWatch
    alarm: str | None = None
    step: RateStep | None = None
    """The most precise estimate of the change that the active alarm reports."""
    reported_s: float = 0.0
    watched_s: float = 0.0
    recent_s: list[float] = field(default_factory=list)
    over: Hysteresis = field(default_factory=Hysteresis)
    under: Hysteresis = field(default_factory=Hysteresis)
    worst_severity: float = -math.inf
    """The highest that the active alarm has reported."""
    unusual: list[tuple[float, float]] = field(default_factory=list)
    """The times on the feed's clock that the reference has not been learned from."""

    def update(
        self, chunk: ResultChunk, offsets_s: list[float], clock: LiveClock, limits: RateLimits
    ) -> list[Finding]:
        """Take a chunk that `clock` has just taken, and return the findings that are new."""
        if self.energy and offsets_s:
            low, high = self.energy
            pairs = zip(offsets_s, chunk.peaks, strict=True)
            offsets_s = [offset_s for offset_s, peak in pairs if low <= peak.energy < high]
        self.detector.update(chunk.live_s, offsets_s)
        findings = self._changes(clock)
        if limits.min_hz or limits.max_hz or self.over.level or self.under.level:
            findings += self._limits(chunk.live_s, offsets_s, limits)
        else:
            self.watched_s, self.recent_s = 0.0, []
        return findings

    def active_names(self) -> set[str]:
        """The names of the alarms whose condition holds."""
        limits = {"rate_over_limit": self.over, "rate_under_limit": self.under}
        names = {
            in_band(kind, self.name) for kind, hysteresis in limits.items() if hysteresis.level
        }
        return names | {self.alarm} if self.alarm else names

    def accept(self) -> None:
        """Take the new rate as the reference."""
        self.detector.accept()
        if self.step:
            self.unusual = [(-math.inf, self.step.change_time)]
        self.alarm = self.step = None

    def note_unusual(self, times: Intervals) -> None:
        """Keep some time out of the reference, should that have to be counted again."""
        pairs = (Intervals(self.unusual) | times).pairs
        if len(pairs) > _MOST_UNUSUAL:
            pairs = [(-math.inf, pairs[-_MOST_UNUSUAL][1]), *pairs[1 - _MOST_UNUSUAL :]]
        self.unusual = pairs

    def recount(self, seen: Exposure, scale: EnergyScale, clock: LiveClock) -> list[Finding]:
        """Take the reference and any change anew from `seen`, after some time was excluded."""
        if self.energy:
            energies, (low, high) = seen.energies(scale), self.energy
            seen = Exposure(seen.records[(low <= energies) & (energies < high)], seen.spans)
        began = self.step.change_time if self.step else math.inf
        usual = seen.within(between(-math.inf, began) - Intervals(self.unusual))
        # An alarm that is older than all that is at hand keeps the reference that it froze.
        is_old = self.step and len(seen.spans) and began <= seen.spans[0, START_TIMESTAMP]
        self.detector.start_over(None if is_old else (len(usual.records), usual.live_s))
        if (changed := seen.within(between(began, math.inf))).live_s:
            self.detector.update(changed.live_s, changed.live_offsets_s())
        self.watched_s, self.recent_s, self.detector.ending = 0.0, [], None
        return self._changes(clock)

    def _changes(self, clock: LiveClock) -> list[Finding]:
        high = self.detector.high
        change = high or self.detector.low
        alarm = in_band("rate_high" if high else "rate_low", self.name) if change else None
        findings = []
        if alarm != self.alarm:
            if self.alarm and self.step:
                findings.append(cleared := self._cleared(self.alarm, clock))
                self.note_unusual(between(self.step.change_time, cleared.ended_at or -math.inf))
            self.alarm, self.step, self.worst_severity = alarm, None, -math.inf
        if change is None or alarm is None:
            return findings
        reported = self.step
        step = RateStep(
            change.before_hz,
            change.before_error_hz,
            change.after_hz,
            change.after_error_hz,
            reported.change_time if reported else clock.timestamp(change.since_s),
        )
        worse = reported is not None and _is_worse(change, reported, rising=high is not None)
        if reported is None or worse or _refines(change, reported):
            self.step = step
        step_hz = (step.rate_after - step.rate_before) * (1 if high else -1)
        severity = step_hz - _SURE_SIGMAS * step.rate_after_error
        is_worst = severity > self.worst_severity + _NEWS_SHARE * abs(step_hz)
        if is_worst or worse or clock.live_s >= self.reported_s + REFRESH_S:
            message = _describe(step)
            if self.step and severity < self.worst_severity and _has_eased(change, self.step):
                message = f"{_describe(self.step)}, and is now {_rate_text(step)}"
            self.reported_s, self.worst_severity = clock.live_s, max(severity, self.worst_severity)
            findings.append(Finding(alarm, ALARM, message, step, worse, severity))
        return findings

    def _cleared(self, alarm: str, clock: LiveClock) -> Finding:
        ending, reference_hz = self.detector.ending, self.detector.reference_hz or 0.0
        if ending is None:  # No update has cleared it, so a recount has.
            return Finding(alarm, OK, "The change lies in an excluded period")
        message = "The rate is back at its reference"
        if ending.crossed and ending.rate_hz == 0:
            message = f"The pulses have stopped, against a reference of {reference_hz:.3g} Hz"
        elif ending.crossed:
            side = "below" if ending.rate_hz < reference_hz else "above"
            message = (
                f"The rate is now {ending.rate_hz:.3g} Hz, "
                f"{side} its reference of {reference_hz:.3g} Hz"
            )
        return Finding(alarm, OK, message, ended_at=clock.timestamp(ending.ago_s))

    def _limits(self, live_s: float, offsets_s: list[float], limits: RateLimits) -> list[Finding]:
        self.recent_s += sorted(self.watched_s + offset_s for offset_s in offsets_s)
        self.watched_s += live_s
        del self.recent_s[: bisect.bisect(self.recent_s, self.watched_s - limits.span_s)]
        count, findings = len(self.recent_s), []
        sides = [("rate_over_limit", self.over, limits.max_hz, 1)]
        if self.watched_s >= limits.span_s:
            sides.append(("rate_under_limit", self.under, limits.min_hz, -1))
        for kind, hysteresis, limit_hz, sign in sides:
            allowed = (limit_hz or 0.0) * limits.span_s
            # To clear, the count has to be inside the limit by its Poisson error.
            margin = min(math.sqrt(allowed), allowed / 2) if hysteresis.level else 0.0
            beyond = limit_hz is not None and sign * (count - allowed) > -margin
            rate_hz = count / min(self.watched_s, limits.span_s)
            message = f"The rate is {rate_hz:.3g} Hz"
            if limit_hz:
                message += f", against a limit of {limit_hz:g} Hz"
            # The count over the allowed one, or the reverse. A few counts must not make it leap.
            padding = 1 + _WORSE_SIGMAS * math.sqrt(allowed)
            severity = ((count + padding) / (allowed + padding)) ** sign
            level = ALARM if beyond else OK
            reading = Finding(in_band(kind, self.name), level, message, severity=severity)
            if finding := hysteresis.report(reading, live_s, limits.delay_s):
                findings.append(finding)
        return findings


def _is_worse(change: DetectedChange, reported: RateStep, rising: bool) -> bool:
    rates_hz = (reported.rate_after, change.after_hz)
    lower_hz, higher_hz = rates_hz if rising else rates_hz[::-1]
    error_hz = math.hypot(change.after_error_hz, reported.rate_after_error)
    return higher_hz > max(_WORSE_FACTOR * lower_hz, lower_hz + _WORSE_SIGMAS * error_hz)


def _refines(change: DetectedChange, reported: RateStep) -> bool:
    agrees = abs(change.after_hz - reported.rate_after) < _WORSE_SIGMAS * reported.rate_after_error
    return agrees and change.after_error_hz < reported.rate_after_error


def _has_eased(change: DetectedChange, reported: RateStep) -> bool:
    """Whether the rate has come more than halfway back."""
    step_hz = reported.rate_after - reported.rate_before
    return (change.after_hz - reported.rate_before) * step_hz < step_hz**2 / 2


def _rate_text(step: RateStep) -> str:
    return f"{step.rate_after:.3g} +/- {step.rate_after_error:.2g} Hz"


def _describe(step: RateStep) -> str:
    return (
        f"The rate went from {step.rate_before:.3g} +/- {step.rate_before_error:.2g} "
        f"to {_rate_text(step)} at about {utc_text(step.change_time)}"
    )
