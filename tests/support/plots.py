"""Peaks, samples and figures to draw."""

from dataclasses import replace

import numpy as np

from streamer import plots
from streamer.channel.results import DeadTime, Peak
from streamer.fit.template.shape import DEFAULT_SHAPE
from streamer.plots.fitted_trace import fit_trace
from tests.support.signals import shape_check

EPOCH = 1_700_000_000.0


def peak_at(time_s, energy, flags=""):
    return Peak(f"A-{time_s}", "A", EPOCH + time_s, 0.0, energy, 0.2, "keV", 9.0, 9.0, False, flags)


def dead_at(start_s, stop_s, reason="step"):
    return DeadTime(start_s, stop_s, EPOCH + start_s, EPOCH + stop_s, reason)


def signal(times_s, pulses):
    noise = np.random.default_rng(0).normal(100, 1, len(times_s))
    return noise + sum(height * DEFAULT_SHAPE.at(times_s - EPOCH - at) for at, height in pulses)


def live_trace(until_s=300, unit="keV"):
    times_s = EPOCH + np.arange(10 * until_s - 3000, 10 * until_s) / 10
    pulses = [(50, 60), (54, 14), (200, 7), (285, 30)]
    *peaks, preview = (peak_at(*pulse) for pulse in pulses)
    records = peaks, [preview], [dead_at(110, 125, unit if unit != "keV" else "step")]
    options = {"shape": DEFAULT_SHAPE, "polarity": "positive", "unit": unit}
    return fit_trace(times_s, signal(times_s, pulses), *records, **options)


def every_figure(word="keV"):
    """By name, with `word` wherever outside text gets in."""
    rng, trace = np.random.default_rng(1), live_trace(unit=word)
    edges = np.linspace(0, 20, 81)
    counts = rng.poisson(0.5 + 90 * np.exp(-((edges[1:] - 7.4) ** 2) / 0.2)).tolist()
    own = plots.Spectrum(word, edges.tolist(), counts, word, 3600, 12)
    other = plots.Spectrum("A", edges[::2].tolist(), rng.poisson(3, 40).tolist(), word, 1800)
    raw = plots.Spectrum(word, [0, 0.1, 0.2], [30, 4], "raw")
    bins = [
        plots.RatePoint(EPOCH + at, EPOCH + at + 600, int(rng.poisson(18 + at // 15000 * 40)), 600)
        for at in range(0, 21600, 600)
    ]
    alarms, dead = [plots.TimedNote(EPOCH + 15400, word)], [dead_at(5000, 5500)]
    peaks = [peak_at(40 * n, rng.lognormal(2, 1), "" if n % 30 else word) for n in range(500)]
    shaped = [replace(peak, chi2=rng.uniform(1, 2), decay_ratio=1.1) for peak in peaks[:50]]
    return {
        "trace": plots.trace_figure(trace),
        "pulse": plots.pulse_figure(trace, trace.peaks[0].peak),
        "log spectrum": plots.spectrum_figure(own, other, lines={word: 7.3, "L": 13.6}, log=True),
        "two units": plots.spectrum_figure(own, raw),
        "rate": plots.rate_figure(
            bins, reference_hz=0.03, reference_error_hz=0.002, alarms=alarms, dead=dead
        ),
        "energy": plots.energy_figure(peaks, word, dead=dead),
        "noise": plots.noise_figure(np.arange(128) / 25.6, rng.normal(0.45, 0.03, 128), word),
        "shape": plots.shape_figure(DEFAULT_SHAPE, shape_check(0.1)),
        "shape against energy": plots.shape_energy_figure(shaped, word),
    }
