"""The synchronous core: messages and times go in, rows for the store and publications come out."""

import json
import logging
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import chain, islice
from typing import Any

from streamer.alarms.alarm import AlarmEvent
from streamer.alarms.manager import AlarmManager
from streamer.channel.intervals import Intervals
from streamer.channel.peak_records import PeakHistory, PeakRecord, records_of
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import Peak, ResultChunk
from streamer.channel.totals import ChannelTotals
from streamer.config import Config
from streamer.config.changes import Listing, differences, listing
from streamer.errors import InputError
from streamer.feed.subscriber import Moment
from streamer.monitor.alarm_messages import AlarmMessages
from streamer.monitor.backlog import Received
from streamer.monitor.channel import ChannelOverview, MonitoredChannel
from streamer.monitor.channel_log import ChannelLog
from streamer.monitor.channel_saver import ChannelSaver
from streamer.monitor.channel_settings import ChannelSettings
from streamer.monitor.coincidence_search import CoincidenceSearch, coincidence_publication
from streamer.monitor.commands import CommandResult
from streamer.monitor.marks import Marks
from streamer.monitor.reception import Reception
from streamer.monitor.recovery import recover
from streamer.monitor.refresh_schedule import RefreshSchedule
from streamer.monitor.retirement import RetiredChannels
from streamer.monitor.slow_channels import SlowChannels
from streamer.monitor.spectra import PublishedSpectra
from streamer.monitor.status import Overview, channel_status
from streamer.monitor.unmatched_settings import UnmatchedSettings
from streamer.mqtt.messages import ChannelState, ChannelStatus, Reply, ServiceStatus, peak_payload
from streamer.mqtt.topics import Delivery, Publication, channel_topic, own_topic
from streamer.saved_state import SavedState
from streamer.store.messages import last_arrival_s
from streamer.store.reader import Reader
from streamer.store.rows import (
    AlarmEntry,
    Changes,
    Interruption,
    Place,
    SettingsChange,
)
from streamer.throttled_log import ThrottledLog

log = logging.getLogger(__name__)

_FLUSHES_PER_TICK = 16  # Each takes 10 ms or more.
_CHANGES_LOGGED = 20  # The store has all.


@dataclass
class Results:
    """All that the monitor has made since it was last asked, for one commit."""

    changes: Changes = field(default_factory=Changes)
    publications: list[Publication] = field(default_factory=list)
    """To be published once the commit has been tried."""
    alarm_events: list[AlarmEvent] = field(default_factory=list)


