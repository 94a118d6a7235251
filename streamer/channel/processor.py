"""One channel, from the feed's messages to peaks. Live and offline work both go through here.

`receive` places samples in time and keeps them. `fit_next` fits them, one hop at a time. Every fit
falls at a fixed sample position, so the results depend on the samples alone: not on how messages
cut them, nor on how long a fit had to wait.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamer.channel.blocks import HeldBlock
from streamer.channel.checkpoint import Checkpoint, FitState, RawSamples
from streamer.channel.dating import dated_chunks, dated_peak
from streamer.channel.front_end import FrontEnd
from streamer.channel.gain import open_stabiliser
from streamer.channel.gain.stabiliser import Context
from streamer.channel.overlap import Overlap
from streamer.channel.previews import Previewer
from streamer.channel.results import FitStatus, Frontier, Peak, RateSource, ResultChunk
from streamer.channel.spectrum import noise_density
from streamer.channel.time_base import Event, Placed, TimeBase
from streamer.channel.timeline import Timeline
from streamer.channel.totals import ChannelTotals
from streamer.fit.arrays import Floats
from streamer.fit.preprocessing import start_fit
from streamer.fit.results import DeadSpan, FitResult
from streamer.fit.settings import AnalysisSettings, EnergyScale
from streamer.fit.template.learner import TemplateChoice, TemplateLearner
from streamer.fit.window import WINDOW_SAMPLES, Window

# The paper's window at 10 Hz. Faster channels keep as many seconds, up to 8 MB of samples.
_HISTORY_S, _MAX_HISTORY_SAMPLES = 819.2, 2**20
# A fit that has waited for this share of the history, about 200 s, goes before further samples.
_OVERDUE_SHARE = 1 / 4
# A live message has a few samples, on which Python is faster than NumPy.
_FEW_SAMPLES = 32


class ChannelProcessor:
    """Takes blocks of samples as the feed sends them, and returns chunks of settled results."""

    def __init__(
        self,
        name: str,
        settings: AnalysisSettings,
        measure_rate: bool = False,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """With `measure_rate`, the messages' times overrule `settings.rate_hz`."""
        saved = checkpoint or Checkpoint()
        self.name = name
        source: RateSource = "measuring" if measure_rate else "given"
        self.time_base = saved.time_base or TimeBase.open(settings.rate_hz, source)
        self.settings = replace(settings, rate_hz=self.timeline.clock.rate_hz)
        self.totals = ChannelTotals()
        self.settled_s = 0.0
        """Where the results end, in sample time."""
        self.settled_timestamp: float | None = None
        self._chunks: list[ResultChunk] = []
        self._overlap: Overlap | None = None
        self._status: FitStatus | None = None
        self._waiting_gap = 0  # Missing samples make no fit overdue, up to one history of them.

        raw = saved.samples or RawSamples(Window(), 0, FrontEnd.open(name, settings))
        self.front_end = raw.front_end
        self.stabiliser = stabiliser = open_stabiliser(settings, saved.gain)
        if stabiliser and saved.samples is None:
            stabiliser.forget_positions()
        if saved.fit is None:
            self._start_afresh(raw.offset + raw.window.start, saved.template)
            self._keep(raw.window.values)
        else:
            self._raw, self._fit = raw, saved.fit
            self._previewer = Previewer(settings.threshold)
            self._settled = raw.offset + saved.fit.preprocessor.settled_until
            if stabiliser and stabiliser.held_start is not None:
                self._settled = stabiliser.held_start
            self._plan()

    @property
    def timeline(self) -> Timeline:
        """Positions of the samples, and the feed's index and time at each."""
        return self.time_base.timeline

    @property
    def gain(self) -> float:
        """Energy per unit of signal, at the end of the results."""
        if (stabiliser := self.stabiliser) is None:
            return self.settings.scale.gain_at(self.settled_timestamp or 0.0)
        return stabiliser.gain_at(stabiliser.seen_until_s, self.settings).value

    @property
    def base_gain(self) -> float:
        """Energy per unit of the steady heights that peak records hold, at the same time."""
        return self.stabiliser.base_gain(self.settings) if self.stabiliser else self.gain

    @property
    def scale(self) -> EnergyScale:
        """The base gain at all times."""
        if self.stabiliser:
            return EnergyScale(self.settings.unit, self.base_gain)
        return self.settings.scale

    @property
    def window_s(self) -> float:
        """How far back a fit sees, and with it the noise in the status."""
        return self._fit.history / self.settings.rate_hz

    @property
    def has_work(self) -> bool:
        """Whether a fit is due."""
        return self._due <= self._raw.window.end

    @property
    def is_overdue(self) -> bool:
        """Whether so many samples wait that fitting should go before receiving."""
        waiting = self._raw.window.end - self._due - self._waiting_gap
        return waiting >= _OVERDUE_SHARE * self._fit.history

    def receive(
        self,
        samples: ArrayLike,
        index: int | None = None,
        time_s: float | None = None,
        arrival_s: float | None = None,
        message: int | None = None,
        source: str | None = None,
    ) -> list[ResultChunk]:
        """Take a block in which NaN marks a missing sample. It waits for `fit_next`.

        `index` and `time_s` belong to its first sample. `arrival_s`, the Unix time at which it
        came, stands in for the time of a feed that sends none, and `message` is its number in
        the store. Only a very long gap or a new sample rate settles anything here.
        A channel that is made of several is given each under its name, as `source`.
        """
        block, base = np.asarray(samples, dtype=np.float64), self.time_base
        if time_s is not None and not math.isfinite(time_s):
            time_s = None
        if len(block) == 0:
            return []
        is_plain = self.front_end.passes_through and self.stabiliser is None
        if is_plain and base.place_if_usual(len(block), index, time_s, arrival_s):
            self._count_and_keep(block)
        else:
            held = HeldBlock(block, index, time_s, arrival_s, message)
            for joined in self.front_end.join(source or self.name, held):
                self._follow(base.receive(joined))
        return self._take_chunks()

    def fit_next(self) -> list[ResultChunk]:
        """Do the next fit, if one is due."""
        if self.has_work:
            self._fit_hop()
        return self._take_chunks()

    def fit_all(self) -> list[ResultChunk]:
        """Do all fits that are due."""
        self._catch_up()
        return self._take_chunks()

    def flush(self) -> list[ResultChunk]:
        """Settle everything received. More samples may follow."""
        for joined in self.front_end.flush():
            self._follow(self.time_base.receive(joined))
        self._follow(self.time_base.flush())
        self._settle_all()
        return self._take_chunks()

    def abandon_fit(self) -> list[ResultChunk]:
        """After an error: count what has not settled as dead time, and start the fit afresh.

        The template is learned anew too, since it may have caused the error.
        """
        start, stop = self._settled, self.timeline.position
        self._overlap, self.time_base.held = None, []
        self._emit(FitResult(start, stop, dead=[DeadSpan(start, stop, "other")]))
        self._start_afresh(stop)
        return self._take_chunks()

    def previews(self) -> list[Peak]:
        """Early estimates of pulses that have not settled, each given once."""
        fit, raw = self._fit, self._raw
        if raw.window.end < self._previewer.due or fit.learner.stage == "learning":
            return []
        if not (pulses := self._previewer.look(raw.window, fit.preprocessor, fit.method)):
            return []
        pulses = [replace(pulse, onset=pulse.onset + raw.offset) for pulse in pulses]
        if self.stabiliser:
            pulses = self.stabiliser.previews(pulses, self._gain_context())
        return [dated_peak(pulse, self.name, self.settings, self.timeline) for pulse in pulses]

    def newest_samples(self, count: int) -> Floats:
        """A copy of up to `count` raw samples, which end at `timeline.position`."""
        return self._raw.window.since(self._raw.window.end - count).copy()

    def status(self) -> FitStatus:
        """Template, polarity and levels as they stand. It is the same object until they change."""
        status = self._status = self._status or self._fit_status()
        if self.stabiliser:
            return replace(status, stabilised=self.stabiliser.status(self.settings))
        return status

    def noise_spectrum(self) -> tuple[Floats, Floats] | None:
        """Frequencies in hertz, and the residuals' density in signal units per root hertz."""
        return noise_density(self._noise_residuals, self._fit.preprocessor.sampling.rate_hz)

    def checkpoint(self) -> Checkpoint:
        """The present state. It is not a copy, so encode it before anything else is done."""
        template = self._learned_template()
        return Checkpoint(self.time_base, self._raw, template, self._fit, self.stabiliser)

    def frontier(self) -> Frontier:
        """How far the results reach."""
        return Frontier(
            self.timeline.position - self._settled,
            self.settled_s,
            self.settled_timestamp or 0.0,
            self.settings.rate_hz,
            self.time_base.rate_source,
        )

    def continue_after(self, frontier: Frontier, onsets_s: Sequence[float]) -> None:
        """Report only what follows an earlier run's results, whose last peaks had these onsets.

        Call it when a replay has received just the samples that that run had at the frontier.
        """
        if frontier.elapsed_s == 0:
            return
        if self.time_base.rate_source == "measuring":  # The samples that told it are lost.
            self._follow(self.time_base.flush())
        rate_hz, replayed_from = self.settings.rate_hz, self._settled
        self._settled = self.timeline.position - frontier.pending_samples
        self.settled_s, self.settled_timestamp = frontier.elapsed_s, frontier.timestamp
        self.time_base.origin_s = origin_s = frontier.elapsed_s - self._settled / rate_hz
        onsets = [(onset_s - origin_s) * rate_hz for onset_s in onsets_s]
        self._overlap = Overlap(self._settled, [at for at in onsets if at >= replayed_from])

    # Placing samples in time.

    def _follow(self, events: Iterable[Event]) -> None:
        base = self.time_base
        for event in events:
            if isinstance(event, Placed):
                self._append(event)
            elif event == "rate_ends":
                self._settle_all()
            else:
                # A template that was learned at an assumed rate has a wrong time scale.
                template = self._learned_template() if base.rate_source == "measured" else None
                self.settings = replace(self.settings, rate_hz=base.rate_hz)
                base.origin_s, self._overlap = self.settled_s, None
                self.front_end.width.interrupt()
                if self.stabiliser:
                    self.stabiliser.forget_positions()
                self._start_afresh(0, template)

    def _append(self, placed: Placed) -> None:
        (kind, skipped, repeated), totals = placed.placement, self.totals
        block, marker = self.front_end.signal(placed, self.settings.rate_hz)
        if self.stabiliser:
            position = self._raw.offset + self._raw.window.end
            self.stabiliser.receive(position, skipped, kind == "restart", marker)
        if kind != "next":
            totals.restarts += kind == "restart"
            totals.missing += skipped if kind == "gap" else 0
            totals.duplicates += repeated
            self._skip(skipped)
        self._count_and_keep(block)

    def _count_and_keep(self, block: Floats) -> None:
        blanks, totals = 0, self.totals
        if len(block) > _FEW_SAMPLES or not math.isfinite(sum(block.tolist())):
            finite = np.isfinite(block)
            if blanks := len(block) - int(np.count_nonzero(finite)):
                block = np.where(finite, block, np.nan)
        totals.samples += len(block) - blanks
        totals.missing += blanks
        self._keep(block)

    def _keep(self, block: Floats) -> None:
        """Add samples to the window, which grows to hold all that the waiting fits will see."""
        window = self._raw.window
        window.capacity = self._fit.history + max(window.end + len(block) - self._due, 0)
        window.extend(block)

    def _skip(self, count: int) -> None:
        """Pass over a gap. Only as much of it as a fit can see is kept as missing samples."""
        if count > self._fit.history:
            self._catch_up()
        kept = min(count, self._fit.history)
        self._keep(np.full(kept, np.nan))
        self._waiting_gap = min(self._waiting_gap + kept, self._fit.history)
        if count > kept:
            # All that is pending is now missing too, so it may as well come after the rest.
            self._catch_up()
            start = self._fit.preprocessor.settled_until
            stop = start + count - kept
            self._report(FitResult(start, stop, dead=[DeadSpan(start, stop, "missing")]))
            self._raw.offset += count - kept

    # Fitting.

    def _start_afresh(self, position: int, template: TemplateChoice | None = None) -> None:
        """Begin a new fit at this position, knowing nothing but the template, if one is given."""
        history = round(_HISTORY_S * self.settings.rate_hz)
        history = min(max(history, WINDOW_SAMPLES), _MAX_HISTORY_SAMPLES)
        learner = TemplateLearner.open(self.settings, history, template)
        template = template or learner.first_choice
        self._fit = FitState(learner, *start_fit(self.settings, *template, 0), history)
        self._raw, self._settled = RawSamples(Window(), position, self.front_end), position
        self._previewer = Previewer(self.settings.threshold)
        if self.stabiliser:
            self.stabiliser.restart_fit()
        if learner.stage == "learned":
            self._widen_history(0)
        self._plan()

    def _learned_template(self) -> TemplateChoice | None:
        fit = self._fit
        is_learned = fit.learner.stage == "learned" and self.settings.shape is None
        return TemplateChoice(fit.method.shape, fit.preprocessor.sign) if is_learned else None

    def _catch_up(self) -> None:
        while self.has_work:
            self._fit_hop()

    def _fit_hop(self) -> None:
        """Check the template if that is due, and fit, on the samples as they were at the time."""
        raw = self._samples_until(self._due)
        self._learn(raw, final=False)
        self._fit_until(raw)

    def _settle_all(self) -> None:
        self._catch_up()
        fit, raw = self._fit, self._samples_until(self._raw.window.end)
        if raw.end == 0:
            return
        self._learn(raw, final=True)
        self._fit_until(raw)
        if fit.preprocessor.settled_until < raw.end:
            self._report(fit.preprocessor.fit(fit.method, raw, raw.end, final=True))
        if self.stabiliser and (held := self.stabiliser.flush(self._gain_context())):
            self._emit_new_part(held)
        self._plan()

    def _learn(self, raw: Window, final: bool) -> None:
        fit = self._fit
        was_learned = fit.learner.stage == "learned"
        if (template := fit.learner.look(raw, fit.preprocessor, fit.method, final)) is None:
            return
        if was_learned and fit.preprocessor.suits(*template):
            fit.method.use_shape(template.shape)
        else:
            start = fit.preprocessor.settled_until
            fit.preprocessor, fit.method = start_fit(self.settings, *template, start)
            self._previewer = Previewer(self.settings.threshold)
            self._widen_history(raw.start)

    def _widen_history(self, start: int) -> None:
        """A fit of binned samples needs a whole window of bins."""
        fit = self._fit
        fit.history = max(fit.history, WINDOW_SAMPLES * fit.preprocessor.sampling.binned)
        fit.history_start = start

    def _fit_until(self, raw: Window) -> None:
        fit = self._fit
        while (stop := self._next_hop()) <= raw.end:
            result = fit.preprocessor.fit(fit.method, raw, int(stop), final=False)
            fit.learner.note(fit.method, result)
            self._report(result)
        self._plan()

    def _next_hop(self) -> float:
        fit = self._fit
        if fit.learner.stage == "learning":
            return math.inf
        return fit.preprocessor.raw_position(fit.method.due)

    def _fit_status(self) -> FitStatus:
        fit, given = self._fit, self.settings
        if fit.learner.stage == "learning":
            return FitStatus("learning", given.shape, given.polarity, math.nan, math.nan, math.nan)
        return FitStatus(
            shape_source="given" if given.shape is not None else fit.learner.stage,
            shape=fit.method.shape,
            polarity="positive" if fit.preprocessor.sign > 0 else "negative",
            baseline=fit.preprocessor.sign * fit.method.baseline,
            noise_rms=fit.preprocessor.noise_rms(self._raw.window, self._noise_residuals),
            chi2=fit.method.chi2,
            shape_check=fit.learner.check,
        )

    @property
    def _noise_residuals(self) -> Floats:
        method = self._fit.method
        return method.residuals.since(method.noise_since)

    def _plan(self) -> None:
        self._status = None
        self._due = int(min(self._fit.learner.due, self._next_hop()))
        self._waiting_gap = min(self._waiting_gap, max(self._raw.window.end - self._due, 0))

    def _samples_until(self, stop: int) -> Window:
        fit = self._fit
        return self._raw.window.between(max(stop - fit.history, fit.history_start), stop)

    # Reporting.

    def _report(self, result: FitResult) -> None:
        """Pass on a result of the fit. The gain also learns from those of a replay."""
        result = result.shifted(self._raw.offset)
        if self.stabiliser:
            result = self.stabiliser.follow(result, self._gain_context())
        self._emit_new_part(result)

    def _gain_context(self) -> Context:
        return Context(self.settings, self._fit.method.shape, self.time_base.origin_s)

    def _emit_new_part(self, result: FitResult) -> None:
        """Leave out what an earlier run has reported."""
        new: FitResult | None = result
        if new and (overlap := self._overlap):
            # Two fits of one pulse differ in its onset by less than its rise.
            tolerance = max(self._fit.method.shape.peak_s * self.settings.rate_hz, 2.0)
            new = overlap.new_part(new, tolerance)
            self._overlap = None if new and overlap.is_over(tolerance) else overlap
        if new:
            self._emit(new)

    def _emit(self, result: FitResult) -> None:
        if result.stop <= result.start:
            return
        since = self.settled_s, self.settled_timestamp
        for chunk in dated_chunks(result, self.name, self.settings, self.time_base, *since):
            self.totals.add(chunk)
            self._chunks.append(chunk)
            self.settled_s, self.settled_timestamp = chunk.stop_s, chunk.stop_timestamp
        self._settled = result.stop
        self.timeline.clock.forget_before(result.stop)

    def _take_chunks(self) -> list[ResultChunk]:
        """Chunks wait here until a call ends well, so that an error loses none of them."""
        chunks, self._chunks = self._chunks, []
        return chunks
