"""A monitor on what a store holds, and the channels that it has to recover first."""

from streamer.config import Config
from streamer.monitor.monitor import Monitor
from streamer.store.messages import last_arrival_s
from streamer.store.reader import Reader

# A channel that fell silent this long before the others is recovered only if it is heard again.
_ABSENT_AFTER_S = 7 * 86400.0


def open_monitor(config: Config, store: Reader) -> tuple[Monitor, list[str]]:
    """The channels are those that it takes, less the retired and the long silent ones."""
    # A channel that only now becomes a fitted one starts now, and not with its first stored sample.
    plain = set(store.fitted_channels) - config.wires.keys()
    stored = [
        name
        for name in config.fitted(store.channels)
        if name in plain or (name in store.channels and store.frontier(name)[0].message)
    ]
    monitor = Monitor(config, store.state(), stored)
    names = [
        name for name in stored if config.feed.takes(name) and name not in monitor.retired.names
    ]
    arrivals_s = {name: last_arrival_s(store, config.sources(name)[0]) or 0.0 for name in names}
    absent_s = max(arrivals_s.values(), default=0.0) - _ABSENT_AFTER_S
    recent = [name for name, arrival_s in arrivals_s.items() if arrival_s >= absent_s]
    return monitor, recent[: config.feed.max_channels]
