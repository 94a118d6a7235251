"""Commands, as they come on the command topic or by HTTP: their form, and what comes of them."""

import contextlib
import json
from collections.abc import Callable, Sequence
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from streamer.alarms.alarm import Alarm, AlarmEvent
from streamer.channel.marks import MarkedPeriod
from streamer.config.analysis import FeedTime, Label, Unit
from streamer.config.section import Positive
from streamer.errors import InputError

ALL = "*"
# These are bounds chosen by judgement.
LONGEST_SHELF_S = 30 * 86400.0  # So that no alarm is silenced and forgotten.
MOST_IN_REPLY = 500  # Alarms, events or marks, to bound the size of a reply.
_LONGEST_ID = 64  # Characters.

# A forgotten field must not act on alarms that the sender has never seen.
_WHICH = ("channel", "name")
_PERIOD = ("since", "until", "exclude", "channel")
FIELDS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "list": ((), _WHICH),
    "history": ((), _WHICH),
    "ack": (_WHICH, ()),
    "shelve": ((*_WHICH, "duration"), ()),
    "unshelve": (_WHICH, ()),
    "accept": (_WHICH, ()),
    "retire": (("channel",), ()),
    "reload": ((), ()),
    "mark": (("label",), _PERIOD),
    "end_mark": (("label",), ("until", "channel")),
    "edit_mark": (("mark_id",), ("label", *_PERIOD)),
    "unmark": (("mark_id",), ()),
    "marks": ((), ()),
    "calibrate": (("channel", "gain"), ("unit", "since")),
    "uncalibrate": (("channel",), ()),
}
"""By action: the fields that it needs, and those that it may have. All may have `id` and `by`."""


class Command(BaseModel):
    """A request about alarms, a channel, a marked period or the settings."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    action: Literal[
        "list",
        "history",
        "ack",
        "shelve",
        "unshelve",
        "accept",
        "retire",
        "reload",
        "mark",
        "end_mark",
        "edit_mark",
        "unmark",
        "marks",
        "calibrate",
        "uncalibrate",
    ]
    channel: str = ALL
    name: str = ALL
    duration: Annotated[float, Field(gt=0, le=LONGEST_SHELF_S)] | None = None
    id: Annotated[str, Field(max_length=_LONGEST_ID)] = ""
    by: Annotated[str, Field(max_length=64)] = ""
    label: Label | None = None
    since: FeedTime | None = None
    until: FeedTime | None = None
    exclude: bool | None = None
    mark_id: Annotated[str, Field(max_length=_LONGEST_ID)] | None = None
    gain: Annotated[Positive, Field(gt=1e-100, lt=1e100)] | None = None
    unit: Unit | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        needed, optional = FIELDS[self.action]
        given = {name for name in self.model_fields_set if getattr(self, name) is not None}
        if missing := [name for name in needed if name not in given]:
            hint = f'; "{ALL}" stands for all' if "name" in needed and missing[0] in _WHICH else ""
            raise ValueError(f"{self.action} needs a {' and a '.join(missing)}{hint}")
        if extra := given - {"action", "id", "by", *needed, *optional}:
            raise ValueError(f"{self.action} takes no {min(extra)}")
        return self


class CommandResult(NamedTuple):
    """What came of a command."""

    message: str
    alarms: Sequence[Alarm] = ()
    events: Sequence[AlarmEvent] = ()
    marks: Sequence[MarkedPeriod] = ()
    id: str = ""
    ok: bool = True


Action = Callable[[Command], CommandResult]
"""It raises `InputError` if it cannot be carried out, and has then changed nothing."""


def carry_out(payload: bytes, act: Action) -> CommandResult:
    """Read a command and act on it, or say why not."""
    try:
        command = _parse(payload)
        return act(command)._replace(id=command.id)
    except InputError as error:
        return CommandResult(str(error)[:1000], id=_id_of(payload), ok=False)


def counted(count: int, thing: str, what: str) -> str:
    """The message of a reply that lists things."""
    cut = f"; {MOST_IN_REPLY} are shown" if count > MOST_IN_REPLY else ""
    return f"{count} {thing}{'' if count == 1 else 's'} {what}{cut}"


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
