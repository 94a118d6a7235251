"""Marked periods: their commands, and what an excluded one does to spectra and alarms."""

import numpy as np
import pytest

from streamer.monitor import marks
from tests.support.bench import EPOCH, Bench
from tests.support.live import pulses

HOUR_S = 3600


def run(*parts, seed=0):
    """Pulses at random times, with a rate in hertz for each length in seconds."""
    rng, onsets_s, start_s = np.random.default_rng(seed), [], 0
    for length_s, rate_hz in parts:
        grid = np.arange(start_s + 10, start_s + length_s - 10, 8)
        onsets_s += grid[rng.random(len(grid)) < 8 * rate_hz].tolist()
        start_s += length_s
    return pulses(start_s, onsets_s), np.array(onsets_s)


def periods(bench):
    return [
        (one.label, one.since - EPOCH, one.until and one.until - EPOCH, one.exclude)
        for one in bench.ask("marks").marks
    ]


def test_a_run_lasts_until_the_next_and_an_exclusion_interrupts_none():
    bench, samples = Bench(), pulses(500, [])
    for start_s, action, fields in (
        (0, "mark", {"label": "source in"}),
        (100, "mark", {"label": "transfer", "exclude": True}),
        (200, "end_mark", {"label": "transfer"}),
        (300, "mark", {"label": "fill", "exclude": True}),
        (400, "mark", {"label": "source out"}),
    ):
        bench.send(10 * start_s, A=samples[10 * start_s : 10 * start_s + 1000])
        assert bench.ask(action, **fields).ok
    assert periods(bench) == [
        ("source in", 100, 500, False),
        ("transfer", 200, 300, True),
        ("fill", 400, 500, True),
        ("source out", 500, None, False),
    ]


def test_an_exclusion_goes_on_when_the_daq_starts_its_clock_again():
    bench, samples = Bench(), pulses(1000, [])
    bench.play(A=samples, B=samples)
    bench.ask("mark", label="transfer", exclude=True, since=EPOCH + 900)
    bench.play(A=samples[:3000] + 1, B=samples[:3000] + 1)
    bench.ask("end_mark", label="transfer")
    assert periods(bench) == [
        ("transfer", pytest.approx(0, abs=1), pytest.approx(300), True),
        ("transfer", 900, pytest.approx(1000, abs=1), True),
    ]


def test_a_mark_is_corrected_removed_published_and_outlasts_a_restart():
    bench, period = Bench(), {"label": "run", "since": EPOCH, "until": EPOCH + 60}
    (made,) = bench.ask("mark", **period).marks
    assert bench.ask("mark", **period).marks == [made]  # Delivered twice.
    (other,) = bench.ask("mark", label="other", since=EPOCH + 100).marks
    bench.ask("mark", label="other", until=EPOCH + 150)
    bench.ask("edit_mark", mark_id=made.mark_id, label="fill", until=None, exclude=True)
    bench.restart()
    assert periods(bench) == [("fill", 0, None, True), ("other", 100, 150, False)]
    bench.ask("unmark", mark_id=other.mark_id)
    assert [one["label"] for one in bench.on("marks")[-1]["marks"]] == ["fill"]
    assert bench.ask("mark", **period).marks[0].mark_id not in (made.mark_id, other.mark_id)


@pytest.mark.parametrize(
    ("action", "fields", "cause"),
    [
        ("mark", {}, "needs a label"),
        ("mark", {"label": "  "}, "blank"),
        ("mark", {"label": "a\nb"}, "printable"),
        ("mark", {"label": "x" * 65}, "64"),
        ("mark", {"label": "x", "since": 5, "until": 5}, "before until"),
        ("mark", {"label": "x", "since": 1.7e12}, "since"),
        ("mark", {"label": "x", "channel": "Z"}, "no channel 'Z'"),
        ("mark", {"label": "x", "since": 1, "until": 2}, "marks already"),
        ("end_mark", {"label": "x"}, "goes on"),
        ("end_mark", {"label": "run", "until": 0}, "begins after"),
        ("edit_mark", {"mark_id": "1", "until": 0}, "before until"),
        ("unmark", {"mark_id": "9"}, "no mark '9'"),
    ],
)
def test_a_bad_mark_is_refused_with_its_cause(action, fields, cause, monkeypatch):
    bench = Bench()
    bench.ask("mark", label="run", since=EPOCH)
    monkeypatch.setattr(marks, "MOST_MARKS", 1 if "already" in cause else 9)
    reply = bench.ask(action, **fields)
    assert not reply.ok
    assert cause in reply.message
    assert periods(bench) == [("run", 0, None, False)]


