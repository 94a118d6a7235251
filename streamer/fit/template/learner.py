"""Decides the template and polarity that a fit starts from, where the user left either open."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from streamer.fit.method import Method
from streamer.fit.preprocessing import Preprocessor
from streamer.fit.results import FitResult
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.first_estimate import PulseSearch, ShapeEstimate, trial_fit
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
from streamer.fit.window import Window

_SIGNS = {"auto": 0, "positive": 1, "negative": -1}
_LOOK_INTERVAL_S = 60.0
# Looks before one clear pulse will do, and before the default shape has to.
_LOOKS_UNTIL_ONE_WILL_DO = 3
_LOOKS_UNTIL_DEFAULT = 5
_MAX_RECHECK_WINDOWS = 32
_LOOKS_AFTER_POOR_FIT = 2
_SUDDEN_CHANGE = 1.45
# Uncertainties of the shape: below the first, it is confirmed; above the second, it is lost.
_CONFIRMED_ERROR, _LOST_ERROR = 0.04, 0.25


class TemplateChoice(NamedTuple):
    """The template to start a fit from, and the sign of the raw pulses."""

    shape: PulseShape
    sign: int


@dataclass
class TemplateLearner:
    """Searches the raw samples for pulses, at first and whenever the template is uncertain."""

    settings: AnalysisSettings
    history: int
    """How many raw samples a search can see."""
    search: PulseSearch
    stage: Literal["learning", "default", "learned"] = "learning"
    """No fit runs while it is `learning`. It is `default` for want of a pulse to learn from."""
    due: float = math.inf
    """The position at which `look` is to be called next."""
    recheck_samples: int = 0
    """The interval between routine checks of a learned template."""
    extra_looks: int = 0
    """How many of the next fits get a search first, because a pulse fitted badly."""
    tried_since: float = -1.0
    """The position of the first pulse of the last sudden change that was tried."""

    @classmethod
    def open(cls, settings: AnalysisSettings, history: int) -> Self:
        """A learner that has seen no sample yet."""
        sign = _SIGNS[settings.polarity]
        learner = cls(settings, history, PulseSearch(float(settings.rate_hz), sign))
        if settings.shape is not None and sign:
            learner.stage = "learned"
        else:
            learner.due = float(learner._step)
        return learner

    @property
    def first_choice(self) -> TemplateChoice:
        """What the user gave, and the defaults for the rest."""
        return TemplateChoice(self.settings.shape or DEFAULT_SHAPE, self.search.sign or 1)

    def is_due(self, position: int, method: Method) -> bool:
        """Whether to `look` before the fit at this position."""
        unconfirmed = method.follows_shape and method.shape_error > _CONFIRMED_ERROR
        uncertain = self.stage == "default" or unconfirmed or self.extra_looks > 0
        return uncertain or self.due <= position

    def look(
        self, raw: Window, preprocessor: Preprocessor, method: Method, final: bool
    ) -> TemplateChoice | None:
        """What to start the fit afresh from, or None to leave things as they are."""
        if self.stage == "learned":
            return self._recheck(raw, preprocessor, method)
        # A pulse is seen before it settles, so the first one already gets its own shape.
        start, step = preprocessor.settled_until, self._step
        estimate = self.search.look(raw, min(start, raw.end - _LOOKS_UNTIL_DEFAULT * step))
        one_will_do = (
            final or self.stage == "default" or raw.end - start >= _LOOKS_UNTIL_ONE_WILL_DO * step
        )
        if (
            estimate
            and (estimate.confirmed or one_will_do)
            and (adopted := self._adopt(raw, estimate))
        ):
            return adopted
        if self.stage == "learning" and (final or raw.end - start >= _LOOKS_UNTIL_DEFAULT * step):
            self.stage, self.due = "default", math.inf
            return self.first_choice
        self.due = float(raw.end + step) if self.stage == "learning" else math.inf
        return None

    def mark_learned(self, position: int) -> None:
        """From this position on, only check the template now and then."""
        self.stage, self.recheck_samples = "learned", self.history // 2
        self.due = float(position + self.recheck_samples)

    def note(self, method: Method, settled: FitResult) -> None:
        """Pulses that have outgrown their template fit badly, or as steps and rows of pulses."""
        if method.follows_shape and (
            any(span.reason in ("step", "baseline", "inverted") for span in settled.dead)
            or any("poor_fit" in pulse.flags for pulse in settled.pulses)
        ):
            self.extra_looks = _LOOKS_AFTER_POOR_FIT

    @property
    def _step(self) -> int:
        wanted = max(round(_LOOK_INTERVAL_S * self.settings.rate_hz), 128)
        return min(wanted, self.history // (_LOOKS_UNTIL_DEFAULT + 1))

    def _recheck(
        self, raw: Window, preprocessor: Preprocessor, method: Method
    ) -> TemplateChoice | None:
        """Check that what was learned still holds: ever more rarely, while all is well."""
        routine = self.due <= raw.end
        self.extra_looks = max(self.extra_looks - 1, 0)
        recent = min(preprocessor.settled_until, raw.end - _LOOKS_UNTIL_DEFAULT * self._step)
        estimate = self.search.look(raw, raw.start if routine else recent)
        if estimate is not None and estimate.confirmed:
            lost = method.shape_error > _LOST_ERROR and method.follows_shape and routine
            if (estimate.sign != preprocessor.sign or lost) and (
                adopted := self._adopt(raw, estimate)
            ):
                return adopted
            if routine:
                self.recheck_samples = min(
                    4 * self.recheck_samples, _MAX_RECHECK_WINDOWS * self.history
                )
        if routine:
            self.due = float(raw.end + self.recheck_samples)
        return self._after_sudden_change(raw, preprocessor, method)

    def _after_sudden_change(
        self, raw: Window, preprocessor: Preprocessor, method: Method
    ) -> TemplateChoice | None:
        """A new template, if the latest pulses are far wider or narrower than can be followed."""
        count = 1 if method.shape_error > _CONFIRMED_ERROR else 3
        latest = self.search.latest(count, method.shape.width_s)
        if self.settings.shape or latest is None or latest.sign != preprocessor.sign:
            return None
        change = abs(math.log(latest.shape.width_s / method.shape.width_s))
        if change < math.log(_SUDDEN_CHANGE) or latest.since <= self.tried_since:
            return None
        self.tried_since = latest.since
        lead = 5 * latest.shape.width_s * self.settings.rate_hz
        recent = raw.between(max(int(latest.since - lead), raw.start), raw.end)
        better = method.fits_better_with(latest.shape, preprocessor.binned(recent.values))
        return (
            self._adopt(recent, latest)
            if (latest.confirmed if better is None else better)
            else None
        )

    def _adopt(self, raw: Window, estimate: ShapeEstimate) -> TemplateChoice | None:
        """What the estimate says, unless a trial fit finds no such pulse."""
        shape = trial_fit(raw, self.settings, estimate)
        if shape is None:
            self.search.forget()
            return None
        self.mark_learned(raw.end)
        return TemplateChoice(shape, estimate.sign)
