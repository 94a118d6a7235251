"""The whole monitor in one message that stays small with a thousand channels."""

from collections import Counter, defaultdict
from typing import Any

from streamer.config import Config
from streamer.monitor.channel import ChannelOverview
from streamer.monitor.status import Overview
from streamer.mqtt.messages import AlarmMessage, ValueMessage
from streamer.web import metrics

MOST_ALARMS, MOST_MARKS = 200, 20
_FIELDS = ("channel", "state", "rate", "rate_error", "noise_rms", "live_fraction", "peaks")
_FURTHER_FIELDS = ("label", "decay")
_STABILISED_FIELDS = ("gain_error", "gain_uncertain", "heater_resolution", "heater_found")


def summary(overview: Overview, config: Config, now_s: float) -> dict[str, Any]:
    """The body of `/api/overview`."""
    healthy, reason = metrics.health(overview, now_s)
    alarms: defaultdict[str, list[AlarmMessage]] = defaultdict(list)
    for alarm in overview.alarms:
        alarms[alarm.channel].append(alarm)
    channels = [*map(_cell_row, overview.channels), *map(_slow_row, overview.slow)]
    for row in channels:
        own = alarms.get(row["channel"], [])
        row["level"] = max((alarm.level for alarm in own), default=0)
        row["alarms"] = {alarm.name: alarm.state for alarm in own}
    return {
        "timestamp": now_s,
        "healthy": healthy,
        "reason": reason,
        "compiling": overview.compiling,
        "status": overview.service,
        "channels": channels,
        "level": max((alarm.level for alarm in overview.alarms), default=0),
        "alarm_counts": Counter(alarm.state for alarm in overview.alarms),
        "alarms": overview.alarms[:MOST_ALARMS],
        "rate_span": config.spectra.span_s,
        "marks": overview.marks[-MOST_MARKS:],
    }


def _cell_row(channel: ChannelOverview) -> dict[str, Any]:
    status = channel.status
    stabilised = _STABILISED_FIELDS if status.gain_error is not None else ()
    row = {name: getattr(status, name) for name in (*_FIELDS, *_FURTHER_FIELDS, *stabilised)}
    source = "command" if channel.is_calibrated_here else "config"
    return row | {"kind": "pulses", "gain": status.gain, "unit": channel.unit, "gain_from": source}


def _slow_row(slow: ValueMessage) -> dict[str, Any]:
    """It has the fields of a cell too, so that a program can read all rows alike."""
    return dict.fromkeys(_FIELDS) | {"peaks": 0, "gain": None, "kind": "slow"} | slow.model_dump()
