"""The MQTT payloads. Fields may be added, but none is ever renamed or changed in type."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from streamer.alarms.alarm import AlarmEvent, AlarmState
from streamer.channel.marks import MarkedPeriod
from streamer.channel.results import Peak, RateSource, ShapeSource


def _in(unit: str) -> Any:
    return Field(json_schema_extra={"x-unit": unit})


ChannelState = Literal["learning", "running", "stale", "failed", "stopped"]
Timestamp = Annotated[float, _in("Unix s")]
MaybeTimestamp = Annotated[float | None, _in("Unix s")]
Seconds = Annotated[float, _in("s")]
MaybeSeconds = Annotated[float | None, _in("s")]
MaybeHertz = Annotated[float | None, _in("Hz")]
MaybeSignal = Annotated[float | None, _in("the feed's unit")]
ChannelName = Annotated[str, Field(description="The channel's name, as the feed spells it.")]
EnergyUnit = Annotated[str, Field(description="The unit of energy, as set by `--unit`.")]
_ENERGY = _in("the message's unit of energy")
_PEAK_JSON = TypeAdapter(Peak)


class Message(BaseModel):
    """A flat JSON object in which NaN and infinity are written as null."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        ser_json_inf_nan="null",
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


def peak_payload(peak: Peak) -> str:
    """A peak or a preview as JSON, in which NaN and infinity are written as null."""
    return _PEAK_JSON.dump_json(peak).decode()


class SpectrumMessage(Message):
    """The energies of the peaks that settled in the last `span` seconds of sample time."""

    channel: ChannelName
    timestamp: Timestamp
    """The end of the span, on the feed's clock."""
    edges: Annotated[list[float], _ENERGY]
    """One more than `counts`. A bin holds its lower edge and not its upper one."""
    counts: list[int]
    """Peaks in each bin."""
    underflow: int
    """Peaks below the first edge."""
    overflow: int
    """Peaks at or above the last edge."""
    live_time: Seconds
    """Seconds of the span in which a pulse would have been counted."""
    span: Seconds
    """The nominal length of the span."""
    unit: EnergyUnit


class NoiseMessage(Message):
    """The amplitude spectral density of the fit's residuals."""

    channel: ChannelName
    timestamp: Timestamp
    """The end of the settled data, on the feed's clock."""
    frequencies: Annotated[list[float], _in("Hz")]
    """In rising order."""
    density: Annotated[list[float | None], _in("the feed's unit / sqrt(Hz)")]
    """One for each frequency."""


class ChannelStatus(Message):
    """How one channel is doing. What is not known yet is null."""

    channel: ChannelName
    timestamp: Timestamp
    """When the status was made, on the monitor's clock."""
    state: ChannelState
    """What the channel's analysis is doing."""
    label: str = ""
    """What people call it, if the settings say."""
    rate: MaybeHertz
    """Peaks per live second, over the span of the main spectrum."""
    rate_error: MaybeHertz
    """The Poisson error of `rate`."""
    reference_rate: MaybeHertz = None
    """What the rate alarms compare with."""
    reference_rate_error: MaybeHertz = None
    """The standard error of `reference_rate`."""
    baseline: MaybeSignal
    """The level between pulses, before the gain."""
    noise_rms: MaybeSignal
    """The noise, before the gain."""
    chi2: float | None
    """Reduced chi-square of the last fit."""
    live_fraction: float | None
    """Live time over elapsed time, in the span of `rate`."""
    settled_until: MaybeTimestamp
    """The time on the feed's clock up to which all peaks have been published."""
    samples: int
    """Usable samples since the channel was found."""
    missing_samples: int
    """Samples that never came or had no value."""
    duplicate_samples: int
    """Samples that came again and were skipped."""
    restarts: int
    """Times that the DAQ began to count anew."""
    peaks: int
    """Peaks settled since the channel was found."""
    sample_rate: MaybeHertz
    """Samples per second."""
    sample_rate_source: RateSource
    """Where `sample_rate` comes from."""
    shape_source: ShapeSource
    """Where the pulse shape comes from."""
    rise: MaybeSeconds
    """The rise time constant in use."""
    decay: MaybeSeconds
    """The decay time constant in use."""
    polarity: Literal["positive", "negative"] | None
    """The sign of the pulses."""
    missing_inputs: list[str] = []
    """Of a wire or a heater: the channels of the feed that do not come, while others do."""
    base_width: MaybeHertz = None
    """A wire's resonance width between pulses, which is the cell's thermometer."""
    detuning: MaybeHertz = None
    """A wire's drive frequency less its resonance frequency."""
    gain: float | None = None
    """Energy per unit of signal, as configured or as a heater or a line has set it."""
    gain_error: float | None = None
    """The standard error of a stabilised `gain`."""
    gain_uncertain: bool = False
    """Whether peaks now get the flag of that name."""
    heater_resolution: Annotated[float | None, _in("the peaks' unit of energy")] = None
    """The standard deviation of the energies of the last 100 heater pulses."""
    heater_found: float | None = None
    """The share of the last 20 firings in live time whose pulse was found."""
    missing_count: int
    """Dead spans so far for gaps and samples without a value."""
    missing_time: Seconds
    """Their total length."""
    stuck_count: int
    """Dead spans so far for a reading that does not change."""
    stuck_time: Seconds
    """Their total length."""
    clipped_count: int
    """Dead spans so far for a signal at the readout's limit."""
    clipped_time: Seconds
    """Their total length."""
    spike_count: int
    """Dead spans so far for one-sample spikes."""
    spike_time: Seconds
    """Their total length."""
    jump_count: int
    """Dead spans so far for sudden jumps of the baseline."""
    jump_time: Seconds
    """Their total length."""
    step_count: int
    """Dead spans so far for gradual steps of the baseline."""
    step_time: Seconds
    """Their total length."""
    inverted_count: int
    """Dead spans so far for pulses of the wrong sign."""
    inverted_time: Seconds
    """Their total length."""
    unfit_count: int
    """Dead spans so far for data that could not be fitted."""
    unfit_time: Seconds
    """Their total length."""
    other_count: int
    """Dead spans so far for all other causes."""
    other_time: Seconds
    """Their total length."""


