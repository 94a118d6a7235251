import numpy as np
import pytest

from tests.support.desk import EPOCH, Desk
from tests.support.live import pulses

A, B = pulses(600, [100, 200, 300]), pulses(600, [100.2, 202, 400])


def found(desk):
    return [(round(c["timestamp"] - EPOCH), c["channels"]) for c in desk.on("coincidence")]


def test_a_cell_that_lags_still_finds_its_partner_and_a_spectrum_leaves_them_out():
    desk = Desk(spectra={"without_coincidences_s": {"single": 3600}})
    desk.play(A=A, B=B[:10])
    assert found(desk) == []
    desk.play(10, B=B[10:])
    desk.wait(5)
    assert found(desk) == [(100, ["A", "B"])]
    first_ids = [desk.on(f"{cell}/peak")[0]["id"] for cell in "AB"]
    assert desk.on("coincidence")[0]["peak_ids"] == first_ids
    totals = [sum(desk.on(topic)[-1]["counts"]) for topic in ("A/spectrum", "A/spectrum/single")]
    assert totals == [3, 2]


@pytest.mark.parametrize(("stale_s", "held_s"), [(30, 30), (1000, 120)])
def test_a_cell_that_settles_nothing_holds_the_others_for_a_bounded_time(stale_s, held_s):
    desk = Desk(feed={"stale_s": stale_s})
    desk.play(A=A, B=B, C=np.ones(1))
    desk.wait(held_s - 1)
    assert found(desk) == []
    desk.wait(2)
    assert found(desk) == [(100, ["A", "B"])]


def test_peaks_that_wait_outlast_a_crash():
    desk, after = Desk(), Desk()
    desk.play(A=A, B=B, C=np.ones(1))
    after.monitor.restore(desk.monitor.saved())
    after.play(6000, A=np.ones(1))
    after.wait(121)
    assert (found(desk), found(after)) == ([], [(100, ["A", "B"])])


@pytest.mark.parametrize(
    ("groups", "expected"), [({}, []), ({"tower": ["A", "B", "absent"]}, [(100, ["A", "B"])])]
)
def test_many_cells_are_searched_only_within_groups(groups, expected, caplog):
    desk = Desk(coincidence={"max_ungrouped": 2, "groups": groups})
    desk.play(A=A, B=B, C=A)
    desk.monitor.close(desk.now)
    assert found(desk) == expected
    assert ("need groups" in caplog.text) == (not groups)
