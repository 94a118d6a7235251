"""A channel's spectra as messages."""

from dataclasses import dataclass, field

from streamer.channel.intervals import Intervals
from streamer.channel.spectrum import histogram, upper_edge
from streamer.config import SpectraConfig
from streamer.monitor.channel import MonitoredChannel
from streamer.mqtt.messages import Message, NoiseMessage, SpectrumMessage
from streamer.mqtt.topics import Delivery, Publication, channel_topic, topic_level
from streamer.store.spectra import CountedSpectrum


def configured_range(config: SpectraConfig, channel: str) -> tuple[float, float] | None:
    """None if it is to follow the energies."""
    return config.ranges.get(channel) or config.range


def spectrum_message(
    channel: str, spectrum: CountedSpectrum, timestamp: float, span_s: float
) -> SpectrumMessage:
    """A spectrum of the span that ends at this time."""
    return SpectrumMessage(
        channel=channel,
        timestamp=timestamp,
        **vars(spectrum.histogram),
        live_time=spectrum.live_s,
        span=span_s,
        unit=spectrum.unit,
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

    def of(self, channel: MonitoredChannel, excluded: Intervals) -> list[Publication]:
        """The energy spectra and the noise spectrum as they stand."""
        if channel.processor.time_base.rate_source == "measuring":
            return []
        changes, publications = self._kept.get(channel.name, (None, []))
        if changes != channel.history.changes:
            publications = [
                Publication(
                    channel_topic(channel.name, leaf), one.model_dump_json(), Delivery.STATE
                )
                for leaf, one in self._messages(channel, excluded).items()
            ]
            self._kept[channel.name] = channel.history.changes, publications
        return publications

    def forget(self, channel: str) -> None:
        """Drop what is kept of a channel, whose calibration or excluded time has changed."""
        self._kept.pop(channel, None)

    def _messages(self, channel: MonitoredChannel, excluded: Intervals) -> dict[str, Message]:
        """All spans have the same edges, so that they can be compared."""
        config, processor, history = self.config, channel.processor, channel.history
        scale, noise = processor.scale, processor.base_gain * processor.status().noise_rms
        energies = history.last(history.keep_s).outside(excluded).energies(scale)
        top = channel.spectrum_top = upper_edge(energies, noise, channel.spectrum_top)
        low, high = configured_range(config, channel.name) or (0.0, top)
        timestamp = history.stop_timestamp or processor.timeline.origin_timestamp

        messages: dict[str, Message] = {}
        for leaf, (span_s, vetoed) in published_spans(config).items():
            seen = history.last(span_s).outside(excluded)
            energies = seen.having(coincident=False if vetoed else None).energies(scale)
            counted = histogram(energies, low, high, config.bins)
            spectrum = CountedSpectrum(counted, seen.live_s, scale.unit)
            messages[leaf] = spectrum_message(channel.name, spectrum, timestamp, span_s)
        if (noise_spectrum := processor.noise_spectrum()) is not None:
            frequencies_hz, density = noise_spectrum
            messages["noise"] = NoiseMessage(
                channel=channel.name,
                timestamp=timestamp,
                frequencies=frequencies_hz.tolist(),
                density=density.tolist(),
            )
        return messages
