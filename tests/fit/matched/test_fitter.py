from itertools import groupby

import numpy as np

from streamer.fit.matched.method import MatchedMethod
from streamer.fit.sampling import FitSampling
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE
from streamer.fit.window import Window


def test_the_states_follow_a_late_start_and_a_burst_of_pile_up():
    rng = np.random.default_rng(0)
    heights = np.zeros(16_000)
    heights[6000:10_000] = 30 * rng.poisson(0.3, 4000)
    samples = np.convolve(heights, DEFAULT_SHAPE.at(np.arange(500) / 10))[: len(heights)]
    samples += rng.normal(size=len(samples))
    samples[:1500] = np.nan
    settings = AnalysisSettings(shape=DEFAULT_SHAPE)
    method, window = MatchedMethod.open(settings, DEFAULT_SHAPE, FitSampling(10.0)), Window()
    states = []
    while method.due < len(samples):
        window.extend(samples[window.end : method.due])
        settled = method.advance(window, final=False)
        states.append(method.fitter.state)
        assert states[-1] == "fitting" or settled.live_samples == 0
    visited = [state for state, _ in groupby(states)]
    assert visited == ["learning_noise", "fitting", "pileup_saturated", "fitting"]
