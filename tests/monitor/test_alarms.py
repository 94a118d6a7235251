from dataclasses import replace

import numpy as np
import pytest

from daq_sim import simulate
from daq_sim.faults import Fault
from daq_sim.scenarios import RateChange, named
from streamer.alarms.monitor_health import ServiceHealth
from streamer.alarms.notifications import Notifier
from streamer.channel.intervals import Intervals
from streamer.channel.results import ResultChunk
from streamer.config import Config, load_config
from streamer.errors import InputError
from tests.support.bench import EPOCH, Bench
from tests.support.live import ANALYSIS
from tests.support.manual import examples

HOUR = 36_000
ONE = np.ones(1)


def cell_b(hours, changes=(), faults=()):
    scenario = replace(named("cell-b"), rate_changes=tuple(RateChange(*c) for c in changes))
    return simulate(scenario, hours=hours, seed=1, faults=faults).samples["B"]


def logged_notices(bench, caplog):
    """The titles that a notifier logs for the events since the last call."""
    bench.drain()
    notifier = Notifier(Config().notify, Config().alarms.guidance_for)
    before = len(caplog.records)
    notifier.tell(bench.events)
    notifier.close()
    bench.events = []
    return [record.getMessage().partition(":")[0] for record in caplog.records[before:]]


def stale_bench():
    bench = Bench()
    bench.play(A=ONE, B=ONE)
    bench.wait(31)
    return bench


def test_three_alarms_are_retained_as_inactive_from_the_first_sample():
    bench = Bench()
    bench.play(A=ONE)
    for name in ("rate_high", "rate_low", "stale"):
        (alarm,) = bench.on(f"A/alarm/{name}")
        assert (alarm["active"], alarm["level"], alarm["channel"]) == (False, 0, "A")
        assert alarm["guidance"]
    assert all(each.retain for each in bench.published if "/alarm/" in each.topic)


def test_a_rough_run_with_jumps_a_spike_a_gap_and_a_restart_raises_nothing():
    faults = [Fault("jump", 900, size=-300), Fault("spike", 3000), Fault("jump", 5000, size=2000)]
    samples = simulate("rough", hours=4, seed=2, faults=faults).samples["B"]
    bench = Bench()
    bench.play(B=samples[: 2 * HOUR])
    bench.play(3 * HOUR, B=samples[2 * HOUR : 3 * HOUR])
    bench.restart()
    bench.play(5 * HOUR, B=samples[3 * HOUR :])
    bench.wait(5)
    assert bench.story() == []
    status = bench.on("B/status")[-1]
    assert status["reference_rate"] == pytest.approx(0.031, rel=0.2)


def test_a_rate_step_is_dated_alike_at_any_block_size_and_can_be_accepted_after_a_restart():
    samples, raised = cell_b(2.5, changes=[(5400, 4)]), []
    for block in (70, 9000):
        bench = Bench()
        bench.play(B=samples[: 2 * HOUR], block=block)
        raised.append(bench.on("B/alarm/rate_high")[1])
    assert raised[0] == raised[1]
    assert raised[0]["change_time"] == pytest.approx(EPOCH + 5400, abs=120)
    assert raised[0]["rate_before"] == pytest.approx(0.031, rel=0.25)
    bench.restart()
    bench.play(2 * HOUR, B=samples[2 * HOUR : 2 * HOUR + 1])
    assert bench.on("B/alarm/rate_high")[-1]["state"] == "active"
    assert bench.command("accept", "B", "rate_high")["alarms"][0]["state"] == "ok"
    bench.play(2 * HOUR + 1, B=samples[2 * HOUR + 1 :])
    bench.wait(5)
    assert bench.story() == [("rate_high", "raised"), ("rate_high", "accepted")]
    assert bench.on("B/status")[-1]["reference_rate"] == pytest.approx(0.12, rel=0.25)


def test_an_alarm_of_a_band_that_is_removed_from_the_settings_is_released():
    bench = Bench(alarms={"bands": {"low": {"energy": [0, 20], "reference_hz": 0.001}}})
    bench.play(B=cell_b(0.5))
    assert bench.story() == [("rate_high_low", "raised")]
    bench.restart()
    bench.play(HOUR, B=ONE)
    assert bench.on("B/alarm/rate_high_low")[-1]["state"] == "ok"


