"""Decides what a channel's lane starts from, where the user gave no shape or no polarity."""

import math
from dataclasses import dataclass, field

from streamer.fit.shape import DEFAULT_SHAPE
from streamer.stream.lane import Lane
from streamer.stream.records import EngineSettings
from streamer.stream.scout import Scout, Verdict, rehearse
from streamer.stream.window import Window

_SIGNS = {"auto": 0, "positive": 1, "negative": -1}
_LOOK_INTERVAL_S = 60.0
# Looks before one clear pulse will do, and before the default shape has to.
_LOOKS_UNTIL_HASTY = 3
_LOOKS_UNTIL_DEFAULT = 5
_MAX_AUDIT_WINDOWS = 32
# Uncertainties of the shape: below the first, no sighting overrules it; above the second, any does.
_CONFIRMED_ERROR, _LOST_ERROR = 0.04, 0.25


@dataclass
class Tuner:
    """`history` is how many raw samples the engine keeps."""

    settings: EngineSettings
    history: int
    due: float = math.inf
    """The position at which `look` is to be called next."""
    guessing: bool = False
    """The lane runs on defaults, for want of a pulse; `look` is then due before each fit."""
    _scout: Scout = field(init=False)
    _audit_samples: int = 0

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

    def _audit(self, raw: Window, lane: Lane) -> Lane:
        """Check, ever more rarely, that what was learned still holds."""
        verdict = self._scout.look(raw, raw.start)
        if verdict is not None and verdict.sure:
            ratio = verdict.shape.width_s / lane.tracker.shape.width_s
            lost = lane.shape_error > (_LOST_ERROR if 0.5 < ratio < 2 else _CONFIRMED_ERROR)
            differs = verdict.sign != lane.sign or (lost and self.settings.shape is None)
            if differs and (adopted := self._adopt(raw, verdict, lane.settled_until)):
                return adopted
            self._audit_samples = min(4 * self._audit_samples, _MAX_AUDIT_WINDOWS * self.history)
        self.due = raw.end + self._audit_samples
        return lane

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
