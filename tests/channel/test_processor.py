from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.channel.processor import ChannelProcessor
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE
from tests.support.processors import process
from tests.support.signals import with_pulses

T0 = 1_766_188_920.0
KNOWN = AnalysisSettings(shape=DEFAULT_SHAPE, polarity="positive")
VARIANTS = {
    "matched": KNOWN,
    "wavelet": replace(KNOWN, method="wavelet"),
    "learning": AnalysisSettings(),
}
ONSETS = [700.3, 1500.8, 1530.1, 2400.5, 3300.2, 4200.9, 5100.4, 8190.6, 8800.0]
LENGTH, GAP = 9000, range(3800, 3900)


def peaks_of(chunks):
    return [peak for chunk in chunks for peak in chunk.peaks]


@cache
def peaks_when_cut(variant, cuts, indexed):
    samples = with_pulses(ONSETS, LENGTH)
    samples[2000:2003] = np.nan
    processor, chunks = ChannelProcessor("A", VARIANTS[variant]), []
    for start, stop in pairwise(sorted({0, GAP.start, GAP.stop, LENGTH, *cuts})):
        if start not in GAP:
            index = start if indexed else None
            chunks += process(processor, samples[start:stop], index, T0 + start / 10)
            if cuts:
                processor.previews()
    return peaks_of(chunks + processor.flush())


@pytest.mark.parametrize("variant", VARIANTS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    cuts=st.sets(st.integers(0, LENGTH), min_size=1, max_size=30),
    singly_from=st.integers(0, LENGTH - 40),
    indexed=st.booleans(),
)
def test_peaks_do_not_depend_on_how_samples_are_cut(variant, cuts, singly_from, indexed):
    whole = peaks_when_cut(variant, (), indexed)
    cut = peaks_when_cut(variant, (*cuts, *range(singly_from, singly_from + 40)), indexed)
    assert len(whole) >= len(ONSETS) - 1
    assert [replace(one, timestamp=0) for one in cut] == [
        replace(one, timestamp=0) for one in whole
    ]
    assert [one.timestamp for one in cut] == pytest.approx(
        [one.timestamp for one in whole], abs=1e-5
    )


def test_a_peak_is_told_in_the_feeds_index_time_and_unit():
    processor = ChannelProcessor("A", replace(KNOWN, gain=2.0, unit="keV"))
    (peak,) = peaks_of(
        process(processor, with_pulses([1000.5], 2000), 7000, T0) + processor.flush()
    )
    assert (peak.channel, peak.unit, peak.flags) == ("A", "keV", "")
    assert peak.sample == pytest.approx(8000.5, abs=0.5)
    assert peak.timestamp == pytest.approx(T0 + 100.05, abs=0.05)
    assert peak.energy == pytest.approx(100, abs=3)


def test_a_restart_leaves_dead_time_and_fresh_ids():
    samples, processor = with_pulses([1000.5], 2000), ChannelProcessor("A", KNOWN)
    chunks = process(processor, samples, 0, T0) + process(processor, samples, 0, T0 + 500)
    chunks += processor.flush()
    first, second = peaks_of(chunks)
    assert first.id != second.id
    assert second.sample == pytest.approx(first.sample, abs=0.2)
    assert second.timestamp == pytest.approx(first.timestamp + 500, abs=0.02)

    dead = [span for chunk in chunks for span in chunk.dead]
    dead_s = sum(span.stop_s - span.start_s for span in dead)
    assert 300 <= dead_s < 400
    assert all(span.start_timestamp == pytest.approx(T0 + span.start_s, abs=1e-5) for span in dead)
    assert all(one.stop_s == following.start_s for one, following in pairwise(chunks))
    assert sum(chunk.live_s for chunk in chunks) + dead_s == pytest.approx(700)
    assert (chunks[-1].stop_timestamp, processor.totals.restarts) == (T0 + 700, 1)


def test_two_runs_of_the_monitor_share_no_id():
    ids = set()
    for arrival_s in (T0, T0 + 600):
        processor = ChannelProcessor("A", KNOWN)
        chunks = process(processor, with_pulses([1000.5], 2000), arrival_s=arrival_s)
        ids |= {peak.id for peak in peaks_of(chunks + processor.flush())}
    assert len(ids) == 2


def test_gaps_blanks_and_repeats_are_counted():
    processor = ChannelProcessor("A", KNOWN)
    process(processor, [1.0, np.nan, np.inf, 4.0], index=0)
    process(processor, [], index=99)
    process(processor, [4.0, 5.0], index=3)
    process(processor, [np.nan], index=10)
    assert (
        processor.totals.samples,
        processor.totals.missing,
        processor.totals.duplicates,
        processor.totals.restarts,
    ) == (3, 8, 1, 0)


def test_a_gap_makes_no_fit_overdue_but_the_samples_after_it_do():
    processor, noise = ChannelProcessor("A", KNOWN), np.random.default_rng(0).normal(size=4000)
    processor.receive(noise[:500], 0)
    processor.receive(noise[500:1000], 6000)
    assert (processor.has_work, processor.is_overdue) == (True, False)
    processor.receive(noise[1000:], 6500)
    assert processor.is_overdue
