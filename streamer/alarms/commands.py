"""Commands from the command topic: their form, and what those about alarms do."""

import contextlib
import heapq
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from streamer.alarms.alarm import Alarm, AlarmEvent
from streamer.alarms.manager import AlarmManager
from streamer.errors import InputError

ALL = "*"
# These are bounds chosen by judgement.
LONGEST_SHELF_S = 30 * 86400.0  # So that no alarm is silenced and forgotten.
_MOST_IN_REPLY = 500  # Alarms or events, to bound the size of a reply.
_LONGEST_ID = 64  # Characters.
# By action: the fields that it needs, and those that it may have. All may have `id` and `by`.
# A forgotten field must not act on alarms that the sender has never seen.
_WHICH = ("channel", "name")
_FIELDS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "list": ((), _WHICH),
    "history": ((), _WHICH),
    "ack": (_WHICH, ()),
    "shelve": ((*_WHICH, "duration"), ()),
    "unshelve": (_WHICH, ()),
    "accept": (_WHICH, ()),
    "retire": (("channel",), ()),
}


class Command(BaseModel):
    """A request about the alarms that match `channel` and `name`, or about a channel."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    action: Literal["list", "history", "ack", "shelve", "unshelve", "accept", "retire"]
    channel: str = ALL
    name: str = ALL
    duration: Annotated[float, Field(gt=0, le=LONGEST_SHELF_S)] | None = None
    id: Annotated[str, Field(max_length=_LONGEST_ID)] = ""
    by: Annotated[str, Field(max_length=64)] = ""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        needed, optional = _FIELDS[self.action]
        given = {name for name in self.model_fields_set if getattr(self, name) is not None}
        if missing := [name for name in needed if name not in given]:
            hint = f'; "{ALL}" stands for all' if "name" in needed and missing[0] in _WHICH else ""
            raise ValueError(f"{self.action} needs a {' and a '.join(missing)}{hint}")
        if extra := given - {"action", "id", "by", *needed, *optional}:
            raise ValueError(f"{self.action} takes no {min(extra)}")
        return self


OtherActions = Mapping[str, Callable[[Command], str]]
"""Those that are not about alarms. Each says what it did, or raises `InputError`."""


class CommandResult(NamedTuple):
    """What came of a command."""

    id: str
    ok: bool
    message: str
    alarms: Sequence[Alarm] = ()
    events: Sequence[AlarmEvent] = ()


def carry_out(
    payload: bytes, alarms: AlarmManager, unix_s: float, others: OtherActions
) -> CommandResult:
    """Carry out a command. One that cannot be carried out changes nothing."""
    alarms.start(unix_s)
    try:
        command = _parse(payload)
        if act := others.get(command.action):
            return CommandResult(id=command.id, ok=True, message=act(command))
        if command.action in ("list", "history"):
            return _look_up(command, alarms)
        return _change(command, alarms, unix_s)
    except InputError as error:
        return CommandResult(id=_id_of(payload), ok=False, message=str(error)[:1000])


def _parse(payload: bytes) -> Command:
    try:
        return Command.model_validate_json(payload)
    except ValidationError as error:
        problems = (
            ": ".join([*map(str, problem["loc"]), problem["msg"].removeprefix("Value error, ")])
            for problem in error.errors()
        )
        raise InputError("; ".join(problems)) from None


def _id_of(payload: bytes) -> str:
    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
        return str(json.loads(payload)["id"])[:_LONGEST_ID].encode(errors="replace").decode()
    return ""


def _matching_keys(command: Command, alarms: AlarmManager) -> list[tuple[str, str]]:
    channels = alarms.channels if command.channel == ALL else [command.channel]
    known = [(channel, name) for channel in channels for name in alarms.names(channel)]
    if not known:
        raise InputError(f"there is no channel {command.channel!r}")
    if keys := [key for key in known if command.name in (ALL, key[1])]:
        return keys
    names = ", ".join(sorted({name for _, name in known}))
    raise InputError(f"there is no alarm {command.name!r}; there are {names}")


def _matching(command: Command, alarms: AlarmManager) -> list[Alarm]:
    existing = alarms.table.alarms
    return [existing[key] for key in _matching_keys(command, alarms) if key in existing]


def _look_up(command: Command, alarms: AlarmManager) -> CommandResult:
    found = _matching(command, alarms)
    if command.action == "list":
        wanted = [alarm for alarm in found if alarm.state != "ok"]
        return _listing(command, wanted, "not ok", alarms)
    # Merged and not sorted, so that each alarm keeps its order if the feed's clock steps back.
    events = list(heapq.merge(*(alarm.history for alarm in found), key=lambda e: e.timestamp))
    message = _counted(len(events), "event", "kept")
    newest = events[-_MOST_IN_REPLY:]
    return CommandResult(id=command.id, ok=True, message=message, events=newest)


def _change(command: Command, alarms: AlarmManager, unix_s: float) -> CommandResult:
    table = alarms.table
    if command.duration is not None:
        chosen = [table.ensure(*key, unix_s) for key in _matching_keys(command, alarms)]
        for alarm in chosen:
            table.shelve(alarm, command.duration, unix_s, command.by)
        return _listing(command, chosen, "shelved", alarms)
    actions: dict[str, tuple[Callable[[Alarm], object], Callable[..., None], str, str]] = {
        "ack": (lambda a: a.latched, table.acknowledge, "acknowledged", "unacknowledged"),
        "unshelve": (lambda a: a.state == "shelved", table.unshelve, "unshelved", "shelved"),
        "accept": (
            alarms.can_accept,
            alarms.accept,
            "accepted",
            "active rate, gain or level",
        ),
    }
    applies, act, done, needed = actions[command.action]
    if not (chosen := [alarm for alarm in _matching(command, alarms) if applies(alarm)]):
        raise InputError(f"no {needed} alarm matches {command.channel!r} and {command.name!r}")
    for alarm in chosen:
        act(alarm, unix_s, command.by)
    return _listing(command, chosen, done, alarms)


def _listing(
    command: Command, chosen: list[Alarm], what: str, alarms: AlarmManager
) -> CommandResult:
    urgent = sorted(chosen, key=lambda a: (-a.latched, -a.level, not alarms.is_own(a)))
    return CommandResult(
        id=command.id,
        ok=True,
        message=_counted(len(chosen), "alarm", what),
        alarms=urgent[:_MOST_IN_REPLY],
    )


def _counted(count: int, thing: str, what: str) -> str:
    cut = f"; {_MOST_IN_REPLY} are shown" if count > _MOST_IN_REPLY else ""
    return f"{count} {thing}{'' if count == 1 else 's'} {what}{cut}"
