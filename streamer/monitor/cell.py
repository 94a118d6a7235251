"""All that the monitor knows about one channel."""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from streamer.channel.peak_records import History
from streamer.channel.processor import Channel
from streamer.channel.rate_meter import RateMeter
from streamer.channel.results import Peak, ResultChunk
from streamer.channel.totals import DeadTally
from streamer.fit.arrays import Floats
from streamer.mqtt.messages import ChannelState, RateSource

# The clock takes up a smaller error as drift, which is cheaper than learning the channel anew.
_RATE_TOLERANCE = 0.01
_PREVIEWS_KEPT = 32


@dataclass(frozen=True)
class Counts:
    """What the feed did to a channel's samples."""

    samples: int = 0
    missing: int = 0
    duplicates: int = 0
    restarts: int = 0


class _Held(NamedTuple):
    samples: Floats
    first_index: int | None
    time_s: float | None
    arrival_s: float


class Witness:
    """Is told all that it takes to store a cell and to repeat its analysis. This one forgets."""

    def settled(self, cell: "Cell", chunks: list[ResultChunk]) -> list[ResultChunk]:
        """Return those of the chunks that are news."""
        return chunks

    def interrupted(self, cell: "Cell", kind: Literal["flush", "measure", "fail"]) -> None:
        """Something other than samples is about to change the analysis."""

    def lost(self, cell: "Cell", duration_s: float) -> None:
        """There will be no stretch for this time."""


@dataclass
class Cell:
    """A channel, and what outlasts a failure of its analysis or a change of its sample rate."""

    channel: Channel
    history: History
    heard_s: float
    """When its last message arrived, on the monotonic clock."""
    rate_source: RateSource = "given"
    """While it is `measuring`, samples are held back."""
    condition: ChannelState | None = None
    """Set while it is stale, failed or stopped."""
    settled_until: float | None = None
    peaks: int = 0
    spectrum_top: float | None = None
    dead: DeadTally = field(default_factory=DeadTally)
    witness: Witness = field(default_factory=Witness)
    settled_s: float = 0.0
    """In the sample time of the present `channel`."""
    unchecked: list[ResultChunk] = field(default_factory=list)
    """Settled, and not yet seen by the alarms and the search for coincidences."""
    previews: deque[Peak] = field(default_factory=lambda: deque(maxlen=_PREVIEWS_KEPT))
    earlier: Counts = field(default_factory=Counts)
    _meter: RateMeter | None = None
    _held: list[_Held] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.rate_source == "measuring":
            self._meter = RateMeter()

    @property
    def steady(self) -> bool:
        """Whether `channel` holds the whole state of the analysis."""
        return self._meter is None and not self._held

    @property
    def has_work(self) -> bool:
        """Whether a fit waits."""
        return self.channel.engine.has_work

    @property
    def name(self) -> str:
        """As the feed spells it."""
        return self.channel.name

    @property
    def counts(self) -> Counts:
        """Since the channel was found. Samples that are held back count as they came."""
        before, channel = self.earlier, self.channel
        return Counts(
            before.samples + channel.samples + sum(len(held.samples) for held in self._held),
            before.missing + channel.missing,
            before.duplicates + channel.duplicates,
            before.restarts + channel.restarts,
        )

    def measure_rate(self) -> None:
        """Take the sample rate from the coming times, unless the user gave one."""
        if self.rate_source != "given" and self._meter is None:
            self.witness.interrupted(self, "measure")
            self._meter = RateMeter()

    def receive(
        self, samples: Floats, index: int | None, time_s: float | None, arrival_s: float
    ) -> list[Peak]:
        """Take a block, and return the peaks that settle. Fits wait for `work` while they can."""
        if (meter := self._meter) is None:
            chunks = self.channel.receive(samples, index, time_s, arrival_s, defer=True)
            return self._record(chunks) if chunks else []
        meter.add(len(samples), index, time_s)
        # A copy, since a view would keep the whole message alive.
        self._held.append(_Held(samples.copy(), index, time_s, arrival_s))
        if meter.done:
            self._meter = None
            return self._adopt(meter.rate_hz) + self._release()
        return [] if self.rate_source == "measuring" else self._release()

    def work(self) -> list[Peak]:
        """Do the next fit that waits, and return the peaks that settle."""
        return self._record(self.channel.work())

    def flush(self) -> list[Peak]:
        """Settle all that has come. A rate that is not yet certain is still measured afterwards."""
        self.witness.interrupted(self, "flush")
        peaks = []
        if self._meter is not None and self.rate_source == "measuring":
            peaks = self._adopt(self._meter.rate_hz) + self._release()
        return peaks + self._record(self.channel.flush())

    def start_over(self) -> None:
        """Replace an analysis that raised. What it had not settled becomes dead time."""
        broken = self.channel
        received = broken.timeline.position + sum(len(held.samples) for held in self._held)
        lost_s = received / broken.settings.rate_hz - self.settled_s
        self.witness.interrupted(self, "fail")
        self.witness.lost(self, lost_s)
        self.history.add_unanalysed(lost_s)
        self.dead.add_seconds("other", lost_s)
        self._replace_channel(broken.settings.rate_hz, self.counts)
        self._held.clear()
        self.condition = "failed"

    def _adopt(self, rate_hz: float | None) -> list[Peak]:
        fresh = self.rate_source == "measuring"
        if rate_hz is None:
            self.rate_source = "default" if fresh else self.rate_source
            return []
        self.rate_source = "measured"
        if fresh:
            self._replace_channel(rate_hz, self.earlier)
        elif abs(rate_hz / self.channel.settings.rate_hz - 1) > _RATE_TOLERANCE:
            peaks = self._record(self.channel.flush())
            held, self._held = self._held, []
            self._replace_channel(rate_hz, self.counts)
            self._held = held
            return peaks
        return []

    def _release(self) -> list[Peak]:
        chunks = []
        self._held.reverse()
        while self._held:
            chunks += self.channel.receive(*self._held.pop(), defer=True)
        return self._record(chunks)

    def _replace_channel(self, rate_hz: float, counts: Counts) -> None:
        self.channel = Channel(self.name, replace(self.channel.settings, rate_hz=rate_hz))
        self.earlier, self.settled_s = counts, 0.0

    def _record(self, chunks: list[ResultChunk]) -> list[Peak]:
        peaks: list[Peak] = []
        if chunks:
            self.settled_s = chunks[-1].stop_s
        for stretch in self.witness.settled(self, chunks):
            self.history.add(stretch)
            self.unchecked.append(stretch)
            for span in stretch.dead:
                self.dead.add(span)
            peaks += stretch.peaks
            self.settled_until = stretch.stop_timestamp
            if self.condition == "failed":
                self.condition = None
        self.peaks += len(peaks)
        return peaks
