import json
from types import SimpleNamespace

import pytest

from streamer.config import FeedConfig
from streamer.feed.subscriber import Arrival, Moment
from streamer.monitor.backlog import Backlog, Received


def arrival(**samples):
    return Arrival(b"", json.dumps({"samples": samples}).encode(), Moment(0.0, 0.0))


def journal(backlog):
    for number, (block, moment) in enumerate(backlog.decode(60)):
        backlog.queue(Received(number, block, moment))


def test_a_full_backlog_drops_and_counts_until_there_is_room():
    backlog = Backlog(FeedConfig(max_backlog_bytes=3000))
    backlog.add(arrival(A=[number] * 300) for number in range(10))
    assert (len(backlog), backlog.dropped) == (3, 7)
    journal(backlog)
    backlog.add([arrival(A=1)])
    assert (len(backlog), backlog.dropped) == (3, 8)
    assert [backlog.pop().block.samples["A"][0] for _ in range(3)] == [0, 1, 2]
    backlog.add([arrival(A=1)])
    assert (len(backlog), backlog.dropped) == (1, 8)


def test_channels_past_the_limit_are_left_out():
    backlog = Backlog(FeedConfig(max_channels=3))
    backlog.channels.add("recovered")
    backlog.add([arrival(A=1, B=1, C=1), arrival(B=1)])
    journal(backlog)
    assert [list(backlog.pop().block.samples) for _ in range(2)] == [["A", "B"], ["B"]]
    assert backlog.malformed == 1


@pytest.mark.parametrize(
    ("cells", "period_s", "gathers"), [(3000, 0.1, True), (3000, 1.0, False), (500, 0.1, False)]
)
def test_only_quick_messages_of_thousands_of_cells_wait_for_more(
    monkeypatch, cells, period_s, gathers
):
    now = SimpleNamespace(s=0.0)
    monkeypatch.setattr("streamer.monitor.backlog.time", SimpleNamespace(monotonic=lambda: now.s))
    backlog, wide = Backlog(FeedConfig()), arrival(**{f"cell {n}": 1 for n in range(cells)})
    for _ in range(30):
        journal(backlog)
        while backlog.pop():
            pass
        now.s += period_s
        backlog.add([wide._replace(moment=Moment(0.0, now.s))])
    assert backlog.is_gathering == gathers
    now.s += 0.4
    assert not backlog.is_gathering
