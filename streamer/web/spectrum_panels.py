"""The plots of a channel's spectrum, and of the fit of one line in it."""

from collections.abc import Sequence

from streamer import plots
from streamer.config import Config
from streamer.config.wires import WIRE_DEFAULTS
from streamer.errors import InputError
from streamer.fit.settings import EnergyScale
from streamer.offline.calibration.calibration import calibrate
from streamer.offline.calibration.line_choice import KnownLines
from streamer.offline.calibration.stored_peaks import stored_spectrum
from streamer.offline.calibration.text import to_toml
from streamer.plots import Figure
from streamer.store.reader import Reader
from streamer.store.spectra import CountedSpectrum
from streamer.web.archive import stored_spectra
from streamer.web.channel_view import ChannelView
from streamer.web.query import Query

_MOST_PEAKS_FITTED = 20_000  # They fix a line to 1e-3, and are fitted in about a second.
# Known lines are energies, which have no place on an axis in these units.
_UNCALIBRATED_UNITS = (EnergyScale().unit, WIRE_DEFAULTS["unit"])


def spectrum(store: Reader, views: Sequence[ChannelView], config: Config, query: Query) -> Figure:
    """A channel's spectrum, with that of a second label or a second channel."""
    found = stored_spectra(store, query, config.spectra, views[0].spectrum_top)
    names = [query.label or query.channel, query.minus or query.versus]
    if len(found) == 1 and len(views) > 1:
        other = views[1]
        alike = store.scale(other.channel).unit == found[0].unit
        if query.per_day and not alike:
            raise InputError(f"{other.channel} has another unit, so it needs an axis of counts")
        edges = found[0].histogram.edges
        same = (
            {"low": edges[0], "top": edges[-1]} if alike else dict.fromkeys(("low", "top", "width"))
        )
        own = query.model_copy(update={"channel": other.channel, **same})
        found += stored_spectra(store, own, config.spectra, other.spectrum_top)
        names = [query.channel, other.channel]
    lines = None if found[0].unit in _UNCALIBRATED_UNITS else config.http.lines
    key = query.channel
    if not (query.per_day or query.minus):
        shown = [_counts(name, one) for name, one in zip(names, found, strict=False)]
        return plots.spectrum_figure(*shown, lines=lines, log=query.log, key=key)
    if query.minus:
        rates = {f"{names[0]} less {names[1]}": found[0].columns(found[1])}
    else:
        rates = {
            f"{name}, {_live(one)}": one.columns() for name, one in zip(names, found, strict=False)
        }
    return plots.rate_spectrum_figure(rates, found[0].unit, lines=lines, log=query.log, key=key)


def line_fit(store: Reader, query: Query) -> Figure:
    """The fit of the line near an energy. Its `meta` has the command that would apply it."""
    if query.near is None or query.energy is None:
        raise InputError("give where the line is now, and its true energy")
    peaks = stored_spectrum(store, query.channel, query.time_range(), _MOST_PEAKS_FITTED)
    result = calibrate(peaks, KnownLines((query.energy,), query.unit, (query.near,)))
    line, gain = result.lines[0].fit, result.gain
    assert gain is not None, "a store knows the gain of its peaks"
    numbers = line.position.value, line.sigma.value, line.count.value
    figure = plots.line_fit_figure(peaks.energies, *numbers, peaks.unit)
    figure["layout"]["meta"]["calibration"] = {
        "gain": gain.value,
        "gain_error": gain.error,
        "gain_before": peaks.gain,
        "unit": result.unit,
        "since": peaks.since,
        "counts": line.count.value,
        "sigma": line.sigma.value * result.factor.value,
        "warnings": result.warnings,
        "toml": to_toml(result),
    }
    return figure


def _counts(name: str, one: CountedSpectrum) -> plots.Spectrum:
    bins = one.histogram
    return plots.Spectrum(name, bins.edges, bins.counts, one.unit, one.live_s, bins.overflow)


def _live(one: CountedSpectrum) -> str:
    hours = one.live_s / 3600
    return f"{hours:.3g} h live" if hours < 48 else f"{hours / 24:.3g} days live"