@pytest.mark.parametrize(
    ("faults", "warming", "name"),
    [
        ([Fault("noise", 3000)], 0, "noise_high"),
        ([Fault("stuck", 3000, duration_s=3000)], 0, "live_low"),
        ([], 0.002, "baseline"),
    ],
)
def test_a_lasting_fault_raises_its_own_alarm_once(faults, warming, name):
    samples = cell_b(1.5, faults=faults)
    bench = Bench()
    bench.play(B=samples + warming * np.maximum(np.arange(len(samples)) - 30_000, 0))
    assert [each for each in bench.story() if each[1] != "worsened"] == [(name, "raised")]


def test_a_range_switch_raises_noise_low_and_gain_shift_until_they_are_accepted():
    samples = cell_b(5)
    samples[2 * HOUR :] *= 0.5
    bench = Bench()
    bench.play(B=samples[: 3 * HOUR], block=3000)
    assert sorted(bench.story()) == [("gain_shift", "raised"), ("noise_low", "raised")]
    bench.restart()
    bench.play(3 * HOUR, B=ONE * samples[3 * HOUR])
    shifted = bench.on("B/alarm/gain_shift")[-1]
    assert (shifted["state"], "about 0.50 times" in shifted["message"]) == ("active", True)
    assert len(bench.command("accept", "B")["alarms"]) == 2
    bench.events = []
    bench.play(3 * HOUR + 1, B=samples[3 * HOUR + 1 :], block=3000)
    assert bench.story() == []


def test_a_new_configured_gain_is_no_shift():
    samples, bench = cell_b(3), Bench()
    bench.play(B=samples[: 2 * HOUR], block=3000)
    bench.restart(analysis=ANALYSIS | {"gain": 3.0})
    bench.play(2 * HOUR, B=samples[2 * HOUR :], block=3000)
    assert max(peak["energy"] for peak in bench.on("B/peak")[-30:]) > 180
    assert bench.story() == []


@pytest.mark.parametrize(
    ("minutes_with_steps", "actions", "most_messages"),
    [
        ([3], ["raised", "cleared"], 2),
        (range(60), ["raised", "cleared"], 7),
        (range(0, 200, 10), ["raised", "cleared"] * 3, 25),
    ],
)
def test_a_clock_that_steps_is_a_warning_at_once_and_no_flood(
    minutes_with_steps, actions, most_messages
):
    bench = Bench(alarms={"live_fraction": 0})
    bench.play(A=ONE)
    for minute in range(300):
        problem = f"The clock stepped in {minute}" if minute in minutes_with_steps else None
        times = (60.0 * minute, 60.0 * (minute + 1), EPOCH - minute, EPOCH - minute - 1)
        chunk = ResultChunk(*times, live_s=0.0, clock_problem=problem)
        bench.monitor.alarms.check(bench.monitor.channels["A"].processor, [chunk], Intervals())
    assert bench.story() == [("clock", action) for action in actions]
    raised, first = bench.events[0], minutes_with_steps[0]
    assert (raised.level, raised.message) == (1, f"The clock stepped in {first}")
    assert raised.timestamp == EPOCH - first - 1
    quiet_minutes = 5 if len(actions) == 2 else 60
    assert bench.events[-1].timestamp == EPOCH - minutes_with_steps[-1] - quiet_minutes - 1
    assert len(bench.on("A/alarm/clock")) <= most_messages


def test_guidance_is_matched_exactly_and_a_bands_alarm_has_that_of_its_kind():
    bands = {"B": {"bands": {"x": {"energy": [0, 1]}}}}
    alarms = {"channels": bands, "guidance": {"rate_low": "Call."}}
    guidance = load_config(overrides={"alarms": alarms}).alarms.guidance_for
    assert (guidance("rate_high_x"), guidance("rate_low_x")) == (guidance("rate_high"), "Call.")
    assert guidance("rate_high") != guidance("stale_heater") == guidance("rate_higher") == ""


def test_a_stale_feed_of_many_channels_is_one_notice_and_one_log_line(caplog):
    bench = Bench()
    bench.play(**{f"c{number}": ONE for number in range(100)})
    caplog.clear()
    bench.wait(31)
    bench.wait(3)
    assert logged_notices(bench, caplog) == ["Alarm feed_stale in @monitor"]
    assert len([record for record in caplog.records if record.levelname == "WARNING"]) == 1
    assert bench.on("c99/alarm/stale")[-1]["active"]


def test_an_alarm_stays_latched_until_it_is_itself_acknowledged():
    bench = stale_bench()
    bench.wait(1)
    bench.play(1, A=ONE, B=ONE)
    bench.wait(5)
    assert bench.command("ack", "A", "stale", by="shift")["ok"]
    states = {a["channel"]: (a["state"], a["level"]) for a in bench.command("list")["alarms"]}
    assert states == {"B": ("latched", 2), "@monitor": ("latched", 2)}
    history = [(e["action"], e["by"]) for e in bench.command("history", "A")["events"]]
    assert history == [("raised", ""), ("cleared", ""), ("acknowledged", "shift")]


