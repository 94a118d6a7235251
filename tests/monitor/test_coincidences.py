import numpy as np
import pytest

from streamer.feed.formats import Block
from tests.support.bench import EPOCH, Bench
from tests.support.brokers import waiting_events
from tests.support.live import ANALYSIS, pulses
from tests.support.stores import Station

A, B = pulses(600, [100, 200, 300]), pulses(600, [100.2, 202, 400])


def found(bench):
    return [(round(c["timestamp"] - EPOCH), c["channels"]) for c in bench.on("coincidence")]


def test_a_cell_that_lags_still_finds_its_partner_and_a_spectrum_leaves_them_out():
    bench = Bench(spectra={"without_coincidences_s": {"single": 3600}})
    bench.play(A=A, B=B[:10])
    assert found(bench) == []
    bench.play(10, B=B[10:])
    bench.wait(5)
    assert found(bench) == [(100, ["A", "B"])]
    first_ids = [bench.on(f"{cell}/peak")[0]["id"] for cell in "AB"]
    assert bench.on("coincidence")[0]["peak_ids"] == first_ids
    totals = [sum(bench.on(topic)[-1]["counts"]) for topic in ("A/spectrum", "A/spectrum/single")]
    assert totals == [3, 2]


@pytest.mark.parametrize(("stale_s", "held_s"), [(30, 30), (1000, 120)])
def test_a_cell_that_settles_nothing_holds_the_others_for_a_bounded_time(stale_s, held_s):
    bench = Bench(feed={"stale_s": stale_s})
    bench.play(A=A, B=B, C=np.ones(1))
    bench.wait(held_s - 1)
    assert found(bench) == []
    bench.wait(2)
    assert found(bench) == [(100, ["A", "B"])]


def test_peaks_that_wait_outlast_a_kill(tmp_path):
    with Station(tmp_path) as station:
        station.take(Block({"C": np.ones(1)}, 0, EPOCH))
        station.send({"A": A, "B": B}, 0, 6000)
        station.monitor.tick(station.now, 0.0)
        station.commit()
        assert waiting_events(station.outbox) > 6
        assert not any(one.topic == "coincidence" for one in station.outbox.take())
    with Station(tmp_path) as station:
        station.stop()
        (coincidence,) = station.deliver("coincidence")
    assert (round(coincidence["timestamp"] - EPOCH), coincidence["channels"]) == (100, ["A", "B"])


def test_the_veto_outlasts_a_restart_with_a_new_gain(tmp_path):
    spectra = {"without_coincidences_s": {"single": 3600}, "range": [0, 240], "bins": 4}
    with Station(tmp_path, spectra=spectra) as station:
        station.send({"A": A, "B": B}, 0, 6000)
        station.stop()
    with Station(tmp_path, spectra=spectra, analysis=ANALYSIS | {"gain": 3.0}) as station:
        station.stop()
        assert station.deliver("A/spectrum/single")[-1]["counts"] == [0, 0, 2, 0]


@pytest.mark.parametrize(
    ("groups", "expected"), [({}, []), ({"tower": ["A", "B", "absent"]}, [(100, ["A", "B"])])]
)
def test_many_cells_are_searched_only_within_groups(groups, expected, caplog):
    bench = Bench(coincidence={"max_ungrouped": 2, "groups": groups})
    bench.play(A=A, B=B, C=A)
    bench.monitor.close(bench.now)
    assert found(bench) == expected
    assert ("need groups" in caplog.text) == (not groups)
