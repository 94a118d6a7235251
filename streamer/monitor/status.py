"""Turns the state of a cell into MQTT messages."""

from dataclasses import asdict
from typing import Any

import numpy as np

from streamer.alarms.rate_change import RateWatch
from streamer.channel.results import Peak
from streamer.channel.spectrum import histogram, upper_edge
from streamer.config import SpectraConfig
from streamer.monitor.cell import Cell
from streamer.mqtt.messages import (
    ChannelStatus,
    Message,
    NoiseMessage,
    PeakMessage,
    ServiceStatus,
    SpectrumMessage,
)
from streamer.mqtt.topics import Delivery, Publication, own_topic, topic_level


def about(cell: Cell, leaf: str, message: Message, delivery: Delivery) -> Publication:
    """A message on one of the cell's topics."""
    return Publication(f"{topic_level(cell.name)}/{leaf}", message.model_dump_json(), delivery)


def about_service(status: ServiceStatus, name: str | None) -> Publication:
    """The status of the monitor of this name, on its topic."""
    return Publication(own_topic("status", name), status.model_dump_json(), Delivery.STATE)


def peak_message(peak: Peak) -> PeakMessage:
    """A peak or a preview."""
    return PeakMessage(**asdict(peak))


def channel_status(cell: Cell, span_s: float, unix_s: float, rates: RateWatch) -> ChannelStatus:
    """The cell's status now, with rate and live fraction over the last `span_s`."""
    engine, recent, counts = cell.channel.engine.status(), cell.history.last(span_s), cell.counts
    measuring, shape = cell.rate_source == "measuring", engine.shape
    learning = measuring or engine.shape_source == "learning"
    dead: dict[str, Any] = cell.dead.fields()
    return ChannelStatus(
        channel=cell.name,
        timestamp=unix_s,
        state=cell.condition or ("learning" if learning else "running"),
        rate=recent.rate_hz,
        rate_error=recent.rate_error_hz,
        reference_rate=rates.reference_hz,
        reference_rate_error=rates.reference_error_hz,
        baseline=engine.baseline,
        noise_rms=engine.noise_rms,
        chi2=engine.chi2,
        live_fraction=recent.live_fraction,
        settled_until=cell.settled_until,
        samples=counts.samples,
        missing_samples=counts.missing,
        duplicate_samples=counts.duplicates,
        restarts=counts.restarts,
        peaks=cell.peaks,
        sample_rate=None if measuring else cell.channel.settings.rate_hz,
        sample_rate_source=cell.rate_source,
        shape_source=engine.shape_source,
        rise=shape.rise_s if shape else None,
        decay=shape.decay_s if shape else None,
        polarity=None if engine.polarity == "auto" else engine.polarity,
        **dead,
    )


class Spectra:
    """Keeps each cell's spectra, which change only when something settles."""

    def __init__(self, config: SpectraConfig) -> None:
        self._config = config
        self._kept: dict[str, tuple[object, list[Publication]]] = {}

    def of(self, cell: Cell, coincident: list[float]) -> list[Publication]:
        """The energy spectra and the noise spectrum as they stand."""
        basis = cell.history.now_s, _end_of_spans(cell), cell.rate_source, coincident
        if cell.name not in self._kept or self._kept[cell.name][0] != basis:
            made = _energy_spectra(cell, self._config, coincident) + _noise_spectrum(cell)
            self._kept[cell.name] = basis, made
        return self._kept[cell.name][1]


def _energy_spectra(
    cell: Cell, config: SpectraConfig, coincident: list[float]
) -> list[Publication]:
    """One spectrum for each span, all with the same edges so that they can be compared.

    `coincident` are the energies of the peaks that some of the spectra leave out.
    """
    if cell.rate_source == "measuring":
        return []
    low, high = config.ranges.get(cell.name) or config.range or (0.0, _follow_energies(cell))
    spans_s = {"": config.span_s, **config.further_spans_s, **config.without_coincidences_s}
    publications = []
    for name, span_s in spans_s.items():
        leaf = f"spectrum/{topic_level(name)}" if name else "spectrum"
        seen = cell.history.last(span_s)
        energies = seen.energies
        if name in config.without_coincidences_s:
            # A fitted energy has all its digits, so it tells a peak from the others.
            energies = energies[~np.isin(energies, coincident)]
        message = SpectrumMessage(
            channel=cell.name,
            timestamp=_end_of_spans(cell),
            **vars(histogram(energies, low, high, config.bins)),
            live_time=seen.live_s,
            span=span_s,
            unit=cell.channel.settings.unit,
        )
        publications.append(about(cell, leaf, message, Delivery.STATE))
    return publications


def _noise_spectrum(cell: Cell) -> list[Publication]:
    """The noise spectrum, or nothing while there are too few residuals."""
    if (spectrum := cell.channel.engine.noise_spectrum()) is None:
        return []
    frequencies_hz, density = spectrum
    message = NoiseMessage(
        channel=cell.name,
        timestamp=_end_of_spans(cell),
        frequencies=frequencies_hz.tolist(),
        density=density.tolist(),
    )
    return [about(cell, "noise", message, Delivery.STATE)]


def _follow_energies(cell: Cell) -> float:
    noise = cell.channel.engine.status().noise_rms * cell.channel.settings.gain
    energies = cell.history.last(cell.history.keep_s).energies
    cell.spectrum_top = upper_edge(energies, noise, cell.spectrum_top)
    return cell.spectrum_top


def _end_of_spans(cell: Cell) -> float:
    if cell.settled_until is None:
        return cell.channel.timeline.origin_timestamp
    return cell.settled_until