class ValueMessage(Message):
    """A slow channel's latest reading."""

    channel: ChannelName
    timestamp: Timestamp
    """Of the reading, on the feed's clock."""
    value: Annotated[float, _in("the message's unit")]
    """The reading times the channel's gain."""
    unit: str
    """As the settings give it."""
    label: str
    """What people call the channel, if the settings say."""
    state: Literal["running", "stale"]
    """Whether readings still come."""


class MarksMessage(Message):
    """The newest marked periods."""

    marks: list[MarkedPeriod]
    """By their start."""


class AlarmMessage(Message):
    """One alarm as it stands."""

    id: str
    """The same in a redelivery."""
    name: str
    """Which alarm, such as `rate_high`."""
    channel: str
    """The channel's name, `@monitor` or `@monitor-NAME`."""
    timestamp: Timestamp
    """Of this change: on the feed's clock if the samples caused it, else on the monitor's."""
    active: bool
    """Whether the condition holds now."""
    level: int
    """0 ok, 1 warning, 2 alarm. The highest is kept until acknowledged. 0 while shelved."""
    acknowledged: bool
    """Whether that has happened since it was last raised."""
    state: AlarmState
    """Its place in the life cycle."""
    message: str
    """The condition as it is. Once that has ended: as it was at its worst, and when."""
    guidance: str
    """What to do about it."""
    raised_at: MaybeTimestamp
    """When it was last raised."""
    shelved_until: MaybeTimestamp
    """When its shelving ends, on the monitor's clock."""
    rate_before: MaybeHertz = None
    """Peaks per live second before a change of rate."""
    rate_before_error: MaybeHertz = None
    """The standard error of `rate_before`."""
    rate_after: MaybeHertz = None
    """Peaks per live second after that change. Once the condition has ended, at its worst."""
    rate_after_error: MaybeHertz = None
    """The standard error of `rate_after`."""
    change_time: MaybeTimestamp = None
    """The estimated time of that change, on the feed's clock."""
    worst: str = ""
    """What `message` was when the condition was at its worst, since `began_at`."""
    began_at: MaybeTimestamp = None
    """When the condition began. If it returned while latched, when it first began."""
    ended_at: MaybeTimestamp = None
    """When the condition ended. Null while it holds."""


class CoincidenceMessage(Message):
    """Peaks of several channels at one time. The lists have one entry for each peak."""

    id: str
    """The same in a redelivery."""
    group: str
    """The group of channels, or `all`."""
    timestamp: Timestamp
    """The first onset, on the feed's clock."""
    multiplicity: int
    """The number of different channels."""
    channels: list[str]
    """The peaks' channels, in order of onset."""
    peak_ids: list[str]
    """The `id` of each peak."""
    timestamps: Annotated[list[float], _in("Unix s")]
    """The onsets."""
    energies: Annotated[list[float], _ENERGY]
    """The peaks' energies."""
    units: list[str]
    """The unit of each energy."""


class Reply(Message):
    """The reply to a command."""

    id: str
    """That of the command."""
    timestamp: Timestamp
    """On the monitor's clock."""
    ok: bool
    """False if the command was refused, and changed nothing."""
    message: str
    """What was done, or why not."""
    alarms: list[AlarmMessage] = []
    """Those that were changed or, for `list`, are not ok."""
    events: list[AlarmEvent] = []
    """For `history`, the newest entries."""
    marks: list[MarkedPeriod] = []
    """Those that were made, changed or removed or, for `marks`, the newest."""


class ServiceStatus(Message):
    """How the monitor is doing. Counters run from its start, and are null in the last will."""

    timestamp: Timestamp
    """When the status was made. In the last will, when the monitor connected."""
    online: bool
    """False after a shutdown and in the last will."""
    version: str
    """Of streamer."""
    feed_connected: bool = False
    """Whether ZeroMQ has a connection, which does not show that data flows."""
    feed_problem: str | None = None
    """Why no samples come, and what to try. Null while they do."""
    broker_connected: bool = False
    """Whether the broker is known to deliver the monitor's messages."""
    channels: int | None = None
    """Channels found."""
    peaks: int | None = None
    """Peaks settled."""
    messages: int | None = None
    """Feed messages received."""
    malformed_messages: int | None = None
    """Skipped, whole or in part, for their form or for a limit on size or channels."""
    waiting_messages: int | None = None
    """Received and not yet analysed."""
    dropped_messages: int | None = None
    """Lost to a full backlog."""
    dropped_peaks: int | None = None
    """Lost to a full outbox."""
    analysis_errors: int | None = None
    """Errors in the analysis of a channel."""
