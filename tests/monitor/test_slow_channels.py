import numpy as np
import pytest

import streamer
from streamer.errors import InputError
from streamer.feed.formats import Block
from tests.support.bench import EPOCH, Bench
from tests.support.commands import invoke
from tests.support.live import ANALYSIS, config, pulses
from tests.support.stores import Station

SLOW = {
    "analysis": ANALYSIS | {"gain": 50.0, "unit": "keV"},
    "channels": {"T": {"kind": "slow", "unit": "mK", "gain": 1000.0, "label": "Mixing chamber"}},
    "alarms": {"channels": {"T": {"limits": [8, 15]}}},
}


def send_minutes(bench, values_mk):
    for value_mk in values_mk:
        bench.wait(60)
        bench.receive(Block({"T": np.array([value_mk / 1000])}, None, bench.now.unix_s))
        bench.wait(0)


def test_once_a_minute_is_neither_stale_nor_fitted_and_keeps_its_own_unit():
    bench = Bench(**SLOW)
    send_minutes(bench, [10, 10.5, 30, 10, 11])
    assert (bench.story(), bench.monitor.channels) == ([], {})
    latest = bench.on("T/value")[-1]
    assert (latest["value"], latest["unit"], latest["label"]) == (11, "mK", "Mixing chamber")
    bench.wait(301)
    assert ("stale", "raised") in bench.story()
    assert bench.on("T/value")[-1]["state"] == "stale"


def test_a_value_out_of_range_raises_one_alarm_which_outlasts_a_restart():
    bench = Bench(**SLOW)
    send_minutes(bench, [10] * 3 + [16] * 6 + [14.95, 15.1] * 6)
    bench.restart(**SLOW)
    send_minutes(bench, [16] * 3)
    assert bench.story() == [("out_of_range", "raised")]
    assert "upper limit is 15 mK" in bench.on("T/alarm/out_of_range")[-1]["message"]
    send_minutes(bench, [10] * 6)
    assert bench.story()[1:] == [("out_of_range", "cleared")]


def test_an_exclusion_holds_its_alarm():
    bench = Bench(**SLOW)
    bench.ask("mark", label="transfer", exclude=True, since=EPOCH, until=EPOCH + 1200)
    send_minutes(bench, [30] * 19)
    assert bench.story() == []
    send_minutes(bench, [30] * 7)
    assert bench.story() == [("out_of_range", "raised")]


def test_the_feed_is_stale_once_its_cells_are_and_a_slow_channel_can_be_retired():
    bench = Bench(**SLOW)
    bench.send(0, A=pulses(60, []), T=np.full(600, 0.01))
    bench.wait(31)
    assert sorted(bench.story()) == [("feed_stale", "raised"), ("stale", "raised")]
    assert bench.ask("retire", channel="T").ok
    assert [one.payload for one in bench.drain() if one.topic == "T/value"] == [""]


def test_readings_in_blocks_and_alone_are_stored_with_their_times(tmp_path):
    with Station(tmp_path, **SLOW) as station:
        station.send({"A": pulses(300, [100]), "T": np.arange(3000) / 1e5}, 0, 3000)
        for time in EPOCH + np.array([400, 461.5, 519]):
            station.take(Block({"T": np.array([time - EPOCH])}, None, time))
        station.stop()
    store = streamer.open_store(tmp_path)
    samples = store.samples("T", EPOCH + 299.75)
    assert samples["time"] - EPOCH == pytest.approx([299.8, 299.9, 400, 461.5, 519])
    assert samples["value"] == pytest.approx([0.02998, 0.02999, 400, 461.5, 519])
    early = store.trends("T", until=EPOCH + 300)
    assert early["value"] == pytest.approx((early["time"] - EPOCH) / 10, abs=0.01)
    assert (early["low"][0], early["high"][-1]) == (0, pytest.approx(29.99))
    assert "T" not in invoke("analyze", tmp_path).stdout.split()
    exported = invoke("export", "--data-dir", tmp_path, "--samples", "--channel", "T", "-o", "-")
    assert exported.stdout.splitlines()[-1] == f"{EPOCH + 519},519.0"


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"channels": {"T": {"kind": "slow", "threshold": 4}}}, "not fitted"),
        ({"alarms": {"channels": {"B": {"limits": [1, 2]}}}}, 'kind = "slow"'),
        ({"alarms": {"limits": [1, 2]}}, "alarms.channels.NAME"),
        (SLOW | {"alarms": {"channels": {"T": {"limits": [2, 1]}}}}, "lowest first"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(sections, cause):
    with pytest.raises(InputError, match=cause):
        config(**sections)
