"""What the page needs of a channel that only the running analysis knows."""

from dataclasses import dataclass

from streamer.channel.results import FitStatus, Peak
from streamer.errors import InputError
from streamer.fit.arrays import Floats
from streamer.fit.settings import AnalysisSettings
from streamer.monitor.monitor import Monitor

_MOST_SAMPLES = 2**16


@dataclass(frozen=True)
class ChannelView:
    """A copy, made between two turns of the live loop, that any thread may read."""

    channel: str
    settings: AnalysisSettings
    gain: float
    status: FitStatus
    samples: Floats
    stop_timestamp: float
    """The time of the sample that follows the last one."""
    previews: tuple[Peak, ...]
    """The newest, whether or not they have settled since."""
    reference_hz: float | None
    reference_error_hz: float | None
    spectrum_top: float | None
    noise_spectrum: tuple[Floats, Floats] | None


def channel_view(monitor: Monitor, name: str, span_s: float, with_noise: bool) -> ChannelView:
    """Copy a channel's state, with the newest `span_s` of samples, or all that are in memory."""
    if (channel := monitor.channels.get(name)) is None:
        raise InputError(f"there is no channel {name!r}")
    processor, status = channel.processor, channel.overview and channel.overview.status
    count = min(round(span_s * processor.settings.rate_hz), _MOST_SAMPLES)
    return ChannelView(
        channel=name,
        settings=processor.settings,
        gain=processor.gain,
        status=processor.status(),
        samples=processor.newest_samples(count),
        stop_timestamp=processor.timeline.clock.timestamp(processor.timeline.position),
        previews=tuple(channel.previews),
        reference_hz=status.reference_rate if status else None,
        reference_error_hz=status.reference_rate_error if status else None,
        spectrum_top=channel.spectrum_top,
        noise_spectrum=processor.noise_spectrum() if with_noise else None,
    )
