"""The state of the whole monitor in one message, with a short row for each channel."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from streamer.config import Config
from streamer.monitor.channel import ChannelOverview
from streamer.monitor.status import Overview
from streamer.mqtt.messages import AlarmMessage, ValueMessage
from streamer.web.encoding import json_bytes
from streamer.web.health import health

_MOST_ALARMS, _MOST_MARKS = 200, 20
_FIELDS = ("channel", "state", "rate", "rate_error", "noise_rms", "live_fraction", "peaks")
_FURTHER_FIELDS = ("label", "decay")
_STABILISED_FIELDS = ("gain_error", "gain_uncertain", "heater_resolution", "heater_found")


class _EncodedRow(NamedTuple):
    channel: ChannelOverview
    alarms: Sequence[AlarmMessage]
    json: bytes


class OverviewEncoder:
    """Makes the body of `/api/overview`. Use it from one thread.

    A cell's status changes only every few seconds, so its row is kept as JSON until then.
    """

    def __init__(self) -> None:
        self._rows: dict[int, _EncodedRow] = {}
        """By the `id` of the channel's overview, which is frozen, and which the row keeps alive."""

    def encode(self, overview: Overview, config: Config, now_s: float) -> bytes:
        """The overview at the Unix time `now_s`, as JSON."""
        healthy, reason = health(overview, now_s)
        others = {
            "timestamp": now_s,
            "healthy": healthy,
            "reason": reason,
            "compiling": overview.compiling,
            "status": overview.service,
            "level": _level(overview.alarms),
            "alarm_counts": Counter(alarm.state for alarm in overview.alarms),
            "alarms": overview.alarms[:_MOST_ALARMS],
            "rate_span": config.spectra.span_s,
            "marks": overview.marks[-_MOST_MARKS:],
        }
        rows = b",".join(self._encode_rows(overview))
        return b'{"channels":[%b],%b' % (rows, json_bytes(others).removeprefix(b"{"))

    def _encode_rows(self, overview: Overview) -> list[bytes]:
        alarms: defaultdict[str, list[AlarmMessage]] = defaultdict(list)
        for alarm in overview.alarms:
            alarms[alarm.channel].append(alarm)
        earlier, self._rows = self._rows, {}
        for channel in overview.channels:
            own, row = alarms.get(channel.status.channel, ()), earlier.get(id(channel))
            if row is None or row.alarms != own:
                row = _EncodedRow(channel, own, _with_alarms(_cell_row(channel), own))
            self._rows[id(channel)] = row
        slow = [_with_alarms(_slow_row(one), alarms[one.channel]) for one in overview.slow]
        return [row.json for row in self._rows.values()] + slow


def _level(alarms: Sequence[AlarmMessage]) -> int:
    return max((alarm.level for alarm in alarms), default=0)


def _with_alarms(row: dict[str, Any], alarms: Sequence[AlarmMessage]) -> bytes:
    states = {alarm.name: alarm.state for alarm in alarms}
    return json_bytes(row | {"level": _level(alarms), "alarms": states})


def _cell_row(channel: ChannelOverview) -> dict[str, Any]:
    status = channel.status
    stabilised = _STABILISED_FIELDS if status.gain_error is not None else ()
    row = {name: getattr(status, name) for name in (*_FIELDS, *_FURTHER_FIELDS, *stabilised)}
    source = "command" if channel.is_calibrated_here else "config"
    return row | {"kind": "pulses", "gain": status.gain, "unit": channel.unit, "gain_from": source}


def _slow_row(slow: ValueMessage) -> dict[str, Any]:
    """It has the fields of a cell too, so that a program can read all rows alike."""
    return dict.fromkeys(_FIELDS) | {"peaks": 0, "gain": None, "kind": "slow"} | slow.model_dump()
