import pickle

import numpy as np
import pytest

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import ResultChunk
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE
from streamer.offline.plot_data import PlotData
from streamer.offline.summary import ChannelSummary
from tests.support.plots import EPOCH, peak_at, signal

SETTINGS = AnalysisSettings(shape=DEFAULT_SHAPE, polarity="positive")


def summarized(samples, block):
    summary = ChannelSummary(ChannelProcessor("A", SETTINGS), plot_data=PlotData())
    for start in range(0, len(samples), block):
        summary.process(samples[start : start + block], start, EPOCH + start / 10)
    summary.flush()
    summary.plot_data.finish(summary.processor)
    return summary, summary.plot_data


@pytest.mark.parametrize("block", [7, 30_000])
def test_the_trace_is_taken_at_the_last_peak_however_long_ago(block):
    summary, plot_data = summarized(signal(EPOCH + np.arange(30_000) / 10, [(900, 40)]), block)
    trace = plot_data.trace(summary.processor, summary.dead_spans)
    assert [round(one.peak.timestamp - EPOCH) for one in trace.peaks] == [900]
    assert trace.times_s[[0, -1]] - EPOCH == pytest.approx([490, 1310], abs=1)
    assert np.std(trace.residuals) == pytest.approx(1, abs=0.05)


def test_the_rate_bins_add_up_to_the_peaks_and_the_live_time():
    samples = signal(EPOCH + np.arange(9000) / 10, [(100, 40), (400, 30), (800, 20)])
    samples[5000:6000] = np.nan
    summary, plot_data = summarized(samples, 1000)
    bins = plot_data.time_bins.rates(summary.dead_spans)
    onsets_s = [peak.timestamp for peak in plot_data.peaks]
    counts = [sum(one.start_s <= at < one.stop_s for at in onsets_s) for one in bins]
    assert [one.count for one in bins] == counts
    assert sum(counts) == summary.processor.totals.peaks >= 3
    assert sum(one.live_s for one in bins) == pytest.approx(summary.live_s, abs=0.2)


def test_its_size_stops_growing_and_the_spectrum_still_counts_every_peak():
    channel, plot_data, sizes = ChannelProcessor("A", SETTINGS), PlotData(), []
    block, peaks = np.zeros(100_000), [peak_at(n, 5) for n in range(10_000)]
    for number in range(1, 31):
        channel.receive(block)
        plot_data.add_results([ResultChunk(0, 0, 0, number * 1e4, 0, peaks)], channel)
        plot_data.add_samples(channel)
        if number % 10 == 0:
            sizes.append(len(pickle.dumps(plot_data)))
    plot_data.finish(channel)
    assert sizes[2] < 1.02 * sizes[0]
    assert sum(plot_data.spectra(channel, 1.0)[0].counts) == 300_000
