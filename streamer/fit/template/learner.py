"""Decides when to look for pulses, and which template and polarity a channel's fit should use.

The template is learned from the data even if the user gave one. It then only serves to measure
how well the given one fits.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

from streamer.fit.arrays import Floats, noise_phase
from streamer.fit.method import Method
from streamer.fit.preprocessing import Preprocessor, may_have_pickup
from streamer.fit.results import FitResult
from streamer.fit.screening import plausible, survey
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.change import ShapeChangeDetector
from streamer.fit.template.check import ShapeCheck
from streamer.fit.template.first_estimate import OTHER_WIDTH_RATIO, PulseSearch, ShapeEstimate
from streamer.fit.template.scatter import LARGE_SHARE
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
from streamer.fit.template.training import FEW_PULSES, TrainingSet
from streamer.fit.window import Window

_SIGNS = {"auto": 0, "positive": 1, "negative": -1}

# All of these were chosen on simulated data.
# While nothing is known, searches lie this share of the samples so far apart, within these limits.
_SEARCH_GROWTH, _MIN_SEARCH_SAMPLES, _MAX_SEARCH_S = 0.5, 256, 60.0
_MAX_ESTIMATES, _WHOLE_SEARCHES_PER_WINDOW = 2, 4
# One pulse will do once this many of its widths have passed without two more like it.
_WIDTHS_UNTIL_ONE_WILL_DO = 30
# With no pulse after this many of the longest intervals, the fit starts on the default shape.
_SEARCHES_UNTIL_DEFAULT = 5
# It waits longer, up to this share of the window, for an excursion that exceeds all earlier ones
# by this factor, and of which this share lies in the last third of the samples.
_MAX_WAIT_WINDOWS, _UNDER_WAY_RATIO, _UNDER_WAY_SHARE = 0.75, 8.0, 0.05
# Records are collected every so many windows, and ever more rarely once there are enough.
_COLLECTING_WINDOWS, _MAX_WINDOWS = 0.6, 32
# An excursion this many times higher than the usual large pulse is looked at before it settles.
_UNTESTED_HEIGHT_RATIO = 3.0
# After a look that led to nothing, it has to be this many times higher. That fades with each hop.
_IGNORED_RATIO, _IGNORED_FADING = 1.5, 0.99


class TemplateChoice(NamedTuple):
    """The template for the fit, and the sign of the raw pulses."""

    shape: PulseShape
    sign: int


@dataclass
class TemplateLearner:
    """Looks at the raw samples before a fit: often at first, and later when there is cause."""

    settings: AnalysisSettings
    history: int
    """How many raw samples a search can see."""
    search: PulseSearch
    stage: Literal["learning", "default", "learned"] = "learning"
    """No fit runs while it is `learning`. It is `default` for want of a pulse to learn from."""
    due: float = math.inf
    """The position at which `look` is to be called next."""
    training: TrainingSet | None = None
    check: ShapeCheck | None = None
    """Of the template that the fit uses."""
    change: ShapeChangeDetector = field(default_factory=ShapeChangeDetector)
    interval: int = 0
    """Between two routine looks, in raw samples."""
    new_pulses: int = 0
    """The large ones since the last look. Until there are enough, a doubling is cause for one."""
    ignored_excursion: float = 0.0
    """In signal units. A smaller one is no cause for a look."""
    searched_all_at: int = 0
    """The position of the last search in all samples, which a long pulse needs."""
    tried_since: float = -1.0
    """The position of the first pulse of the last other shape that was tried."""

    @classmethod
    def open(
        cls, settings: AnalysisSettings, history: int, known: TemplateChoice | None = None
    ) -> Self:
        """A learner that has seen no sample yet. With a `known` template, the fit need not wait."""
        sign = _SIGNS[settings.polarity]
        learner = cls(settings, history, PulseSearch(float(settings.rate_hz), sign))
        learner.interval = round(_COLLECTING_WINDOWS * history)
        if known or (settings.shape is not None and sign):
            learner.stage, learner.due = "learned", float(learner.interval)
        else:
            learner.due = float(learner._search_interval(0))
        if known:
            learner.training = TrainingSet.open(*known, settings.rate_hz, 0)
        return learner

    @property
    def first_choice(self) -> TemplateChoice:
        """What the user gave, and the defaults for the rest."""
        return TemplateChoice(self.settings.shape or DEFAULT_SHAPE, self.search.sign or 1)

    def look(
        self, raw: Window, preprocessor: Preprocessor, method: Method, final: bool
    ) -> TemplateChoice | None:
        """Call before each fit. Returns a new template, or None to leave things as they are."""
        if self.stage != "learned":
            return self._first_look(raw, preprocessor.settled_until, final)
        excursion = _range(raw.since(preprocessor.settled_until))
        self.ignored_excursion *= _IGNORED_FADING
        tested = self.training.shape.scatter.height if self.training else math.inf
        least = _UNTESTED_HEIGHT_RATIO * tested if tested < math.inf else 0.0
        is_untested = excursion > max(least, self.ignored_excursion)
        is_routine = self.due <= raw.end
        training = self.training
        # Once the template rests on several pulses, a search for others is needed ever less often.
        is_settled = training and training.pulse_count > FEW_PULSES
        is_search_due = is_routine and not (is_settled and raw.end < self._next_whole_search)
        is_last_chance = final and not (training and training.is_full)
        is_doubtful = is_untested or is_search_due or is_last_chance or self.change.is_suspected
        has_doubled = training and not training.is_full and self.new_pulses > training.pulse_count
        if not (is_doubtful or is_routine or has_doubled):
            return None

        since = self._recent(raw, preprocessor.settled_until)
        if is_search_due:
            since, self.searched_all_at = raw.start, raw.end
        choice = self._other_pulses(raw, since, preprocessor, method) if is_doubtful else None
        given, self.new_pulses = self.settings.shape, 0
        if not choice and training and training.update(raw, given, method, self.change.has_changed):
            choice = self._choice(training)
        if is_untested and choice is None:
            self.ignored_excursion = _IGNORED_RATIO * excursion
        self.change.note_look()
        is_full = self.training is None or self.training.is_full
        if is_routine or (not is_full and self.interval > self.history):
            rarer = min(2 * self.interval, _MAX_WINDOWS * self.history)
            self.interval = rarer if is_full else round(_COLLECTING_WINDOWS * self.history)
            self.due = float(raw.end + self.interval)
        return choice

    def note(self, method: Method, settled: FitResult) -> None:
        """Take the results of a fit, which may show that the template no longer holds."""
        least_height = LARGE_SHARE * method.shape.scatter.height
        large = [pulse for pulse in settled.pulses if pulse.height > least_height]
        self.new_pulses += len(large)
        self.change.note(settled, large, method.shape, self.settings.shape is not None)

    def _search_interval(self, position: int) -> int:
        longest = max(round(_MAX_SEARCH_S * self.settings.rate_hz), _MIN_SEARCH_SAMPLES)
        wanted = min(max(round(_SEARCH_GROWTH * position), _MIN_SEARCH_SAMPLES), longest)
        return min(wanted, self.history // (_SEARCHES_UNTIL_DEFAULT + 1))

    @property
    def _longest_wait(self) -> int:
        return _SEARCHES_UNTIL_DEFAULT * self._search_interval(2 * self.history)

    @property
    def _next_whole_search(self) -> int:
        return self.searched_all_at + min(self.searched_all_at, _MAX_WINDOWS * self.history)

    def _recent(self, raw: Window, settled_until: int) -> int:
        return min(settled_until, raw.end - self._longest_wait)

    def _first_look(self, raw: Window, settled_until: int, final: bool) -> TemplateChoice | None:
        """A pulse is seen before it settles, so the first one already gets its own shape."""
        is_waiting = not final and self._has_pulse_under_way(raw, settled_until)
        is_overdue = final or self.stage == "default" or raw.end >= self._longest_wait
        since = self._recent(raw, settled_until)
        if (
            is_waiting
            or raw.end >= self.searched_all_at + self.history // _WHOLE_SEARCHES_PER_WINDOW
        ):
            since, self.searched_all_at = raw.start, raw.end
        # A failed estimate may have come from noise, which is then ignored in the next search.
        for _ in range(_MAX_ESTIMATES):
            if not (estimate := self.search.look(raw, since)):
                break
            widths = (raw.end - estimate.since) / (estimate.shape.width_s * self.settings.rate_hz)
            is_ready = estimate.confirmed or is_overdue or widths > _WIDTHS_UNTIL_ONE_WILL_DO
            if not is_ready:
                break
            if training := self._trained(raw, estimate, raw.start):
                return self._adopt(training, raw.end)
        if is_waiting:
            self.stage = "learning"
        elif self.stage == "learning" and is_overdue:
            self.stage, self.due = "default", math.inf
            return self.first_choice
        if self.stage == "learning":
            is_first = raw.end <= self._search_interval(0)
            share = 0.5 + noise_phase(plausible(raw.values, 1)) if is_first else 1.0
            self.due = float(raw.end + round(share * self._search_interval(raw.end)))
        return None

    def _has_pulse_under_way(self, raw: Window, settled_until: int) -> bool:
        """Whether a large excursion has yet to end. The default shape would take it for a step."""
        split = max(settled_until, raw.start + (raw.end - raw.start) // 4)
        later = raw.since(split)
        excursion = _range(later)
        return (
            raw.end - settled_until < _MAX_WAIT_WINDOWS * self.history
            and excursion > _UNDER_WAY_RATIO * _range(raw.between(raw.start, split).values) > 0
            and _range(later[2 * len(later) // 3 :]) > _UNDER_WAY_SHARE * excursion
        )

    def _other_pulses(
        self, raw: Window, since: int, preprocessor: Preprocessor, method: Method
    ) -> TemplateChoice | None:
        """A template from scratch, if the latest pulses have another sign or time scale."""
        estimate, present = self.search.look(raw, since, may_have_pickup(method)), self.training
        if present is None:
            first = estimate and self._trained(raw, estimate, raw.start)
            return self._adopt(first, raw.end) if first else None
        # A template from one pulse gives way to one clearer pulse. Any other needs three in a row.
        count = 1 if present.pulse_count == 1 else 3
        latest = self.search.latest(count, present.shape.width_s, present.sign)
        if latest is None or latest.since <= self.tried_since or _is_like(latest, present):
            return None
        self.tried_since = latest.since
        start = max(int(latest.since - 5 * latest.shape.width_s * self.settings.rate_hz), raw.start)
        recent = raw.between(start, raw.end)
        other = self._trained(recent, latest, start)
        if other is None or other.pulse_count < count or _is_like(other, present):
            return None
        if other.sign == present.sign and self.settings.shape is None:
            # Pile-up makes wide bumps too, but the present template explains those better.
            is_better = method.fits_better_with(other.shape, preprocessor.binned(recent.values))
            if not (latest.confirmed if is_better is None else is_better):
                return None
        return self._adopt(other, raw.end)

    def _trained(self, raw: Window, estimate: ShapeEstimate, start: int) -> TrainingSet | None:
        training = TrainingSet.open(estimate.shape, estimate.sign, self.settings.rate_hz, start)
        if training.update(raw, self.settings.shape, None):
            return training
        self.search.forget()
        return None

    def _adopt(self, training: TrainingSet, position: int) -> TemplateChoice:
        self.stage, self.training, self.change = "learned", training, ShapeChangeDetector()
        self.interval = round(_COLLECTING_WINDOWS * self.history)
        self.due = float(position + self.interval)
        return self._choice(training)

    def _choice(self, training: TrainingSet) -> TemplateChoice:
        assert training.learned is not None
        self.check = training.learned.check
        return TemplateChoice(training.shape_for_fit, training.sign)


def _range(samples: Floats) -> float:
    """From the lowest to the highest, leaving out NaN."""
    return survey(samples)[3]


def _is_like(one: ShapeEstimate | TrainingSet, other: TrainingSet) -> bool:
    ratio = one.shape.width_s / other.shape.width_s
    return one.sign == other.sign and 1 / OTHER_WIDTH_RATIO < ratio < OTHER_WIDTH_RATIO
