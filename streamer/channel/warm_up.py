"""Compiles the fit, or loads it from disk, before any sample has to wait for that."""

import numpy as np

from streamer.channel.processor import ChannelProcessor
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import two_exponential


def warm_up() -> None:
    """Analyse a short signal with pulses and a step, which calls every kernel."""
    samples = np.random.default_rng(0).normal(size=3000)
    for onset in range(200, 2800, 400):
        samples += 50 * two_exponential(np.arange(3000.0) - onset, 11.0, 30.0)
    samples[1500:] += 50 * np.minimum(np.arange(1500) / 50, 1)
    processor = ChannelProcessor("warm-up", AnalysisSettings())
    processor.receive(samples)
    processor.fit_all()
    processor.previews()
