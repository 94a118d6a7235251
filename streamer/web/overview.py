"""The whole monitor in one message that stays small with a thousand channels."""

from collections import Counter, defaultdict
from typing import Any

from streamer.config import Config
from streamer.monitor.status import Overview
from streamer.mqtt.messages import AlarmMessage
from streamer.web import metrics

MOST_ALARMS = 200
_FIELDS = ("channel", "state", "rate", "rate_error", "noise_rms", "live_fraction", "peaks")
_STABILISED_FIELDS = ("gain_error", "gain_uncertain", "heater_resolution", "heater_found")


def summary(overview: Overview, config: Config, now_s: float) -> dict[str, Any]:
    """The body of `/api/overview`."""
    healthy, reason = metrics.health(overview, now_s)
    alarms: defaultdict[str, list[AlarmMessage]] = defaultdict(list)
    for alarm in overview.alarms:
        alarms[alarm.channel].append(alarm)
    channels = []
    for channel in overview.channels:
        own = alarms.get(channel.status.channel, [])
        row = {name: getattr(channel.status, name) for name in _FIELDS}
        analysis = config.analysis_for(channel.status.channel)
        row["gain"], row["unit"] = channel.status.gain or analysis.gain, analysis.unit
        if channel.status.gain_error is not None:
            row |= {name: getattr(channel.status, name) for name in _STABILISED_FIELDS}
        row["level"] = max((alarm.level for alarm in own), default=0)
        row["alarms"] = {alarm.name: alarm.state for alarm in own}
        channels.append(row)
    return {
        "timestamp": now_s,
        "healthy": healthy,
        "reason": reason,
        "status": overview.service,
        "channels": channels,
        "level": max((alarm.level for alarm in overview.alarms), default=0),
        "alarm_counts": Counter(alarm.state for alarm in overview.alarms),
        "alarms": overview.alarms[:MOST_ALARMS],
    }