@pytest.mark.parametrize("when", ["before", "afterwards", "never"])
def test_a_transfer_leaves_the_spectrum_the_live_time_and_the_rate_alarms(when):
    samples, onsets_s = run((2 * HOUR_S, 0.02), (1800, 0.12), (240, 0.02))
    transfer = {"since": EPOCH + 2 * HOUR_S, "until": EPOCH + 2 * HOUR_S + 1800}
    bench = Bench()
    if when == "before":
        bench.ask("mark", label="transfer", exclude=True, **transfer)
    bench.play(A=samples, block=3000)
    if when == "afterwards":
        bench.ask("mark", label="transfer", exclude=True, **transfer)
    bench.monitor.close(bench.now)

    stories = {"before": [], "afterwards": ["raised", "cleared"], "never": ["raised"]}
    assert [action for _, action in bench.story() if action != "worsened"] == stories[when]
    assert len(bench.on("A/peak")) == len(onsets_s)
    if when != "never":
        kept = np.count_nonzero((onsets_s < 2 * HOUR_S) | (onsets_s > 2 * HOUR_S + 1800))
        spectrum, status = bench.on("A/spectrum/24h")[-1], bench.on("A/status")[-1]
        assert sum(spectrum["counts"]) == kept
        assert spectrum["live_time"] == pytest.approx(2 * HOUR_S + 240, abs=1)
        assert status["reference_rate"] == pytest.approx(kept / (2 * HOUR_S + 240), rel=0.02)
        assert status["live_fraction"] > 0.999


def test_an_exclusion_elsewhere_leaves_a_real_change_of_rate_raised():
    samples, _ = run((2 * HOUR_S, 0.02), (1800, 0.12))
    bench = Bench()
    bench.play(A=samples, block=3000)
    bench.ask("mark", label="fill", exclude=True, since=EPOCH + 600, until=EPOCH + 1200)
    (alarm,) = bench.command("list")["alarms"]
    assert (alarm["name"], alarm["state"]) == ("rate_high", "active")
    assert bench.on("A/status")[-1]["reference_rate"] == pytest.approx(0.02, rel=0.25)


@pytest.mark.parametrize("excluded", [True, False])
def test_noise_during_a_transfer_raises_nothing_even_after_it(excluded):
    samples = pulses(7200, [])
    samples[36_000:48_000] += np.random.default_rng(1).normal(0, 6, 12_000)
    bench = Bench()
    bench.ask("mark", label="fill", exclude=excluded, since=EPOCH + 3600, until=EPOCH + 4800)
    bench.play(A=samples, block=600)
    assert (("noise_high", "raised") in bench.story()) != excluded


def test_a_silence_is_held_only_in_its_channel_and_only_while_the_exclusion_lasts():
    bench = Bench()
    bench.send(0, A=pulses(100, []), B=pulses(100, []))
    bench.ask("mark", label="rewiring", exclude=True, channel="A", until=EPOCH + 500)
    bench.wait(100)
    assert {(one.channel, one.name) for one in (bench.drain(), *bench.events)[1:]} == {
        ("B", "stale"),
        ("@monitor", "feed_stale"),
    }
    bench.wait(250)
    assert not bench.on("A/alarm/stale")[-1]["active"]
    bench.wait(100)
    assert bench.on("A/alarm/stale")[-1]["active"]
