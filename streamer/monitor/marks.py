"""The marked periods of the running monitor, and the commands that change them."""

from dataclasses import replace

from streamer.channel.intervals import Intervals
from streamer.channel.marks import LEAST_STEP_BACK_S, MarkedPeriod, excluded_time
from streamer.errors import InputError
from streamer.monitor.commands import ALL, MOST_IN_REPLY, Command, CommandResult, counted
from streamer.mqtt.messages import MarksMessage
from streamer.mqtt.topics import Delivery, Publication, own_topic
from streamer.saved_state import SavedState
from streamer.store.rows import MARKS_KEY

MOST_MARKS = 10_000  # All are saved together at each change.
_MOST_PUBLISHED = 100
_LAST_NUMBER_KEY = "last_mark_number"


class Marks:
    """They outlast a restart. A command that is refused changes none."""

    def __init__(self, monitor_name: str | None, saved: SavedState) -> None:
        self._monitor_name, self._saved = monitor_name, saved
        self._last_number = saved.take(_LAST_NUMBER_KEY, int) or 0
        self._use(saved.take(MARKS_KEY, list[MarkedPeriod]) or [])

    def excluded(self, channel: str) -> Intervals:
        """The time that is excluded for a channel."""
        return self._excluded.get(channel, self._excluded_for_all)

    def publication(self) -> Publication:
        """The newest ones, on their topic."""
        payload = MarksMessage(marks=self.periods[-_MOST_PUBLISHED:]).model_dump_json()
        return Publication(own_topic("marks", self._monitor_name), payload, Delivery.STATE)

    def obey(self, command: Command, feed_time: float) -> CommandResult:
        """Carry out a command about marks, given what the feed's clock reads now."""
        if command.label is not None and command.label.isspace():
            raise InputError("the label is blank")
        channel = None if command.channel == ALL else command.channel
        going_on = [one for one in self.open if one.channel == channel]
        alike = [one for one in going_on if one.label == command.label]
        if command.action == "marks":
            message = counted(len(self.periods), "period", "marked")
            return CommandResult(message, marks=self.periods[-MOST_IN_REPLY:])
        if command.action == "unmark":
            gone = self._find(command.mark_id)
            self._save([one for one in self.periods if one is not gone])
            return CommandResult(f"Removed the mark {gone.label!r}", marks=[gone])
        if command.action == "edit_mark":
            return self._change("Corrected", [self._edited(command)])
        is_end = alike and command.since is None and command.until is not None
        if command.action == "end_mark" or is_end:
            if "channel" not in command.model_fields_set:
                alike = [one for one in self.open if one.label == command.label]
            if not alike:
                raise InputError(f"no period with the label {command.label!r} goes on")
            until = feed_time if command.until is None else command.until
            return self._change("Ended", [_ended(one, until, command) for one in alike])
        return self._add(command, channel, feed_time, going_on)

    def follow_step_back(self, before: float, after: float, feed_time: float) -> bool:
        """End what goes on where the clock stood before its step, and take it up after the step.

        True if any mark has changed. One that was made or taken up since the step is left alone.
        """
        if before - after < LEAST_STEP_BACK_S:
            return False
        cut = [
            one
            for one in self.open
            if one.since < before and not after - LEAST_STEP_BACK_S < one.since <= feed_time
        ]
        periods = [replace(one, until=before) if one in cut else one for one in self.periods]
        for one in cut[: MOST_MARKS - len(periods)]:
            periods.append(replace(one, mark_id=self._next_id(), since=after))
            self._count_mark()
        if cut:
            self._save(periods)
        return bool(cut)

    def _next_id(self) -> str:
        number = self._last_number + 1
        return f"{self._monitor_name}-{number}" if self._monitor_name else str(number)

    def _count_mark(self) -> None:
        self._last_number += 1
        self._saved.touch(_LAST_NUMBER_KEY, self._last_number)

    def _add(
        self, command: Command, channel: str | None, feed_time: float, going_on: list[MarkedPeriod]
    ) -> CommandResult:
        label, exclude = command.label or "", bool(command.exclude)
        since = feed_time if command.since is None else command.since
        # A command may be delivered twice, and must not mark its period twice.
        repeated = (
            one.mark_id
            for one in self.periods
            if (one.label, one.channel, one.since) == (label, channel, since)
        )
        if (mark_id := next(repeated, None)) is None and len(self.periods) >= MOST_MARKS:
            raise InputError(f"there are {MOST_MARKS} marks already; remove some with unmark")
        new = MarkedPeriod(
            mark_id or self._next_id(), label, since, command.until, exclude, channel, command.by
        )
        # A run follows the last one. It ends an exclusion too, so that none holds alarms for ever.
        ended = [
            _ended(one, since, command)
            for one in going_on
            if new.until is None
            and (one.exclude or not exclude)
            and one.since <= since
            and one.mark_id != new.mark_id
        ]
        result = self._change("Marked", [new], ended)
        if mark_id is None:
            self._count_mark()
        return result

    def _edited(self, command: Command) -> MarkedPeriod:
        """A null `until` that is given makes the period go on."""
        old, given = self._find(command.mark_id), command.model_fields_set
        channel = None if command.channel == ALL else command.channel
        return MarkedPeriod(
            mark_id=old.mark_id,
            label=command.label or old.label,
            since=old.since if command.since is None else command.since,
            until=command.until if "until" in given else old.until,
            exclude=old.exclude if command.exclude is None else command.exclude,
            channel=channel if "channel" in given else old.channel,
            by=command.by,
        )

    def _change(
        self, verb: str, marks: list[MarkedPeriod], ended: list[MarkedPeriod] | None = None
    ) -> CommandResult:
        if verb != "Ended" and any(one.limits[0] >= one.limits[1] for one in marks):
            raise InputError("since should be before until; without since, a period begins now")
        changed = {one.mark_id: one for one in [*marks, *(ended or [])]}
        self._save(
            [*(one for one in self.periods if one.mark_id not in changed), *changed.values()]
        )
        message = f"{verb} {marks[0].label!r}"
        if marks[0].exclude and marks[0].until is None:
            message += "; it is excluded, and holds the alarms until it is ended"
        message += "".join(f". Ended {one.label!r}" for one in ended or [])
        return CommandResult(message, marks=list(changed.values()))

    def _find(self, mark_id: str | None) -> MarkedPeriod:
        if found := next((one for one in self.periods if one.mark_id == mark_id), None):
            return found
        raise InputError(f"there is no mark {mark_id!r}; the action marks lists them")

    def _save(self, periods: list[MarkedPeriod]) -> None:
        self._use(periods)
        self._saved.touch(MARKS_KEY, self.periods)

    def _use(self, periods: list[MarkedPeriod]) -> None:
        self.periods = sorted(periods, key=lambda one: one.since)
        self.open = tuple(one for one in self.periods if one.until is None)
        """Those that go on."""
        excluding = [one for one in periods if one.exclude]
        self._excluded_for_all = Intervals(one.limits for one in excluding if one.channel is None)
        named = {one.channel for one in excluding if one.channel is not None}
        self._excluded = {name: excluded_time(excluding, name) for name in named}


def _ended(mark: MarkedPeriod, until: float, command: Command) -> MarkedPeriod:
    if until < mark.since and command.until is not None:
        raise InputError(f"{mark.label!r} begins after that time")
    return replace(mark, until=max(until, mark.since), by=command.by)
