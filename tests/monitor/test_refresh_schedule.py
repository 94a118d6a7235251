"""When channels publish their status again."""

from collections import Counter

import numpy as np

from streamer.monitor.refresh_schedule import RefreshSchedule


def schedule_of(count, now_s):
    schedule = RefreshSchedule(period_s=10.0)
    for number in range(count):
        schedule.add(str(number), (number + 0.5) / count, now_s)
    return schedule


def test_each_channel_comes_once_in_every_period_and_not_all_together():
    schedule = schedule_of(20, now_s=1003.3)
    for start_s in (1003.3, 1013.3, 1023.3):
        due = [schedule.take_due(start_s + s) for s in np.arange(0.05, 10, 0.1)]
        assert Counter(name for group in due for name in group) == {str(n): 1 for n in range(20)}
        assert max(map(len, due)) == 4


def test_a_channel_that_joins_within_a_slot_need_not_wait_for_a_period():
    schedule = schedule_of(1, now_s=0.0)
    assert schedule.take_due(10.1) == ["0"]
    schedule.add("new", 0.0, 10.2)
    assert (schedule.take_due(10.3), schedule.take_due(10.4)) == (["new"], [])


def test_refreshes_missed_in_a_stall_are_not_made_up_for_and_a_removed_channel_has_none():
    schedule = schedule_of(4, now_s=0.0)
    schedule.remove("2")
    assert sorted(schedule.take_due(500.0)) == ["0", "1", "3"]
    assert schedule.take_due(500.1) == []
