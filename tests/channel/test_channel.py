from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.channel.processor import Channel
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE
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
    return [peak for stretch in chunks for peak in stretch.peaks]


@cache
def peaks_when_cut(variant, cuts, indexed):
    samples = with_pulses(ONSETS, LENGTH)
    samples[2000:2003] = np.nan
    channel, chunks = Channel("A", VARIANTS[variant]), []
    for start, stop in pairwise(sorted({0, GAP.start, GAP.stop, LENGTH, *cuts})):
        if start not in GAP:
            index = start if indexed else None
            chunks += channel.receive(samples[start:stop], index, T0 + start / 10)
            if cuts:
                channel.previews()
    return peaks_of(chunks + channel.flush())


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
    channel = Channel("A", replace(KNOWN, gain=2.0, unit="keV"))
    (peak,) = peaks_of(channel.receive(with_pulses([1000.5], 2000), 7000, T0) + channel.flush())
    assert (peak.channel, peak.unit, peak.flags) == ("A", "keV", "")
    assert peak.sample == pytest.approx(8000.5, abs=0.5)
    assert peak.timestamp == pytest.approx(T0 + 100.05, abs=0.05)
    assert peak.energy == pytest.approx(100, abs=3)


def test_a_restart_leaves_dead_time_and_fresh_ids():
    samples, channel = with_pulses([1000.5], 2000), Channel("A", KNOWN)
    chunks = channel.receive(samples, 0, T0) + channel.receive(samples, 0, T0 + 500)
    chunks += channel.flush()
    first, second = peaks_of(chunks)
    assert first.id != second.id
    assert second.sample == pytest.approx(first.sample, abs=0.2)
    assert second.timestamp == pytest.approx(first.timestamp + 500, abs=0.02)

    dead = [span for stretch in chunks for span in stretch.dead]
    dead_s = sum(span.stop_s - span.start_s for span in dead)
    assert 300 <= dead_s < 400
    assert all(span.start_timestamp == pytest.approx(T0 + span.start_s, abs=1e-5) for span in dead)
    assert all(one.stop_s == following.start_s for one, following in pairwise(chunks))
    assert sum(stretch.live_s for stretch in chunks) + dead_s == pytest.approx(700)
    assert (chunks[-1].stop_timestamp, channel.restarts) == (T0 + 700, 1)


def test_two_runs_of_the_monitor_share_no_id():
    ids = set()
    for arrival_s in (T0, T0 + 600):
        channel = Channel("A", KNOWN)
        chunks = channel.receive(with_pulses([1000.5], 2000), arrival_s=arrival_s)
        ids |= {peak.id for peak in peaks_of(chunks + channel.flush())}
    assert len(ids) == 2


def test_gaps_blanks_and_repeats_are_counted():
    channel = Channel("A", KNOWN)
    channel.receive([1.0, np.nan, np.inf, 4.0], index=0)
    channel.receive([], index=99)
    channel.receive([4.0, 5.0], index=3)
    channel.receive([np.nan], index=10)
    assert (channel.samples, channel.missing, channel.duplicates, channel.restarts) == (3, 8, 1, 0)
