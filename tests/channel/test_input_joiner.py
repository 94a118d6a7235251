"""Inputs whose messages are cut at random, through gaps, restarts and steps of the clock."""

import numpy as np
import pytest

from streamer.channel.blocks import HeldBlock
from streamer.channel.inputs import InputJoiner

T0 = 1_766_188_920.0


@pytest.mark.parametrize("stamps", ["index time", "index", "time"])
@pytest.mark.parametrize("seed", range(15, 25))
def test_no_sample_is_paired_with_a_wrong_one_and_few_go_without(stamps, seed):
    random, messages = np.random.default_rng([12, seed]), []
    value, index, time_s = 0, 0, T0
    for _ in range(4):
        count = int(random.integers(300, 600))
        for name in "XY":
            size = int(random.choice([1, 5, 10, 37]))
            for first in range(0, count, size):
                values = value + np.arange(first, min(first + size, count), dtype=float)
                stamp_s = time_s + first / 10 + random.uniform(-0.002, 0.002)
                block = HeldBlock(
                    values,
                    index + first if "index" in stamps else None,
                    stamp_s if "time" in stamps else None,
                    T0 + values[-1] / 10 + random.uniform(0, 0.05),
                )
                messages.append((name, block))
        away = int(random.choice([0, 50, 3000]))
        value, index = value + count + away, (index + count + away) * int(random.random() > 0.3)
        time_s += (count + away) / 10 + random.choice([0, 0, 86400, -86400])
    messages.sort(key=lambda message: message[1].arrival_s)

    joiner = InputJoiner(("X", "Y"))
    blocks = [one for name, block in messages for one in joiner.receive(name, block)]
    x, y = np.concatenate([block.samples for block in blocks + joiner.flush()]).T
    assert len(x) == sum(len(block.samples) for name, block in messages if name == "X")
    assert np.all((x == y) | np.isnan(y))
    assert np.isnan(y).mean() < 0.08


def test_a_slow_noisy_input_is_missing_only_at_first_and_where_it_steps():
    drive = 1 + 1e-4 * np.random.default_rng(0).normal(size=61) + (np.arange(61) >= 30)
    joiner, blocks = InputJoiner(("X", "D")), []
    for second, value in enumerate(drive):
        blocks += joiner.receive("D", HeldBlock(np.array([value]), None, T0 + second, T0 + second))
        blocks += joiner.receive("X", HeldBlock(np.zeros(10), None, T0 + second, T0 + second + 1))
    joined = np.concatenate([block.samples for block in blocks])[:, 1]
    assert (50 + np.flatnonzero(np.isnan(joined[50:]))).tolist() == list(range(291, 300))
