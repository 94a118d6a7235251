"""Tells the log what each channel has found out for itself."""

import logging
from dataclasses import dataclass, field

from streamer.monitor.channel import MonitoredChannel
from streamer.mqtt.messages import ChannelStatus
from streamer.throttled_log import ThrottledLog

log = logging.getLogger(__name__)

_CHANNELS_ANNOUNCED = 10
"""Good news is logged for this many channels, and warnings for all."""


@dataclass
class ChannelLog:
    """Logs each change of a channel's sample rate, polarity or source of shape once."""

    _told: dict[str, tuple[object, object]] = field(default_factory=dict)
    _announced: set[str] = field(default_factory=set)
    _log: ThrottledLog = field(default_factory=ThrottledLog)

    def found(self, channel: MonitoredChannel) -> None:
        """Take note of a new channel."""
        if channel.number < _CHANNELS_ANNOUNCED:
            log.info("Found channel %s", channel.name)

    def follow_clock(self, name: str, problem: str | None) -> None:
        """Take what is wrong with the channel's clock, if anything is."""
        if problem:
            self._log.warning("Channel %s: %s", name, problem)

    def take_as_told(self, earlier: MonitoredChannel) -> None:
        """What the channel knew before a reload is no news after it."""
        if earlier.overview:
            self._told[earlier.name] = _findings(earlier.overview.status)

    def follow(self, status: ChannelStatus) -> None:
        """Take a channel's latest status."""
        if len(self._announced) < _CHANNELS_ANNOUNCED:
            self._announced.add(status.channel)
        told_rate, told_shape = self._told.get(status.channel, (None, None))
        self._told[status.channel] = rate, shape = _findings(status)
        announced = status.channel in self._announced
        if rate != told_rate and announced:
            _tell_rate(status)
        if shape != told_shape and (announced or status.shape_source == "default"):
            self._tell_shape(status, log if announced else self._log)

    def _tell_shape(self, status: ChannelStatus, warnings: logging.Logger | ThrottledLog) -> None:
        name, constants_s = status.channel, (status.rise, status.decay)
        if status.shape_source == "learning":
            log.info("Channel %s is learning its pulses; its samples are kept meanwhile", name)
        elif status.shape_source == "learned":
            template = "Channel %s has learned its pulses: %s, rise %.3g s, decay %.3g s"
            log.info(template, name, status.polarity, *constants_s)
        elif status.shape_source == "default":
            warnings.warning(
                "Channel %s has no usable pulse yet and falls back to the default shape "
                "(rise %.3g s, decay %.3g s) until one comes",
                name,
                *constants_s,
            )


def _findings(status: ChannelStatus) -> tuple[object, object]:
    """What is known of the sample rate, and what of the pulses."""
    return (status.sample_rate_source, status.sample_rate), (status.shape_source, status.polarity)


def _tell_rate(status: ChannelStatus) -> None:
    if status.sample_rate_source == "measured":
        log.info("Channel %s runs at %g Hz, by its times", status.channel, status.sample_rate)
    elif status.sample_rate_source == "default":
        template = "Channel %s has no usable times, so %g Hz is assumed; --rate sets another"
        log.info(template, status.channel, status.sample_rate)
