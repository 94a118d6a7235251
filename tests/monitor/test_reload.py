"""New settings and calibrations in a running monitor."""

import csv

import numpy as np
import pytest

import streamer
from daq_sim import simulate
from streamer.feed.formats import Block
from streamer.store.reader import Reader
from tests.support.commands import invoke
from tests.support.live import pulses
from tests.support.stores import EPOCH, Station, stored_peaks, stored_spans

SHAPE = '[analysis]\nrate = 10.0\nrise = 1.1\ndecay = 3.0\npolarity = "positive"\n'
ONSETS_S = np.arange(50, 1200, 50)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "streamer.toml").write_text(SHAPE)
    return tmp_path / "streamer.toml"


def changes(folder):
    with Reader(folder) as reader:
        return reader.settings_changes()


def alarm_story(folder):
    rows = invoke("export", "--data-dir", folder, "--alarms", "-o", "-").stdout.splitlines()
    return [(row["name"], row["action"]) for row in csv.DictReader(rows)]


def energies(folder, **options):
    return streamer.open_store(folder).peaks("A", **options)["energy"]


@pytest.mark.parametrize(
    "more",
    [
        "gain = 2.0",
        "threshold = 7.0",
        'method = "wavelet"',
        '[channels.A]\nrise = 1.12\ndecay = 3.0\nlabel = "Top"',
        "[spectra]\nbins = 20\n[alarms]\nmax_hz = 5",
    ],
)
def test_a_reload_loses_no_sample_and_counts_no_pulse_twice(file, more):
    signals, folder = {"A": pulses(1200, ONSETS_S)}, file.parent
    with Station(folder, file) as station:
        station.send(signals, 0, 6020, size=10)
        station.take_range(signals, 6020, 7000)  # These still wait in the backlog.
        file.write_text(SHAPE + more)
        assert station.ask("reload", by="shift").message.startswith("Changed")
        station.send(signals, 7000, 12_000)
        station.stop()
        status = station.deliver("A/status")[-1]
    assert [peak.sample / 10 for peak in stored_peaks(folder)] == pytest.approx(ONSETS_S, abs=0.3)
    assert (status["samples"], status["missing_samples"], status["restarts"]) == (12_000, 0, 0)
    assert {span.reason for span in stored_spans(folder, "A")} <= {"", "end"}
    assert {(round(one.timestamp - EPOCH), one.by) for one in changes(folder)} == {(602, "shift")}


def test_a_reload_does_not_log_again_what_a_channel_has_learned(file, caplog):
    caplog.set_level("INFO")
    signals = {"A": pulses(1200, ONSETS_S)}
    file.write_text("")
    with Station(file.parent, file) as station:
        station.send(signals, 0, 6000)
        file.write_text("[spectra]\nbins = 20")
        station.ask("reload")
        station.send(signals, 6000, 7000)
    assert caplog.text.count("Channel A has learned its pulses") == 1


def test_a_reload_applies_labels_spectra_alarms_and_the_choice_of_channels(file):
    signals = {name: pulses(1200, ONSETS_S) for name in "ABT"}
    with Station(file.parent, file) as station:
        station.send(signals, 0, 3000)
        file.write_text(
            SHAPE + '[feed]\nignore = ["B"]\n[spectra]\nbins = 20\n[mqtt]\nprefix = "x"\n'
            '[channels.A]\nlabel = "Top"\n[channels.T]\nkind = "slow"\n'
            "[alarms]\nmax_hz = 0.001\ndelay_s = 0"
        )
        assert station.ask("reload").message.endswith("Only a restart applies mqtt.prefix")
        station.send(signals, 3000, 6000)
        assert (list(station.channels), list(station.monitor.slow.channels)) == (["A"], ["T"])
        assert station.deliver("A/status")[-1]["label"] == "Top"
        assert station.retained["B/status"] == station.retained["T/status"] == ""
        assert '"counts":[' in station.retained["A/spectrum"]
        assert (
            station.retained["A/spectrum"].partition('"counts"')[2].partition("]")[0].count(",")
            == 19
        )
        file.write_text(SHAPE)
        station.ask("reload")
        station.send(signals, 6000, 9000)
        assert sorted(station.channels) == ["A", "B", "T"]
    assert ("rate_over_limit", "raised") in alarm_story(file.parent)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gain = ", "not valid TOML"),
        ("gian = 2", "did you mean gain"),
        ('gain = 2\n[channels.A]\ntemplate = "gone.json"', "gone.json"),
        ('[feed]\nselect = ["A"]\n[mqtt]\nname = "north"', "takes a restart"),
    ],
)
def test_a_bad_file_changes_nothing_and_says_why(file, text, cause):
    with Station(file.parent, file) as station:
        station.send({"A": pulses(200, [50])}, 0, 2000)
        monitor, settings = station.monitor, station.loop.config
        file.write_text(SHAPE + text)
        reply = station.ask("reload")
        assert not reply.ok
        assert cause in reply.message
        assert station.monitor is monitor
        assert station.loop.config is settings
    assert changes(file.parent) == []


