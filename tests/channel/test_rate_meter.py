import itertools

import numpy as np
import pytest

from streamer.channel.rate_meter import RateMeter

T0 = 1_766_188_920.0


def measure(rate_hz, size, *, indexed=True, jitter_s=0.0, lost=(), clock=lambda time_s: time_s):
    """The rate found, and the seconds of samples that it took."""
    meter, rng = RateMeter(), np.random.default_rng(size)
    for number in itertools.count():
        if number not in lost:
            index = number * size
            time_s = T0 + clock(index / rate_hz) + rng.normal(0, jitter_s)
            meter.add(size, index if indexed else None, time_s)
            if meter.done:
                break
    return meter.rate_hz, index / rate_hz


@pytest.mark.parametrize("indexed", [True, False])
@pytest.mark.parametrize("size", [1, 7, 100, 8192])
@pytest.mark.parametrize("rate_hz", [1, 10, 12.5, 9.765, 100, 1000])
def test_exact_times_give_the_exact_rate_soon_at_any_message_size(rate_hz, size, indexed):
    found_hz, waited_s = measure(rate_hz, size, indexed=indexed)
    assert found_hz == rate_hz
    assert waited_s <= 6 + 2 * size / rate_hz


@pytest.mark.parametrize("indexed", [True, False])
@pytest.mark.parametrize("size", [1, 7, 100])
@pytest.mark.parametrize("rate_hz", [1, 10, 100])
def test_jitter_and_lost_messages_are_tolerated(rate_hz, size, indexed):
    found_hz, _ = measure(rate_hz, size, indexed=indexed, jitter_s=0.05 / rate_hz, lost={3, 20, 21})
    assert found_hz == rate_hz


@pytest.mark.parametrize("indexed", [True, False])
@pytest.mark.parametrize(
    "clock",
    [np.floor, lambda s: s + 3600 * (s > 0.15), lambda s: s - 3600 * (s > 2)],
    ids=["whole seconds", "step ahead", "step back"],
)
def test_a_coarse_or_stepping_clock_gives_the_rate(clock, indexed):
    assert measure(10, 1, indexed=indexed, clock=clock)[0] == 10


@pytest.mark.parametrize("clock", [lambda s: 0, lambda s: -s, lambda s: 1e5 * s])
def test_times_that_make_no_sense_give_no_rate(clock):
    found_hz, waited_s = measure(10, 1, clock=clock)
    assert found_hz is None
    assert waited_s < 70


def test_a_feed_without_times_is_not_waited_for():
    meter = RateMeter()
    meter.add(1, 0, None)
    assert (meter.done, meter.rate_hz) == (True, None)