class Monitor:
    """Keeps a processor for each channel, and passes its results on to spectra and alarms.

    It is told the time and writes nothing, so a test can play days through it in seconds. A
    channel whose analysis raises stops no other.
    """

    def __init__(
        self,
        config: Config,
        saved_state: Mapping[str, str] | None = None,
        stored_channels: Iterable[str] = (),
    ) -> None:
        self._config, self._saved = config, SavedState(saved_state or {})
        self.channels: dict[str, MonitoredChannel] = {}
        self.absent = set(stored_channels)
        """Channels that only the store has. Each must be recovered before it is given samples."""
        self.retired = RetiredChannels(config, self._saved)
        self.alarms = AlarmManager(config, self._saved)
        self.peaks, self.analysis_errors = self._saved.take("counters", tuple[int, int]) or (0, 0)
        self.replies: list[Publication] = []
        """They are not stored. The caller empties this list."""
        self.settings = ChannelSettings(config, self._saved)
        self.listing = listing(config)
        self.marks = Marks(config.mqtt.name, self._saved)
        self.slow = SlowChannels(config, self._saved, self.alarms)
        self._results = Results()
        self._coincidences = CoincidenceSearch(config.coincidence)
        self._spectra = PublishedSpectra(config.spectra)
        self._alarm_messages = AlarmMessages(config.alarms)
        self._channel_log = ChannelLog()
        self._unmatched_settings = UnmatchedSettings(config)
        self._log = ThrottledLog()
        self._refreshes = RefreshSchedule(config.mqtt.refresh_s)
        self._silence_possible_s = -math.inf  # Until then no channel can be stale.
        self._overviews: tuple[ChannelOverview, ...] | None = None
        self._saver = ChannelSaver(config, self._saved)
        # Channels by name, in the order in which they began to wait.
        self._to_fit: dict[str, MonitoredChannel] = {}
        self._overdue: dict[str, MonitoredChannel] = {}
        self._to_flush: dict[str, MonitoredChannel] = {}
        self._to_preview: dict[str, MonitoredChannel] = {}

    @property
    def has_work(self) -> bool:
        """Whether any channel waits for a fit."""
        return bool(self._to_fit)

    @property
    def is_overdue(self) -> bool:
        """Whether a fit has waited so long that it must go before further messages."""
        return bool(self._overdue)

    @property
    def has_checkpoints_due(self) -> bool:
        """Whether the next `take_results` has any to add."""
        return self._saver.has_checkpoints_due

    def recover(
        self, name: str, store: Reader, until: Place, now: Moment, earlier: MonitoredChannel | None
    ) -> bool:
        """Bring a channel back from the store. False if its fit has to be learned anew.

        `earlier` is what the channel was before a reload.
        """
        # What was saved at the start is out of date for a channel that was retired since.
        saved = SavedState(store.state()) if name in self.retired.names else self._saved
        totals, settings = saved.take(f"totals/{name}", ChannelTotals), self.settings.of(name)
        processor, chunks, is_exact = recover(
            store, name, settings, self.settings.measures_rate(name), totals, until
        )
        history = store.peak_history(name, self._config.spectra.longest_span_s)
        heard = now._replace(unix_s=last_arrival_s(store, settings.sources(name)[0]) or now.unix_s)
        reception = Reception.resumed(name, self._config.feed.stale_s, saved, heard)
        reception.has_had_values = True
        channel = MonitoredChannel(processor, history, reception, until)
        self._add(channel, now, store.undecided_peaks(name), needs_checkpoint=not is_exact)
        if earlier:
            channel.take_over(earlier)
            self._channel_log.take_as_told(earlier)
        self._run(channel, now, lambda: chunks)
        self._look_for_previews(channel)  # They went out before the restart.
        if earlier:
            self._refresh(channel, now)
        return is_exact or history.stop_timestamp is None

    def resume(self, now: Moment, by: str) -> None:
        """Once the channels are recovered: take up the rest, and note which settings are new."""
        self.slow.resume(self.retired.names, now)
        if self.marks.periods:
            self._results.publications.append(self.marks.publication())
        before, after = self._saved.take("settings", Listing), self.listing
        self._saved.touch("settings", after)
        at, found = self.feed_time(now), [] if before is None else differences(before, after)
        changes = [SettingsChange(at, one.channel, one.text, by, one.key) for one in found]
        text = "the config file's calibration replaces the applied one"
        changes += [SettingsChange(at, name, text, by, "gain") for name in self.settings.overruled]
        self.note_changes(changes)

    def readers_of(self, sources: Collection[str]) -> Iterable[str]:
        """The fitted channels that take samples of these channels of the feed."""
        if not (readers := self.settings.readers):
            return sources
        return (name for source in sources for name in readers.get(source, (source,)))

    def receive(self, message: Received) -> None:
        """Give each channel its samples. Their fits wait for `fit_next`."""
        number, block, arrival = message
        place, stamp = Place(number), (block.index, block.time_s, arrival.unix_s, number)
        readers = self.settings.readers
        for source, samples in zip(block.samples, block.arrays, strict=True):
            for name in readers.get(source, (source,)):
                if name in self.absent:  # It waits for the store to work, and is then replayed.
                    continue
                channel = self.channels.get(name) or self._discover(name, arrival)
                channel.place, self._to_preview[name] = place, channel
                is_heard = source == channel.lead and channel.reception.hear(
                    samples, arrival, self._saved
                )
                if is_heard and channel.condition == "stale":
                    channel.condition = None
                    self._to_flush.pop(name, None)
                    self._coincidences.expect(name, channel.processor.settled_timestamp)
                self._run(channel, arrival, channel.processor.receive, samples, *stamp, source)
        for name in self.slow.names:
            if (readings := block.samples.get(name)) is not None:
                excluded = self.marks.excluded(name)
                rows = self.slow.receive(name, readings, block.time_s, arrival, excluded)
                self._results.changes.slow_trends += [(name, row) for row in rows]
                self.retired.discard(name)

    def feed_time(self, now: Moment, name: str | None = None) -> float:
        """What the feed's clock reads now, by one channel or by the one that was heard last."""
        own = [self.channels[name]] if name in self.channels else self.channels.values()
        known = (
            (one.reception.heard.unix_s, time) for one in own if (time := one.feed_time(now.unix_s))
        )
        slow = (self.slow.feed_time(one, now.unix_s) for one in self.slow.channels)
        return max(known, default=(0.0, None))[1] or next(filter(None, slow), now.unix_s)

    def fit_next(self, now: Moment) -> None:
        """Do one fit: an overdue one, or else the one that has waited longest."""
        name = next(iter(self._overdue or self._to_fit))
        self._overdue.pop(name, None)
        # A channel that has just learned its pulses can preview the newest at once.
        channel = self._to_preview[name] = self._to_fit.pop(name)
        self._run(channel, now, channel.processor.fit_next)

    def preview(self) -> list[Publication]:
        """Look for new pulses in the channels that have had samples since the last call."""
        channels, self._to_preview = self._to_preview.values(), {}
        return [
            Publication(channel_topic(peak.channel, "preview"), peak_payload(peak), Delivery.HINT)
            for channel in channels
            for peak in self._look_for_previews(channel)
            if not peak.is_heater
        ]

    def tick(self, now: Moment, read_until_s: float) -> None:
        """Settle silent channels, and refresh the spectra and status of those that are due.

        All that arrived before `read_until_s` has been received, so a backlog is not silence.
        """
        silenced = self._settle_silent(now, read_until_s)
        self._results.publications += self.slow.tick(now, read_until_s)
        self.alarms.report_silences(lambda name: self._is_excluded(name, now), now.unix_s)
        self._decide_coincidences(now)
        for channel in silenced:
            self._refresh(channel, now)
        for name in self._refreshes.take_due(now.monotonic_s):
            if (channel := self.channels[name]).condition != "stale":
                self._refresh(channel, now)
                self.alarms.clear_stale_if_heard(name, channel.reception.heard.monotonic_s, *now)
            elif channel.reception.sends_nulls:  # Its count of missing samples goes on.
                self._refresh(channel, now)
        self.alarms.tick(now.unix_s)
        cells = ((name, one.reception) for name, one in self.channels.items())
        slow = ((name, one.reception) for name, one in self.slow.channels.items())
        self._unmatched_settings.check(chain(cells, slow), read_until_s)

    def close(self, now: Moment) -> None:
        """Settle what is pending, and ask for checkpoints so that the next start is quick."""
        for channel in self.channels.values():
            self._flush(channel, "stopped", now)
        self._decide_coincidences(now)
        for channel in self.channels.values():
            self._refresh(channel, now)
        self.save_channels()

    def save_channels(self) -> None:
        """Have the next commits take a checkpoint of every channel."""
        for channel in self.channels.values():
            self._saver.ask_for_checkpoint(channel)

    def reply(self, result: CommandResult, now: Moment) -> Reply:
        """Tell the reply topic what came of a command."""
        reply = self._alarm_messages.reply(result, now.unix_s)
        # Among several monitors, most commands are meant for another.
        if not reply.ok and self._config.mqtt.name is None:
            self._log.warning("Refused a command: %r", reply.message)
        topic = own_topic("command/reply", self._config.mqtt.name)
        self.replies.append(Publication(topic, reply.model_dump_json(), Delivery.HINT))
        return reply

    def retire(self, name: str, by: str, now: Moment) -> None:
        """Take a channel out: its alarms end, and its retained topics are cleared."""
        results, is_slow = self._results, self.slow.channels.pop(name, None) is not None
        if channel := self.channels.get(name):
            self._flush(channel, "stopped", now)
            self._saver.note_change(channel)
            self._saver.ask_for_checkpoint(channel)
            waiting = self._to_fit, self._overdue, self._to_flush, self._to_preview
            for by_name in (self.channels, *waiting):
                by_name.pop(name, None)
            self._overviews = None
            self._refreshes.remove(name)
            self._coincidences.remove_channel(name)
            self._spectra.forget(name)
            self.absent.add(name)
        elif name not in self.absent and not is_slow:
            raise InputError(f"there is no channel {name!r}")
        clearing = self.retired.add(name, self.alarms.remove_channel(name, now.unix_s, by), is_slow)
        self._take_alarm_changes()
        # States go out after all else, and would fill the cleared topics again.
        topics = {one.topic for one in clearing}
        kept = [one for one in results.publications if one.durable or one.topic not in topics]
        results.publications = kept + clearing
        log.info("Retired channel %s", name)

    def follow_marks(self, before: Mapping[str, Intervals], now: Moment) -> None:
        """After a change of the marks, given what was excluded of each channel before it."""
        self._results.publications.append(self.marks.publication())
        for name, channel in self.channels.items():
            if (excluded := self.marks.excluded(name)).pairs != before[name].pairs:
                seen = channel.history.last(channel.history.keep_s)
                self.alarms.follow_exclusion(channel.processor, seen, before[name], excluded)
                self._spectra.forget(name)
                self._refresh(channel, now)

    def follow_calibration(self, name: str, feed_time: float, now: Moment) -> None:
        """After a change of the channel's calibration in `settings`."""
        channel = self.channels[name]
        self._saver.note_change(channel)
        scale = vars(self.settings.of(name).scale)
        channel.processor.settings = replace(channel.processor.settings, **scale)
        channel.spectrum_top = channel.last_peak = None
        self.alarms.follow_calibration(channel.processor, feed_time)
        self._spectra.forget(name)
        self._refresh(channel, now)

    def note_changes(self, changes: list[SettingsChange]) -> None:
        """Keep changes of settings with their time."""
        self._results.changes.settings_changes += changes
        for change in changes[:_CHANGES_LOGGED]:
            log.info("Changed%s: %s", f" in {change.channel}" * bool(change.channel), change.text)

    def overview(self, service: ServiceStatus) -> Overview:
        """The latest status of each channel that has one, and the alarms that are not ok."""
        self._take_alarm_changes()
        if self._overviews is None:
            self._overviews = tuple(one.overview for one in self.channels.values() if one.overview)
        alarms = self._alarm_messages.not_ok()
        return Overview(service, self._overviews, alarms, self.slow.values(), self.marks.open)

    def take_results(self) -> Results:
        """Hand over what has been made, with the state that a restart needs to go on from it."""
        self._take_alarm_changes()
        results, self._results = self._results, Results()
        if self._saver.save(results.changes, self._note_error):
            self._saved.touch("counters", [self.peaks, self.analysis_errors])
        results.changes.state = self._saved.changes()
        return results

    def _settle_silent(self, now: Moment, read_until_s: float) -> list[MonitoredChannel]:
        """The alarm comes at once for all. Settling takes a fit, so only some are done now."""
        if read_until_s >= self._silence_possible_s:
            self._note_silences(now, read_until_s)
        due = [self._to_flush.pop(name) for name in list(islice(self._to_flush, _FLUSHES_PER_TICK))]
        for channel in due:
            self._flush(channel, "stale", now)
        return due

    def _note_silences(self, now: Moment, read_until_s: float) -> None:
        earliest_s = read_until_s
        for name, channel in self.channels.items():
            if channel.condition == "stale":
                continue
            if (reception := channel.reception).is_silent(read_until_s):
                channel.condition, self._to_flush[name] = "stale", channel
                silence = reception.rhythm.limit_s, reception.sends_nulls, now.monotonic_s
                self.alarms.note_silence(name, *silence)
            else:
                earliest_s = min(earliest_s, reception.heard.monotonic_s)
        self._silence_possible_s = earliest_s + self._config.feed.stale_s

    def _is_excluded(self, name: str, now: Moment) -> bool:
        excluded = self.marks.excluded(name)
        return bool(excluded) and self.feed_time(now, name) in excluded

    def _discover(self, name: str, now: Moment) -> MonitoredChannel:
        history = PeakHistory(self._config.spectra.longest_span_s)
        processor = ChannelProcessor(
            name, self.settings.of(name), self.settings.measures_rate(name)
        )
        reception = Reception.resumed(name, self._config.feed.stale_s, self._saved, now)
        channel = MonitoredChannel(processor, history, reception)
        self._add(channel, now, [], needs_checkpoint=True)
        self._channel_log.found(channel)
        return channel

    def _add(
        self,
        channel: MonitoredChannel,
        now: Moment,
        undecided: list[PeakRecord],
        needs_checkpoint: bool,
    ) -> None:
        name = channel.name
        channel.number = len(self.channels)
        self.channels[name], self._silence_possible_s = channel, -math.inf
        self._saver.add(channel, needs_checkpoint)
        self.absent.discard(name)
        self.retired.discard(name)
        self._refreshes.add(name, channel.phase, now.monotonic_s)
        self.alarms.add_channel(channel.processor, *now)
        settled_until = channel.processor.settled_timestamp
        self._coincidences.add_channel(name, undecided, settled_until, now.monotonic_s)

    def _run(
        self,
        channel: MonitoredChannel,
        now: Moment,
        step: Callable[..., list[ResultChunk]],
        *arguments: Any,
    ) -> None:
        """Take one step of a channel's processor, and pass on what settles."""
        processor = channel.processor
        try:
            if (chunks := step(*arguments)) and channel.condition == "failed":
                channel.condition = None
        except Exception:
            self._note_error(channel)
            chunks, channel.condition = processor.abandon_fit(), "failed"
            self._saver.note_change(channel)
        if chunks:
            self._pass_on(channel, chunks, now)
        if processor.has_work:
            self._to_fit[channel.name] = channel
            if processor.is_overdue:
                self._overdue[channel.name] = channel

    def _pass_on(self, channel: MonitoredChannel, chunks: list[ResultChunk], now: Moment) -> None:
        """Settled results go to the store, the spectra, the coincidences, MQTT and the alarms."""
        name, processor, results = channel.name, channel.processor, self._results
        coincident = None if self._coincidences.is_searched(name) else False
        for chunk in chunks:
            records, of_heater = records_of(chunk, processor.settings.scale, coincident)
            results.changes.peaks += records + of_heater
            results.changes.clock_pieces += [(name, piece) for piece in chunk.clock_pieces]
            self._channel_log.follow_clock(name, chunk.clock_problem)
            if chunk.clock_step_s < 0:
                step = chunk.start_timestamp - chunk.clock_step_s, chunk.start_timestamp
                if self.marks.follow_step_back(*step, self.feed_time(now, name)):
                    results.publications.append(self.marks.publication())
            for span in channel.history.add(chunk, records):
                results.changes.spans[name, span.start_s] = span
            self._coincidences.add_peaks(name, records, chunk.stop_timestamp, now.monotonic_s)
            channel.last_peak = chunk.peaks[-1] if chunk.peaks else channel.last_peak
            for peak in chunk.all_peaks:
                topic = channel_topic(name, "heater" if peak.is_heater else "peak")
                results.publications.append(Publication(topic, peak_payload(peak), Delivery.EVENT))
            self.peaks += len(chunk.peaks)
        if channel.condition == "stale":  # Missing samples settle too, and need no waiting for.
            self._coincidences.excuse(name)
        self._saver.note_change(channel)
        try:
            if row := channel.trend.add(chunks, processor):
                results.changes.trends.append((name, row))
            self.alarms.check(processor, chunks, self.marks.excluded(name))
            if any(chunk.all_peaks for chunk in chunks):
                self._update_status(channel, now)
        except Exception:
            self._note_error(channel)

    def _flush(self, channel: MonitoredChannel, condition: ChannelState, now: Moment) -> None:
        channel.place = Place(channel.place.message, channel.place.interruptions + 1)
        flush = Interruption(channel.place, "flush")
        self._results.changes.interruptions.append((channel.name, flush))
        self._run(channel, now, channel.processor.flush)
        channel.condition = condition
        self._coincidences.excuse(channel.name)

    def _look_for_previews(self, channel: MonitoredChannel) -> list[Peak]:
        try:
            peaks = channel.processor.previews()
        except Exception:
            self._note_error(channel)
            return []
        channel.previews += peaks  # For the page's trace.
        return peaks

    def _decide_coincidences(self, now: Moment) -> None:
        coincidences, decided = self._coincidences.decide(now.monotonic_s)
        self._results.publications += [coincidence_publication(*one) for one in coincidences]
        self._results.changes.decided_peaks += decided
        for record in decided:
            if channel := self.channels.get(record.peak.channel):  # Or else it was retired.
                channel.history.mark(record)

    def _refresh(self, channel: MonitoredChannel, now: Moment) -> None:
        try:
            status = self._update_status(channel, now).model_dump_json()
            topic = channel_topic(channel.name, "status")
            self._results.publications += self._spectra.of(
                channel, self.marks.excluded(channel.name)
            )
            self._results.publications.append(Publication(topic, status, Delivery.STATE))
        except Exception:
            self._note_error(channel)

    def _update_status(self, channel: MonitoredChannel, now: Moment) -> ChannelStatus:
        name, config = channel.name, self._config
        rates = self.alarms.checks[name].total_rate
        status = channel_status(channel, config, self.marks.excluded(name), now.unix_s, rates)
        unit, is_applied = channel.processor.settings.unit, self.settings.is_applied(name)
        channel.overview = ChannelOverview(status, channel.last_peak, unit, is_applied)
        self._overviews = None
        self._channel_log.follow(status)
        self._channel_log.follow_clock(name, channel.processor.time_base.problem)
        return status

    def _take_alarm_changes(self) -> None:
        alarms, events = self.alarms.take_changes()
        self._results.publications += map(self._alarm_messages.publication, alarms)
        self._results.alarm_events += events
        self._results.changes.alarms += [
            AlarmEntry(one.timestamp, one.channel, json.dumps(asdict(one))) for one in events
        ]

    def _note_error(self, channel: MonitoredChannel) -> None:
        self.analysis_errors += 1
        self._log.warning("The analysis of channel %s failed", channel.name, traceback=True)
