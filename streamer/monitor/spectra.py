"""A channel's spectra as messages. MQTT and the page both get theirs from `energy_spectrum`."""

import math
from dataclasses import dataclass, field

from streamer.channel.peak_records import PeakHistory
from streamer.channel.spectrum import histogram, upper_edge
from streamer.config import SpectraConfig
from streamer.monitor.channel import MonitoredChannel
from streamer.mqtt.messages import Message, NoiseMessage, SpectrumMessage
from streamer.mqtt.topics import Delivery, Publication, channel_topic, topic_level


def energy_range(config: SpectraConfig, channel: str, top: float | None) -> tuple[float, float]:
    """The configured range, or else from zero to `top`. The top is NaN if it is not known."""
    return config.ranges.get(channel) or config.range or (0.0, top or math.nan)


def energy_spectrum(
    channel: str,
    history: PeakHistory,
    gain: float,
    unit: str,
    span_s: float,
    limits: tuple[float, float],
    bins: int,
    without_coincidences: bool = False,
) -> SpectrumMessage:
    """A cut on the peak records, at the present base gain. A top of NaN follows the energies."""
    seen, (low, high) = history.last(span_s), limits
    # A peak that is not yet decided is left out too.
    kept = seen.records[seen.records["coincident"] == 0] if without_coincidences else seen.records
    energies = gain * kept["height"]
    high = upper_edge(energies, math.nan, None) if math.isnan(high) else high
    return SpectrumMessage(
        channel=channel,
        timestamp=history.stop_timestamp or 0.0,
        **vars(histogram(energies, low, high, bins)),
        live_time=seen.live_s,
        span=span_s,
        unit=unit,
    )


def published_spans(config: SpectraConfig) -> dict[str, tuple[float, bool]]:
    """By the leaf of its topic: each spectrum's span, and whether it leaves coincidences out."""
    spans_s = {"": config.span_s, **config.further_spans_s, **config.without_coincidences_s}
    return {
        f"spectrum/{topic_level(name)}" if name else "spectrum": (
            span_s,
            name in config.without_coincidences_s,
        )
        for name, span_s in spans_s.items()
    }


@dataclass
class PublishedSpectra:
    """Keeps each channel's publications, which change only with its peak records."""

    config: SpectraConfig
    _kept: dict[str, tuple[int, list[Publication]]] = field(default_factory=dict)

    def of(self, channel: MonitoredChannel) -> list[Publication]:
        """The energy spectra and the noise spectrum as they stand."""
        if channel.processor.time_base.rate_source == "measuring":
            return []
        changes, publications = self._kept.get(channel.name, (None, []))
        if changes != channel.history.changes:
            publications = [
                Publication(
                    channel_topic(channel.name, leaf), one.model_dump_json(), Delivery.STATE
                )
                for leaf, one in self._messages(channel).items()
            ]
            self._kept[channel.name] = channel.history.changes, publications
        return publications

    def forget(self, channel: str) -> None:
        """Drop what is kept of a channel."""
        self._kept.pop(channel, None)

    def _messages(self, channel: MonitoredChannel) -> dict[str, Message]:
        """All spans have the same edges, so that they can be compared."""
        config, processor, history = self.config, channel.processor, channel.history
        gain, unit = processor.base_gain, processor.settings.unit
        energies = gain * history.last(history.keep_s).records["height"]
        noise = gain * processor.status().noise_rms
        channel.spectrum_top = upper_edge(energies, noise, channel.spectrum_top)
        limits = energy_range(config, channel.name, channel.spectrum_top)
        timestamp = history.stop_timestamp or processor.timeline.origin_timestamp

        messages: dict[str, Message] = {}
        for leaf, (span_s, vetoed) in published_spans(config).items():
            spectrum = energy_spectrum(
                channel.name, history, gain, unit, span_s, limits, config.bins, vetoed
            )
            messages[leaf] = spectrum.model_copy(update={"timestamp": timestamp})
        if (noise_spectrum := processor.noise_spectrum()) is not None:
            frequencies_hz, density = noise_spectrum
            messages["noise"] = NoiseMessage(
                channel=channel.name,
                timestamp=timestamp,
                frequencies=frequencies_hz.tolist(),
                density=density.tolist(),
            )
        return messages
