"""The metrics for Prometheus. They are made from an `Overview`, so any thread may do it."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamer.monitor.status import Overview
from streamer.mqtt.messages import ChannelState, ChannelStatus
from streamer.web.health import health

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_DEAD_TIMES = [field for field in ChannelStatus.model_fields if field.endswith("_time")]

# A status field, its metric's name and its help. A name that ends in _total is a counter.
_OF_SERVICE = (
    ("feed_connected", "feed_connected", "1 while ZeroMQ has a connection to the DAQ."),
    ("broker_connected", "broker_connected", "Is 1 while delivery to the broker is proven."),
    ("messages", "feed_messages_total", "Messages received."),
    ("malformed_messages", "feed_malformed_messages_total", "Messages skipped, whole or in part."),
    ("dropped_messages", "feed_dropped_messages_total", "Messages lost to a full backlog."),
    ("waiting_messages", "feed_waiting_messages", "Messages received and not yet analysed."),
    ("dropped_peaks", "mqtt_dropped_messages_total", "Peaks and alarms lost to a full outbox."),
    ("analysis_errors", "analysis_errors_total", "Errors in the analysis of a channel."),
    ("timestamp", "heartbeat_timestamp_seconds", "Unix time of the analysis thread's last turn."),
)
_OF_CHANNEL = (
    ("peaks", "peaks_total", "Settled peaks."),
    ("samples", "samples_total", "Usable samples received."),
    ("missing_samples", "missing_samples_total", "Samples that never came or had no value."),
    ("rate", "rate_hertz", "Peaks per live second over the span of the main spectrum."),
    ("reference_rate", "reference_rate_hertz", "The rate that the rate alarms compare with."),
    ("live_fraction", "live_ratio", "Live time over elapsed time, in the span of the rate."),
    ("baseline", "baseline", "The baseline, in the feed's units."),
    ("noise_rms", "noise_rms", "The noise, in the feed's units."),
    ("chi2", "reduced_chi2", "Reduced chi-square of the last fit."),
    ("settled_until", "settled_timestamp_seconds", "Feed time up to which peaks are published."),
)


def render(overview: Overview) -> bytes:
    """The body of `/metrics`. A value that is not known has no series."""
    return generate_latest(_Snapshot(overview))


@dataclass
class _Snapshot(Collector):
    overview: Overview

    def collect(self) -> Iterator[Metric]:
        yield from _service_metrics(self.overview)
        yield from _channel_metrics([channel.status for channel in self.overview.channels])
        slow = _family("slow_value", "A slow channel's latest reading.", "channel", "unit")
        for one in self.overview.slow:
            if one.state == "running":
                slow.add_metric([one.channel, one.unit], one.value)
        yield slow


def _service_metrics(overview: Overview) -> Iterator[Metric]:
    service = overview.service
    build = _family("build_info", "Always 1, labelled with the version.", "version")
    build.add_metric([service.version], 1)
    yield build
    flowing = _family("data_flowing", "1 while any channel receives samples.")
    flowing.add_metric([], health(overview, service.timestamp)[0])
    yield flowing
    for field, name, text in _OF_SERVICE:
        family = _family(name, text)
        if (value := getattr(service, field)) is not None:
            family.add_metric([], value)
        yield family
    channels = _family("channels", "Channels in each state.", "state")
    states = Counter(channel.status.state for channel in overview.channels)
    for state in get_args(ChannelState):
        channels.add_metric([state], states[state])
    yield channels
    text = "1 warning, 2 alarm, 0 shelved. An alarm that is ok has no series."
    alarms = _family("alarm_level", text, "channel", "name", "state")
    for alarm in overview.alarms:
        alarms.add_metric([alarm.channel, alarm.name, alarm.state], alarm.level)
    yield alarms


def _channel_metrics(statuses: list[ChannelStatus]) -> Iterator[Metric]:
    for field, name, text in _OF_CHANNEL:
        family = _family(f"channel_{name}", text, "channel")
        for status in statuses:
            if (value := getattr(status, field)) is not None and math.isfinite(value):
                family.add_metric([status.channel], value)
        yield family
    # One series for all causes: a label for the cause would nearly double the size of a scrape.
    dead = _family("channel_dead_seconds_total", "Sample time that was not analysed.", "channel")
    for status in statuses:
        dead.add_metric([status.channel], sum(getattr(status, field) for field in _DEAD_TIMES))
    yield dead


def _family(name: str, text: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"streamer_{name}", text, labels=labels)
