"""Says when the heater or the line that holds a channel's gain is lost."""

import math

from streamer.alarms.alarm import ALARM, OK, WARNING, Finding
from streamer.channel.results import GainStatus
from streamer.config.alarms import ChannelAlarms

REFERENCE_ALARMS = {"heater_lost", "line_lost"}
# By judgement. Pile-up hides a pulse now and then, which early on would be a large share.
_FEWEST_MISSED = 3


def judge_reference(status: GainStatus, limits: ChannelAlarms) -> Finding:
    """One reading of `heater_lost` or `line_lost`."""
    name = f"{status.reference}_lost"
    count, found = len(status.recent), sum(status.recent)
    share = f"{found} of the last {count} heater pulses were found"
    if status.is_overdue:
        if status.reference == "line":
            cause = "Too few peaks lie near the line"
        elif status.unfired_s == math.inf:
            cause = "The marker has announced no heater pulse"
        elif status.has_stopped:
            cause = f"The marker has announced no heater pulse for {status.unfired_s / 60:.0f} min"
        else:
            cause = share
        message = f"{cause}. The gain has not been measured for {status.unmeasured_s / 60:.0f} min"
        return Finding(name, ALARM, message)
    if count - found >= _FEWEST_MISSED and found < limits.heater_found * count:
        return Finding(name, WARNING, share)
    return Finding(name, OK, f"The {status.reference} holds the gain")
