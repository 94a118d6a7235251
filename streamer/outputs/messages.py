"""The MQTT payloads. Fields may be added, but none is ever renamed or changed in type."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from streamer.watch.alarm import AlarmEvent, AlarmState

ChannelState = Literal["learning", "running", "stale", "failed", "stopped"]
RateSource = Literal["given", "measuring", "measured", "default"]
DeadCount = Annotated[int, Field(description="Spans of dead time since the channel was found")]
DeadSeconds = Annotated[float, Field(description="Dead seconds since the channel was found")]
Timestamp = Annotated[float, Field(description="Unix seconds")]


class Message(BaseModel):
    """A flat JSON object in which NaN and infinity are written as null."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", ser_json_inf_nan="null", use_attribute_docstrings=True
    )


class PeakMessage(Message):
    """A settled peak, or the preview of one."""

    id: str
    """The same in a redelivery."""
    channel: str
    timestamp: Timestamp
    sample: float
    """The onset as a fractional feed index."""
    energy: float
    """Pulse height times gain, positive for either polarity."""
    energy_error: float | None
    unit: str
    snr: float | None
    """Height over the largest residual near the maximum."""
    significance: float | None
    """In standard deviations."""
    pileup: bool
    flags: str
    """Empty if the peak is clean."""


class SpectrumMessage(Message):
    """The energies of the peaks that settled in the last `span` seconds of sample time."""

    channel: str
    timestamp: Timestamp
    edges: list[float]
    """One more than `counts`. A bin holds its lower edge and not its upper one."""
    counts: list[int]
    underflow: int
    overflow: int
    live_time: float
    """Seconds of the span in which a pulse would have been counted."""
    span: float
    unit: str


class NoiseMessage(Message):
    """The amplitude spectral density of the fit's residuals."""

    channel: str
    timestamp: Timestamp
    frequencies: list[float]
    """In hertz."""
    density: list[float | None]
    """In the feed's own units per root hertz."""


class ChannelStatus(Message):
    """How one channel is doing. What is not known yet is null."""

    channel: str
    timestamp: Timestamp
    state: ChannelState
    rate: float | None
    """Peaks per live second."""
    rate_error: float | None
    reference_rate: float | None = None
    """What the rate alarms compare with."""
    reference_rate_error: float | None = None
    baseline: float | None
    """In the feed's own units, like `noise_rms`."""
    noise_rms: float | None
    chi2: float | None
    """Reduced chi-square of the last fit."""
    live_fraction: float | None
    settled_until: float | None
    """Unix time up to which all peaks have been published."""
    samples: int
    missing_samples: int
    duplicate_samples: int
    restarts: int
    """Times that the DAQ began to count anew."""
    peaks: int
    sample_rate: float | None
    """In hertz."""
    sample_rate_source: RateSource
    shape_source: Literal["given", "learning", "learned", "default"]
    rise: float | None
    """The time constant in use, in seconds, like `decay`."""
    decay: float | None
    polarity: Literal["positive", "negative"] | None
    missing_count: DeadCount
    missing_time: DeadSeconds
    stuck_count: DeadCount
    stuck_time: DeadSeconds
    clipped_count: DeadCount
    clipped_time: DeadSeconds
    spike_count: DeadCount
    spike_time: DeadSeconds
    jump_count: DeadCount
    jump_time: DeadSeconds
    step_count: DeadCount
    step_time: DeadSeconds
    inverted_count: DeadCount
    inverted_time: DeadSeconds
    unfit_count: DeadCount
    unfit_time: DeadSeconds
    other_count: DeadCount
    other_time: DeadSeconds


class AlarmMessage(Message):
    """One alarm as it stands."""

    id: str
    """The same in a redelivery."""
    name: str
    channel: str
    timestamp: Timestamp
    active: bool
    """Whether the condition holds now."""
    level: int
    """0 ok, 1 warning, 2 alarm. The highest is kept until acknowledged. 0 while shelved."""
    acknowledged: bool
    state: AlarmState
    message: str
    guidance: str
    raised_at: float | None
    shelved_until: float | None
    rate_before: float | None = None
    rate_before_error: float | None = None
    rate_after: float | None = None
    rate_after_error: float | None = None
    change_time: float | None = None


class CoincidenceMessage(Message):
    """Peaks of several cells at one time. The lists have one entry for each peak."""

    id: str
    group: str
    timestamp: Timestamp
    multiplicity: int
    """The number of different cells."""
    channels: list[str]
    peak_ids: list[str]
    timestamps: list[float]
    energies: list[float]
    units: list[str]


class Reply(Message):
    """The answer to a command."""

    id: str
    """That of the command."""
    timestamp: Timestamp
    ok: bool
    message: str
    alarms: list[AlarmMessage] = []
    events: list[AlarmEvent] = []


class ServiceStatus(Message):
    """How the monitor is doing. Counters run from its start, and are null in the last will."""

    timestamp: Timestamp
    online: bool
    version: str
    feed_connected: bool = False
    channels: int | None = None
    peaks: int | None = None
    messages: int | None = None
    malformed_messages: int | None = None
    """Skipped, whole or in part, for their form or for a limit on size or channels."""
    waiting_messages: int | None = None
    """Received and not yet analysed."""
    dropped_messages: int | None = None
    """Lost to a full backlog."""
    dropped_peaks: int | None = None
    """Lost to a full outbox."""
    analysis_errors: int | None = None