def test_a_feed_that_keeps_stalling_does_not_chatter():
    bench = Bench()
    for index in range(0, 200, 10):
        for step in range(8):  # Steadily for a while, or the stalls would be its rhythm.
            bench.play(index + step, A=ONE)
            bench.wait(5)
        for _ in range(8):
            bench.wait(5)
    assert [action for name, action in bench.story() if name == "stale"] == [
        "raised",
        "cleared",
        "raised",
    ]


def test_a_shelf_outlasts_a_restart_and_ends_by_itself(caplog):
    bench = Bench()
    bench.play(A=ONE)
    bench.command("shelve", duration=100)
    bench.restart()
    bench.play(1, A=ONE)
    bench.wait(50)
    bench.wait(5)
    assert (bench.on("A/alarm/stale")[-1]["level"], logged_notices(bench, caplog)) == (0, [])
    bench.wait(50)
    bench.wait(5)
    assert (bench.on("A/alarm/stale")[-1]["state"], len(logged_notices(bench, caplog))) == (
        "active",
        1,
    )


def test_an_acknowledged_warning_comes_back_when_the_disk_gets_fuller():
    bench, states = Bench(), []
    for free_mb in (5000, 900, 1100, 900, 10):
        for _ in range(10):
            bench.wait(5)
            bench.monitor.alarms.note_health(
                ServiceHealth(free_disk_bytes=free_mb * 10**6), *bench.now
            )
        states.append(bench.on("@monitor/alarm/disk_low")[-1]["state"])
        bench.command("ack")
    assert states == ["ok", "active", "acknowledged", "acknowledged", "active"]


def test_only_a_backlog_that_lasts_is_a_warning():
    bench = Bench()
    for backlogs_s, story in (([90, 90, 0] * 5, []), ([90] * 8, [("backlog", "raised")])):
        for backlog_s in backlogs_s:
            bench.wait(5)
            bench.monitor.alarms.note_health(ServiceHealth(backlog_s=backlog_s), *bench.now)
        assert bench.story() == story


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"\xff", "JSON"),
        (b"[" * 4000, "JSON"),
        (b'{"action": "ack"}', "needs a channel"),
        (b'{"action": "mute"}', "'shelve'"),
        (b'{"action": "ack", "channel": "Z", "name": "stale"}', "no channel 'Z'"),
        (b'{"action": "ack", "channel": "A", "name": "stal"}', "rate_high"),
        (b'{"action": "accept", "channel": "A", "name": "stale"}', "no active rate"),
        (b'{"action": "shelve", "channel": "A", "name": "stale", "duration": NaN}', "duration"),
    ],
)
def test_a_bad_command_is_answered_with_its_cause_and_changes_nothing(payload, cause):
    bench = stale_bench()
    before = bench.story()
    bench.obey(payload)
    (reply,) = bench.on("command/reply")
    assert not reply["ok"]
    assert cause in reply["message"]
    assert bench.story() == before


def test_only_changes_are_saved_and_damaged_state_starts_afresh(caplog):
    bench = stale_bench()
    bench.drain()
    bench.state = dict.fromkeys(bench.state, '{"version": 1, "state": 7}')
    bench.wait(5)
    assert bench.monitor.take_results().changes.state == {}
    bench.restart()
    bench.play(A=ONE)
    assert bench.on("A/alarm/stale")[-1]["state"] == "ok"
    assert "is reset" in caplog.text


def test_the_manuals_example_lays_a_channel_over_the_shared_settings(tmp_path):
    (example,) = examples("alarms.md", "toml")
    path = tmp_path / "streamer.toml"
    path.write_text("[alarms]\nchi2 = 3\n" + example)
    own = load_config(path).alarms.of("B")
    assert (own.chi2, own.reference_hz, list(own.bands)) == (3, 0.031, ["electrons"])


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"alarms": {"min_hz": 2, "channels": {"A": {"max_hz": 1}}}}, "below max_hz"),
        ({"alarms": {"guidance": {"stail": "x"}}}, "stale"),
        ({"coincidence": {"groups": {"a": ["A", "B"], "b": ["B", "C"]}}}, "one group"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(tables, cause):
    with pytest.raises(InputError, match=cause):
        load_config(overrides=tables)
