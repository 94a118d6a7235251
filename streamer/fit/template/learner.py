"""Decides what template and polarity a channel's fit starts from, where the user gave no shape or no polarity."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from streamer.fit.method import Method
from streamer.fit.preprocessing import Preprocessor
from streamer.fit.results import FitResult
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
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


class TemplateChoice(NamedTuple):
    """The template to start a fit from, and the sign of the raw pulses."""

    shape: PulseShape
    sign: int


@dataclass
class TemplateLearner:
    """Searches the raw samples for pulses, at first and whenever the template is in doubt."""

    settings: AnalysisSettings
    history: int
    """How many raw samples a search can see."""
    scout: Scout
    stage: Literal["learning", "default", "learned"] = "learning"
    """No fit runs while it is `learning`. It is `default` for want of a pulse to learn from."""
    due: float = math.inf
    """The position at which `look` is to be called next."""
    audit_samples: int = 0
    suspicious_fits: int = 0
    tried_since: float = -1.0

    @classmethod
    def open(cls, settings: AnalysisSettings, history: int, start: int) -> Self:
        """A learner whose first sample will be at position `start`."""
        sign = _SIGNS[settings.polarity]
        learner = cls(settings, history, Scout(settings.rate_hz, sign))
        if settings.shape is not None and sign:
            learner.stage = "learned"
        else:
            learner.due = start + learner._step
        return learner

    @property
    def first_choice(self) -> TemplateChoice:
        """What the user gave, and the defaults for the rest."""
        return TemplateChoice(self.settings.shape or DEFAULT_SHAPE, self.scout.sign or 1)

    def is_due(self, position: int, method: Method) -> bool:
        """Whether to `look` before the fit at this position."""
        unconfirmed = method.follows_shape and method.shape_error > _CONFIRMED_ERROR
        in_doubt = self.stage == "default" or unconfirmed or self.suspicious_fits > 0
        return in_doubt or self.due <= position

    def look(
        self, raw: Window, preprocessor: Preprocessor, method: Method, final: bool
    ) -> TemplateChoice | None:
        """What to start the fit afresh from, or None to leave things as they are."""
        if self.stage == "learned":
            return self._audit(raw, preprocessor, method)
        # A pulse is seen before it settles, so the first one already gets its own shape.
        start, step = preprocessor.settled_until, self._step
        verdict = self.scout.look(raw, min(start, raw.end - _LOOKS_UNTIL_DEFAULT * step))
        hasty = final or self.stage == "default" or raw.end - start >= _LOOKS_UNTIL_HASTY * step
        if verdict and (verdict.sure or hasty) and (adopted := self._adopt(raw, verdict)):
            return adopted
        if self.stage == "learning" and (final or raw.end - start >= _LOOKS_UNTIL_DEFAULT * step):
            self.stage, self.due = "default", math.inf
            return self.first_choice
        self.due = raw.end + step if self.stage == "learning" else math.inf
        return None

    def note(self, method: Method, settled: FitResult) -> None:
        """Pulses that have outgrown their template fit badly, or as steps and rows of pulses."""
        if method.follows_shape and (
            any(span.reason in ("step", "baseline", "inverted") for span in settled.dead)
            or any("poor_fit" in pulse.flags for pulse in settled.pulses)
        ):
            self.suspicious_fits = _FITS_OF_SUSPICION

    @property
    def _step(self) -> int:
        wanted = max(round(_LOOK_INTERVAL_S * self.settings.rate_hz), 128)
        return min(wanted, self.history // (_LOOKS_UNTIL_DEFAULT + 1))

    def _audit(
        self, raw: Window, preprocessor: Preprocessor, method: Method
    ) -> TemplateChoice | None:
        """Check that what was learned still holds: ever more rarely, while all is well."""
        routine = self.due <= raw.end
        self.suspicious_fits = max(self.suspicious_fits - 1, 0)
        recent = min(preprocessor.settled_until, raw.end - _LOOKS_UNTIL_DEFAULT * self._step)
        verdict = self.scout.look(raw, raw.start if routine else recent)
        if verdict is not None and verdict.sure:
            lost = method.shape_error > _LOST_ERROR and method.follows_shape and routine
            if (verdict.sign != preprocessor.sign or lost) and (
                adopted := self._adopt(raw, verdict)
            ):
                return adopted
            if routine:
                self.audit_samples = min(4 * self.audit_samples, _MAX_AUDIT_WINDOWS * self.history)
        if routine:
            self.due = raw.end + self.audit_samples
        return self._after_sudden_change(raw, preprocessor, method)

    def _after_sudden_change(
        self, raw: Window, preprocessor: Preprocessor, method: Method
    ) -> TemplateChoice | None:
        """A new template, if the latest pulses are far wider or narrower than can be followed."""
        count = 1 if method.shape_error > _CONFIRMED_ERROR else 3
        latest = self.scout.latest(count, method.shape.width_s)
        if self.settings.shape or latest is None or latest.sign != preprocessor.sign:
            return None
        change = abs(math.log(latest.shape.width_s / method.shape.width_s))
        if change < math.log(_SUDDEN_CHANGE) or latest.since <= self.tried_since:
            return None
        self.tried_since = latest.since
        lead = 5 * latest.shape.width_s * self.settings.rate_hz
        recent = raw.between(max(int(latest.since - lead), raw.start), raw.end)
        better = method.fits_better_with(latest.shape, preprocessor.binned(recent.values))
        return self._adopt(recent, latest) if (latest.sure if better is None else better) else None

    def _adopt(self, raw: Window, verdict: Verdict) -> TemplateChoice | None:
        """What the verdict says, unless a trial fit finds no such pulse."""
        shape = rehearse(raw, self.settings, verdict)
        if shape is None:
            self.scout.forget()
            return None
        self.stage, self.audit_samples = "learned", self.history // 2
        self.due = raw.end + self.audit_samples
        return TemplateChoice(shape, verdict.sign)