def test_a_monitor_without_a_file_says_so(tmp_path):
    with Station(tmp_path) as station:
        assert "without --config" in station.ask("reload").message


@pytest.mark.parametrize("way", ["reload", "restart"])
def test_a_new_threshold_does_not_pass_for_a_change_of_rate(file, way):
    signals = {"B": simulate("cell-b", hours=4, seed=2).samples["B"]}
    with Station(file.parent, file) as station:
        station.send(signals, 0, 72_000, size=3000)
        before_hz = station.monitor.alarms.checks["B"].total_rate.reference_hz
        file.write_text(SHAPE + "threshold = 40.0")
        if way == "reload":
            station.ask("reload")
    with Station(file.parent, file) as station:
        station.send(signals, 72_000, 144_000, size=3000)
        assert station.monitor.alarms.checks["B"].total_rate.reference_hz < 0.6 * before_hz
    assert [name for name, _ in alarm_story(file.parent) if name != "poor_fit"] == []
    assert [one.text for one in changes(file.parent)] == [
        "analysis.threshold from the default to 40.0"
    ]


def test_a_calibration_moves_the_past_but_revises_no_peak_and_yields_only_to_a_new_gain(file):
    signals, folder = {"A": pulses(1200, ONSETS_S)}, file.parent
    with Station(folder, file) as station:
        station.send(signals, 0, 6000)
        published = station.deliver()
        assert station.ask("calibrate", channel="A", gain=0.1, unit="keV").ok
        spectrum = station.deliver("A/spectrum")[-1]
        fullest = int(np.argmax(spectrum["counts"]))
        assert (spectrum["unit"], spectrum["edges"][fullest]) == ("keV", pytest.approx(5, abs=0.1))
    file.write_text(SHAPE + "threshold = 6.0")
    with Station(folder, file) as station:
        station.send(signals, 6000, 12_000)
        assert energies(folder) == pytest.approx(5, abs=0.1)
        as_stored = energies(folder, recalibrated=False)
        assert list(as_stored[: len(published)]) == [peak["energy"] for peak in published]
        assert as_stored[len(published) :] == pytest.approx(5, abs=0.1)
        file.write_text(SHAPE + "gain = 3.0")
        station.ask("reload")
        assert energies(folder) == pytest.approx(150, abs=3)
        assert "already" in station.ask("uncalibrate", channel="A").message
    assert "replaces the applied one" in changes(folder)[-1].text
    for flags, first in (
        ([], published[0]["energy"]),
        (["--recalibrated"], 3 * published[0]["energy"]),
    ):
        rows = invoke("export", "--data-dir", folder, "-o", "-", *flags).stdout.splitlines()
        assert float(next(csv.DictReader(rows))["energy"]) == pytest.approx(first)


@pytest.mark.parametrize("way", ["command", "file"])
def test_a_calibration_starts_at_a_range_switch(file, way):
    samples, folder = pulses(1200, ONSETS_S), file.parent
    samples[6250:] = 100 + (samples[6250:] - 100) / 4
    later = f"[channels.A]\ncalibrations = [{{ since = {EPOCH + 625}, gain = 4.0 }}]"
    with Station(folder, file) as station:
        station.send({"A": samples}, 0, 9000)
        refused = station.ask("calibrate", channel="A", gain=4.0, since=EPOCH + 625, unit="keV")
        assert "two units" in refused.message
        if way == "file":
            file.write_text(SHAPE + later)
            assert station.ask("reload").ok
        else:
            assert station.ask("calibrate", channel="A", gain=4.0, since=EPOCH + 625).ok
        station.send({"A": samples}, 9000, 12_000)
        assert energies(folder) == pytest.approx(50, abs=1.5)
        assert energies(folder, recalibrated=False)[-1] == pytest.approx(50, abs=1.5)
        station.ask("calibrate", channel="A", gain=0.5, unit="keV")
        assert energies(folder) == pytest.approx(25, abs=0.75)
    file.write_text(SHAPE + later)
    rows = invoke("analyze", folder, "--config", file, "-o", "-").stdout.splitlines()
    assert [float(row["energy"]) for row in csv.DictReader(rows)] == pytest.approx(
        [50] * 23, abs=1.5
    )


def test_a_heater_keeps_its_say_over_the_gain(file):
    file.write_text(SHAPE + '[channels.A]\nheater = "H"\nheater_energy = 40')
    with Station(file.parent, file) as station:
        station.take(Block({"A": pulses(100, []), "H": np.zeros(1000)}, 0, EPOCH))
        station.work()
        assert "heater_energy" in station.ask("calibrate", channel="A", gain=2.0).message


def test_a_reload_names_a_channel_that_the_feed_has_not_sent(tmp_path, file):
    with Station(tmp_path / "data", file) as station:
        station.send({"A": pulses(10, [])}, 0, 100)
        file.write_text(
            SHAPE + "[alarms.channels.A]\nmin_hz = 1\n[alarms.channels.a]\nmin_hz = 1\n"
        )
        assert "has not sent a yet" in station.ask("reload").message
