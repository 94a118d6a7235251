"""How a channel and the monitor are doing, as MQTT, the terminal and the page show it."""

from dataclasses import dataclass
from typing import Any

from streamer.alarms.rate_change import RateWatch
from streamer.channel.intervals import Intervals
from streamer.channel.marks import MarkedPeriod
from streamer.channel.results import FitStatus, GainStatus
from streamer.channel.totals import ChannelTotals
from streamer.config import Config
from streamer.monitor.channel import ChannelOverview, MonitoredChannel
from streamer.mqtt.messages import AlarmMessage, ChannelStatus, ServiceStatus, ValueMessage
from streamer.mqtt.topics import Delivery, Publication, own_topic

# The status has fields for these reasons of dead time. Any that is not named here is `other`.
_REASONS = ("missing", "stuck", "clipped", "spike", "jump", "step", "inverted", "unfit", "other")
_NO_DEAD_TIME = {f"{reason}_{kind}": 0.0 for reason in _REASONS for kind in ("count", "time")}
_COUNTED_AS = {"rejected": "unfit", "overload": "unfit", "ringing": "unfit", "baseline": "step"}


@dataclass(frozen=True)
class Overview:
    """A copy of the monitor's state that any thread may read."""

    service: ServiceStatus
    channels: tuple[ChannelOverview, ...]
    alarms: tuple[AlarmMessage, ...] = ()
    """Those that are not ok, the most urgent first."""
    slow: tuple[ValueMessage, ...] = ()
    marks: tuple[MarkedPeriod, ...] = ()
    """Those that go on."""
    compiled_share: float | None = None
    """From 0 to 1 while the fit is being compiled."""

    @property
    def compiling(self) -> str | None:
        """The same in words."""
        if self.compiled_share is None:
            return None
        return (
            f"Compiling the fit: {self.compiled_share:.0%}. This happens once after each "
            "installation, and the samples are kept meanwhile"
        )


def status_publication(status: ServiceStatus, monitor_name: str | None) -> Publication:
    """The monitor's own status, on its topic."""
    return Publication(own_topic("status", monitor_name), status.model_dump_json(), Delivery.STATE)


def channel_status(
    channel: MonitoredChannel, config: Config, excluded: Intervals, unix_s: float, rates: RateWatch
) -> ChannelStatus:
    """The channel's status now, with the rate and the live fraction of the spectrum's span."""
    processor, fit = channel.processor, channel.processor.status()
    received = _received_fields(channel, fit, rates, unix_s)
    # Most refreshes fall between two fits, and then all other fields are as they were.
    basis = fit, channel.history.changes, excluded.pairs, processor.settings
    if channel.overview and basis == channel.status_basis:
        return channel.overview.status.model_copy(update=received)
    channel.status_basis = basis
    recent = channel.history.last(config.spectra.span_s).outside(excluded)
    return ChannelStatus(
        channel=channel.name,
        label=config.label(channel.name),
        rate=recent.rate_hz,
        rate_error=recent.rate_error_hz,
        baseline=fit.baseline,
        noise_rms=fit.noise_rms,
        chi2=fit.chi2,
        live_fraction=recent.live_fraction,
        settled_until=processor.settled_timestamp,
        peaks=processor.totals.peaks,
        shape_source=fit.shape_source,
        rise=fit.shape.rise_s if fit.shape else None,
        decay=fit.shape.decay_s if fit.shape else None,
        base_width=fit.baseline if processor.settings.wire else None,
        polarity=None if fit.polarity == "auto" else fit.polarity,
        **received,
        **_gain_fields(fit.stabilised, processor.gain),
        **_dead_time_fields(processor.totals),
    )


def _received_fields(
    channel: MonitoredChannel, fit: FitStatus, rates: RateWatch, unix_s: float
) -> dict[str, Any]:
    """Those that change with no fit, as samples or commands come."""
    processor = channel.processor
    totals, time_base, front_end = processor.totals, processor.time_base, processor.front_end
    measuring = time_base.rate_source == "measuring"
    learning = measuring or fit.shape_source == "learning"
    condition = channel.condition or (None if channel.reception.has_had_values else "stale")
    return {
        "timestamp": unix_s,
        "state": condition or ("learning" if learning else "running"),
        "reference_rate": rates.reference_hz,
        "reference_rate_error": rates.reference_error_hz,
        "samples": totals.samples + sum(len(held.samples) for held in time_base.held),
        "missing_samples": totals.missing,
        "duplicate_samples": totals.duplicates,
        "restarts": totals.restarts,
        "sample_rate": None if measuring else float(processor.settings.rate_hz),
        "sample_rate_source": time_base.rate_source,
        "missing_inputs": front_end.joiner.missing if front_end.joiner else [],
        "detuning": front_end.width.detuning_hz if front_end.wire else None,
    }


def _gain_fields(stabilised: GainStatus | None, configured: float) -> dict[str, Any]:
    if stabilised is None:
        return {"gain": configured}
    return {
        "gain": stabilised.gain,
        "gain_error": stabilised.gain_error,
        "gain_uncertain": not stabilised.is_certain,
        "heater_resolution": stabilised.resolution,
        "heater_found": stabilised.found_share,
    }


def _dead_time_fields(totals: ChannelTotals) -> dict[str, Any]:
    fields = dict(_NO_DEAD_TIME)
    for reason, seconds in totals.dead_s.items():
        name = reason if reason in _REASONS else _COUNTED_AS.get(reason, "other")
        fields[f"{name}_count"] += totals.dead_counts[reason]
        fields[f"{name}_time"] += round(seconds, 6)
    return fields
