import numpy as np
import pytest

from streamer.feed.formats.block import Block, SampleTable
from streamer.feed.merging import Decoded, Merger
from streamer.feed.subscriber import Moment

EPOCH = 1.7e9


def message(index, step_s=0.0, channels=40):
    samples = SampleTable(
        tuple(f"c{number}" for number in range(channels)),
        index + np.arange(channels)[:, None] / 100,
    )
    return Decoded(Block(samples, index, EPOCH + index / 10 + step_s), Moment(EPOCH, index))


def layout(messages):
    return [(block.index, len(block.samples["c0"])) for block, _ in Merger().merged(messages)]


def test_a_backlog_becomes_few_blocks_with_the_same_samples():
    blocks = list(Merger().merged(map(message, range(250))))
    assert [(block.index, block.time_s, came.monotonic_s) for block, came in blocks] == [
        (0, EPOCH, 99),
        (100, EPOCH + 10, 199),
        (200, EPOCH + 20, 249),
    ]
    joined = np.concatenate([block.samples["c7"] for block, _ in blocks])
    assert joined.tolist() == [index + 0.07 for index in range(250)]


@pytest.mark.parametrize("resumed_at", [12, 8, 0], ids=["gap", "repeat", "restart"])
def test_a_break_in_the_index_begins_a_new_block(resumed_at):
    indices = [*range(10), *range(resumed_at, resumed_at + 8)]
    assert layout(map(message, indices)) == [(0, 10), (resumed_at, 8)]


@pytest.mark.parametrize("at", range(1, 8))
def test_a_step_of_the_clock_is_never_hidden_inside_a_block(at):
    messages = [message(index, step_s=5.0 * (index >= at)) for index in range(12)]
    assert at in dict(layout(messages))


def test_uneven_polls_keep_their_own_times():
    delays_s = np.cumsum(np.random.default_rng(0).uniform(-0.01, 0.01, 300)).round(3)
    assert layout(map(message, range(300), delays_s)) == [(index, 1) for index in range(300)]


def test_a_change_of_channels_begins_a_new_block():
    messages = [message(index, channels=40 + (index >= 9)) for index in range(17)]
    assert layout(messages) == [(0, 9), (9, 8)]


def test_a_few_channels_stay_as_they_came():
    assert layout(message(index, channels=3) for index in range(5)) == [(i, 1) for i in range(5)]


def test_a_few_single_samples_are_joined_once_the_earlier_ones_have_kept_their_period():
    merger = Merger()
    turns = [list(merger.merged(map(message, range(at, at + 3)))) for at in (0, 3, 6)]
    assert list(map(len, turns)) == [3, 3, 1]


@pytest.mark.parametrize(
    ("period_s", "channels", "waits"), [(0.1, 3000, True), (1, 3000, False), (0.1, 200, False)]
)
def test_only_frequent_messages_of_very_many_channels_wait_for_the_next(period_s, channels, waits):
    merger = Merger()
    for number in range(30):
        merger.note_arrival(number * period_s)
    assert (0 < merger.gathering_s(bytes(20 * channels), channels) < 0.5) == waits
