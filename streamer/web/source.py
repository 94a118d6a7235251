"""What the server needs of the monitor."""

from dataclasses import dataclass
from typing import Protocol

from streamer.channel.results import FitStatus, Peak
from streamer.fit.arrays import Floats
from streamer.fit.settings import AnalysisSettings
from streamer.mqtt.messages import Reply
from streamer.service.terminal import Overview


class BusyError(Exception):
    """A limit that protects the analysis was reached. Asking again later may work."""


@dataclass(frozen=True)
class ChannelView:
    """A copy of what only the running analysis knows of a channel."""

    channel: str
    settings: AnalysisSettings
    status: FitStatus
    samples: Floats
    stop_timestamp: float
    """Of the sample that follows the last one."""
    previews: tuple[Peak, ...]
    """The newest, whether or not they have settled since."""
    reference_hz: float | None
    reference_error_hz: float | None
    spectrum_top: float | None


class Source(Protocol):
    """The monitor as the event loop sees it. An unknown channel raises `InputError`."""

    def overview(self) -> Overview:
        """The latest snapshot."""

    async def glance(self, channel: str, span_s: float = 0.0) -> ChannelView:
        """With the newest `span_s` of samples, or all that are in memory."""

    async def noise_spectrum(self, channel: str) -> tuple[Floats, Floats] | None:
        """Frequencies and density, once there are enough residuals."""

    async def command(self, payload: bytes) -> Reply:
        """Carry out a command as if it had come on the command topic."""
