"""Decides what a channel's lane starts from, where the user gave no shape or no polarity."""

import math
from dataclasses import dataclass, field

from streamer.fit.matched.method import MatchedMethod
from streamer.fit.preprocessing import Lane
from streamer.fit.results import AnalysisSettings, FitResult
from streamer.fit.template.shape import DEFAULT_SHAPE
from streamer.fit.template.voting import Scout, Verdict, rehearse
from streamer.fit.window import Window

_SIGNS = {"auto": 0, "positive": 1, "negative": -1}
_LOOK_INTERVAL_S = 60.0
# Looks before one clear pulse will do, and before the default shape has to.
_LOOKS_UNTIL_HASTY = 3
_LOOKS_UNTIL_DEFAULT = 5
_MAX_AUDIT_WINDOWS = 32
_FITS_OF_SUSPICION = 2
_SUDDEN_CHANGE = 1.45
# Uncertainties of the shape: below the first, it is confirmed; above the second, it is lost.
_CONFIRMED_ERROR, _LOST_ERROR = 0.04, 0.25


@dataclass
class TemplateLearner:
    """`history` is how many raw samples the engine keeps."""

    settings: AnalysisSettings
    history: int
    due: float = math.inf
    """The position at which `look` is to be called next."""
    guessing: bool = False
    """The lane runs on defaults, for want of a pulse."""
    _scout: Scout = field(init=False)
    _audit_samples: int = 0
    _suspicious_fits: int = 0
    _tried_since: float = -1.0

    def first_lane(self) -> Lane | None:
        """A lane from the very start, if there is nothing to learn."""
        settings, sign = self.settings, _SIGNS[self.settings.polarity]
        self._scout = Scout(settings.rate_hz, sign)
        if settings.shape is not None and sign:
            return Lane.open(settings, settings.shape, sign, 0)
        self.due = self._step
        return None

    def look(self, raw: Window, lane: Lane | None, final: bool) -> Lane | None:
        """The lane to go on with: this one, a new one, or none while the backlog has to wait."""
        if lane is not None and not self.guessing:
            return self._audit(raw, lane)
        # A pulse is sighted before it settles, so the first one already gets its own shape.
        start, step = lane.settled_until if lane else 0, self._step
        verdict = self._scout.look(raw, min(start, raw.end - _LOOKS_UNTIL_DEFAULT * step))
        hasty = final or lane is not None or raw.end >= _LOOKS_UNTIL_HASTY * step
        if verdict and (verdict.sure or hasty) and (adopted := self._adopt(raw, verdict, start)):
            return adopted
        if lane is None and (final or raw.end >= _LOOKS_UNTIL_DEFAULT * step):
            self.guessing = True
            shape = self.settings.shape or DEFAULT_SHAPE
            lane = Lane.open(self.settings, shape, self._scout.sign or 1, 0)
        self.due = raw.end + step if lane is None else math.inf
        return lane

    @property
    def _step(self) -> int:
        wanted = max(round(_LOOK_INTERVAL_S * self.settings.rate_hz), 128)
        return min(wanted, self.history // (_LOOKS_UNTIL_DEFAULT + 1))

    def is_due(self, position: int, lane: Lane | None) -> bool:
        """Whether to `look` before the fit at this position."""
        unconfirmed = (
            lane is not None and self._follows(lane) and lane.shape_error > _CONFIRMED_ERROR
        )
        return self.guessing or unconfirmed or self._suspicious_fits > 0 or self.due <= position

    def note(self, lane: Lane, settled: FitResult) -> None:
        """Pulses that have outgrown their template fit badly, or as steps and rows of pulses."""
        if self._follows(lane) and (
            any(span.reason in ("step", "baseline", "inverted") for span in settled.dead)
            or any("poor_fit" in pulse.flags for pulse in settled.pulses)
        ):
            self._suspicious_fits = _FITS_OF_SUSPICION

    def _follows(self, lane: Lane) -> bool:
        return self.settings.shape is None and isinstance(lane.tracker, MatchedMethod)

    def _audit(self, raw: Window, lane: Lane) -> Lane:
        """Check that what was learned still holds: ever more rarely, while all is well."""
        routine = self.due <= raw.end
        self._suspicious_fits = max(self._suspicious_fits - 1, 0)
        recent = min(lane.settled_until, raw.end - _LOOKS_UNTIL_DEFAULT * self._step)
        verdict = self._scout.look(raw, raw.start if routine else recent)
        if verdict is not None and verdict.sure:
            lost = lane.shape_error > _LOST_ERROR and self._follows(lane) and routine
            if (verdict.sign != lane.sign or lost) and (
                adopted := self._adopt(raw, verdict, lane.settled_until)
            ):
                return adopted
            if routine:
                self._audit_samples = min(
                    4 * self._audit_samples, _MAX_AUDIT_WINDOWS * self.history
                )
        if routine:
            self.due = raw.end + self._audit_samples
        return self._after_sudden_change(raw, lane) or lane

    def _after_sudden_change(self, raw: Window, lane: Lane) -> Lane | None:
        """A new lane, if the latest pulses are far wider or narrower than can be followed."""
        latest = self._scout.latest(
            1 if lane.shape_error > _CONFIRMED_ERROR else 3, lane.tracker.shape.width_s
        )
        if self.settings.shape or latest is None or latest.sign != lane.sign:
            return None
        change = abs(math.log(latest.shape.width_s / lane.tracker.shape.width_s))
        if change < math.log(_SUDDEN_CHANGE) or latest.since <= self._tried_since:
            return None
        self._tried_since = latest.since
        lead = 5 * latest.shape.width_s * self.settings.rate_hz
        recent = raw.between(max(int(latest.since - lead), raw.start), raw.end)
        if not lane.prefers(latest.shape, recent.values, latest.sure):
            return None
        return self._adopt(recent, latest, lane.settled_until)

    def _adopt(self, raw: Window, verdict: Verdict, start: int) -> Lane | None:
        """A lane from `start` on as the scout says, unless a rehearsal finds no such pulse."""
        shape = rehearse(raw, self.settings, verdict)
        if shape is None:
            self._scout.forget()
            return None
        self.guessing = False
        self._audit_samples = self.history // 2
        self.due = raw.end + self._audit_samples
        return Lane.open(self.settings, shape, verdict.sign, start)
