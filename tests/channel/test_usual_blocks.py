"""The short way for a block that is on time has to leave all as the full one would."""

import numpy as np
import pytest

from streamer.channel import checkpoint
from streamer.channel.processor import ChannelProcessor
from streamer.channel.time_base import TimeBase
from streamer.fit.settings import AnalysisSettings


def messages(seed):
    """With jitter and drift, and now and then a gap, a repeat, a step or no stamp."""
    random = np.random.default_rng(seed)
    index, offset_s, length = 0, 1.7e9, [1, 3, 10][seed % 3]
    for _ in range(900):
        mishap = random.integers(400)
        index += {0: 50, 1: -length}.get(mishap, 0)
        offset_s += {2: 30.0, 3: -30.0}.get(mishap, 0.0)
        time_s = offset_s + index / 10 * (1 + 0.004 * (seed % 4)) + 1e-3 * random.normal()
        samples = np.where(random.random(length) < 0.01, np.inf, random.normal(size=length))
        yield (
            samples,
            None if mishap == 4 else index,
            None if mishap == 5 else time_s,
            1.7e9 + index / 10,
        )
        index += length


def states(seed):
    processor = ChannelProcessor("A", AnalysisSettings(), measure_rate=seed % 2 == 0)
    for number, message in enumerate(messages(seed)):
        processor.receive(*message, number)
        if number % 20 == 0:
            yield (
                checkpoint.encode(processor.checkpoint(), processor.settings),
                repr(processor.totals),
            )


@pytest.mark.parametrize("seed", range(12))
def test_the_state_is_the_same_byte_for_byte(seed, monkeypatch):
    place, taken = TimeBase.place_if_usual, []

    def counted(*arguments):
        taken.append(place(*arguments))
        return taken[-1]

    monkeypatch.setattr(TimeBase, "place_if_usual", counted)
    short = list(states(seed))
    monkeypatch.setattr(TimeBase, "place_if_usual", lambda *_: False)
    assert short == list(states(seed))
    assert sum(taken) > 50
