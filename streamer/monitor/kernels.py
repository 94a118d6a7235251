"""Everything compiled that the monitor needs."""

from streamer.alarms.rate_change import RateWatch
from streamer.channel.warm_up import warm_up


def load_kernels() -> None:
    """Compile or load it all now, so that no live sample has to wait for it."""
    warm_up()
    RateWatch(false_alarm_s=1e6).update(60.0, [30.0])
