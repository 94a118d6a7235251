"""The `out_of_range` alarm of a slow channel."""

import math
from dataclasses import dataclass, field

from streamer.alarms.alarm import ALARM, OK, Finding
from streamer.alarms.hysteresis import Hysteresis
from streamer.config.alarms import ChannelAlarms

# To clear, the value must be inside by this share of the range. Chosen by judgement.
_MARGIN_SHARE = 0.02


@dataclass
class LimitWatch:
    """Holds readings against the limits. Its times are on the feed's clock."""

    hysteresis: Hysteresis = field(default_factory=Hysteresis)
    last_timestamp: float | None = None

    def update(
        self, timestamp: float, value: float, unit: str, config: ChannelAlarms
    ) -> Finding | None:
        """Take a reading in the channel's unit. Returns a finding if there is news."""
        before, self.last_timestamp = self.last_timestamp, timestamp
        # One reading after a long pause must not fill the delay by itself.
        elapsed_s = 0.0 if before is None else min(abs(timestamp - before), config.delay_s / 2)
        low, high = config.limits or (-math.inf, math.inf)
        size = high - low if math.isfinite(high - low) else min(abs(low), abs(high))
        margin = _MARGIN_SHARE * size if self.hysteresis.level and size < math.inf else 0.0
        said = f"The value is {value:.5g} {unit}"
        if low + margin <= value <= high - margin:
            reading = Finding("out_of_range", OK, f"{said}, within its limits")
        else:
            limit, side = (low, "lower") if value < low + margin else (high, "upper")
            # It counts as twice as bad once it is a whole range outside.
            severity = 1 + max(low - value, value - high, 0.0) / (size or 1.0)
            message = f"{said}, and its {side} limit is {limit:g} {unit}"
            reading = Finding("out_of_range", ALARM, message, severity=severity)
        return self.hysteresis.report(reading, elapsed_s, config.delay_s)
