from dataclasses import replace

import pytest

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import ResultChunk
from streamer.fit.settings import AnalysisSettings
from streamer.offline.misfits import misfits
from streamer.offline.summary import ChannelSummary
from tests.support.plots import peak_at


@pytest.mark.parametrize(
    ("poor", "clean", "expected"),
    [(2, 0, []), (3, 30, []), (3, 5, ["3 of the 8 large peaks are flagged poor_fit"])],
)
def test_a_large_share_of_poor_fits_among_the_large_peaks_is_a_warning(poor, clean, expected):
    flags = ["crowded poor_fit"] * poor + [""] * clean
    large = [replace(peak_at(1, 90, own), significance=500.0) for own in flags]
    small = [peak_at(2, 3), peak_at(3, 3, "poor_fit")] * 50
    summary = ChannelSummary(ChannelProcessor("A", AnalysisSettings()))
    summary.add([ResultChunk(0, 10, 0, 10, 10, large + small)])
    assert [misfit.finding for misfit in misfits(summary)] == expected
