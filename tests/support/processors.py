"""Running the channel processor on an array."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from streamer.channel.processor import ChannelProcessor
from streamer.fit.results import DeadSpan
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape
from streamer.offline.scoring import score

KNOWN = {"shape": PulseShape(1.1, 3.0), "polarity": "positive"}


@dataclass
class Run:
    processor: ChannelProcessor
    chunks: list

    @property
    def peaks(self):
        return [peak for chunk in self.chunks for peak in chunk.peaks]

    @property
    def onsets(self):
        return np.array([peak.sample for peak in self.peaks])

    @property
    def heights(self):
        return np.array([peak.energy for peak in self.peaks])

    @property
    def dead(self):
        """In samples."""
        rate_hz = self.processor.settings.rate_hz
        return [
            DeadSpan(round(span.start_s * rate_hz), round(span.stop_s * rate_hz), span.reason)
            for chunk in self.chunks
            for span in chunk.dead
        ]

    @property
    def dead_samples(self):
        total = Counter()
        for span in self.dead:
            total[span.reason] += span.stop - span.start
        return total

    def score(self, truth, gain=1.0):
        onsets_s = self.onsets / self.processor.settings.rate_hz
        return score(onsets_s, self.heights * gain, truth.onset_s, truth.energy_kev)


def new_processor(**settings):
    return ChannelProcessor("A", AnalysisSettings(**settings))


def process(processor, samples, *stamp, **named):
    """Give the processor a block, and do the fits that fall due."""
    return processor.receive(samples, *stamp, **named) + processor.fit_all()


def run_processor(samples, **settings):
    """Analyse all samples, and check that the results tile them."""
    processor = new_processor(**settings)
    chunks = process(processor, samples) + processor.flush()
    assert_tiled(chunks, len(samples) / processor.settings.rate_hz)
    return Run(processor, chunks)


def assert_tiled(chunks, length_s):
    now_s = 0.0
    for chunk in chunks:
        assert chunk.start_s == now_s
        for span in chunk.dead:
            assert now_s <= span.start_s < span.stop_s <= chunk.stop_s
            now_s = span.stop_s
        assert all(chunk.start_s <= onset_s < chunk.stop_s for onset_s in chunk.onsets_s)
        now_s = chunk.stop_s
    assert now_s == length_s
