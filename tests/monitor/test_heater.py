"""A heater through the monitor, the store and the commands."""

import csv
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from streamer.offline.calibration.stored_peaks import stored_spectrum
from streamer.store.folder import FILE_NAME
from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange
from tests.support.bench import Bench
from tests.support.commands import invoke
from tests.support.live import pulses
from tests.support.stores import Station, stored_peaks

HEATER_S = list(range(30, 1200, 60))
PARTICLES_S = [*range(60, 1200, 120), 573]
LENGTH = 12000
# Both kinds are 100 keV. The signal has 0.5 units for each keV, and loses a tenth of that.
DRIFT = 1 - 0.1 * np.arange(LENGTH) / LENGTH
MARKER = np.zeros(LENGTH)
MARKER[10 * np.array(HEATER_S) - 2] = 5
SIGNALS = {"B": 100 + DRIFT * (pulses(1200, HEATER_S + PARTICLES_S) - 100), "pulser": MARKER}


def marked(energy=100.0, **more):
    return {"channels": {"B": {"heater": "pulser", "heater_energy": energy, **more}}}


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    with Station(folder := tmp_path_factory.mktemp("steady"), **marked()) as station:
        station.send(SIGNALS, 0, LENGTH, size=1000)
        station.stop()
    return folder


def test_heater_pulses_have_their_own_topic_and_are_counted_nowhere():
    bench = Bench(**marked())
    for at in range(0, LENGTH, 20):
        own = {name: values[at : at + 20] for name, values in SIGNALS.items()}
        bench.send(at, **own, C=own["B"])
        bench.preview()
    bench.monitor.close(bench.now)
    assert bench.onsets_s("B/heater") == HEATER_S
    assert bench.onsets_s("B/peak") == sorted(PARTICLES_S)
    previews_s = np.array([one["sample"] / 10 for one in bench.on("B/preview")])
    assert len(previews_s) >= 9 and np.abs(previews_s[:, None] - HEATER_S).min() > 2
    assert [one["energy"] for one in bench.on("B/peak")] == pytest.approx([100] * 11, rel=0.02)
    assert sum(bench.on("B/spectrum")[-1]["counts"]) == len(bench.on("coincidence")) == 11
    status = bench.on("B/status")[-1]
    assert (status["peaks"], status["heater_found"], status["gain_uncertain"]) == (11, 1, False)
    assert status["rate"] == pytest.approx(11 / 1200, rel=0.01)
    assert status["gain"] == pytest.approx(2 / 0.9, rel=0.01)
    assert 0.2 < status["heater_resolution"] < 1


def test_kills_and_other_messages_change_nothing(steady, tmp_path):
    for start, stop in ((0, 2700), (2700, 7530), (7530, 9305), (9305, LENGTH)):
        with Station(tmp_path, **marked()) as station:
            station.send(SIGNALS, start, stop, size=170)
            if stop == LENGTH:
                station.stop()
    kept = [(one.id, one.energy, one.energy_error, one.flags) for one in stored_peaks(tmp_path)]
    assert kept == [
        (one.id, one.energy, one.energy_error, one.flags) for one in stored_peaks(steady)
    ]


@pytest.mark.parametrize("is_checkpoint_lost", [False, True])
def test_the_gain_outlasts_a_new_fit_and_spectra_follow_a_new_energy(tmp_path, is_checkpoint_lost):
    with Station(tmp_path, **marked()) as station:
        station.send(SIGNALS, 0, 8000, size=1000)
        station.stop()
    if is_checkpoint_lost:
        with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db, db:
            db.execute("DELETE FROM checkpoints")
    spectra = {"range": [0, 500], "bins": 50}
    with Station(tmp_path, **marked(205.0, threshold=6.0), spectra=spectra) as station:
        station.send(SIGNALS, 8000, LENGTH, size=1000)
        station.stop()
        assert station.deliver("B/spectrum")[-1]["counts"][20] == 11
        assert is_checkpoint_lost or station.channels["B"].processor.status().stabilised.found == 20
    late = [peak for peak in stored_peaks(tmp_path) if peak.sample > 8000]
    assert [peak.flags for peak in late] == ["heater", "heater", ""] * 3 + ["heater"]


def test_the_store_keeps_heater_pulses_out_of_rates_and_calibration(steady):
    with Reader(steady) as reader:
        assert reader.counts_between("B", np.array([0, 1200])) == [len(PARTICLES_S)]
        assert reader.counts_between("B", np.array([0, 1200]), with_heater=True) == [31]
        spectrum = stored_spectrum(reader, "B", TimeRange())
    assert spectrum.energies == pytest.approx([100] * 10, rel=0.02)


def test_analyze_lists_heater_pulses_and_heights(steady, tmp_path):
    np.savez(tmp_path / "run.npz", **SIGNALS)
    (config := tmp_path / "heater.toml").write_text(
        '[channels.B]\nheater = "pulser"\nheater_energy = 100\nrise = 1.1\ndecay = 3\n'
        'polarity = "positive"\n'
    )
    table = tmp_path / "peaks.csv"
    outcome = invoke("analyze", tmp_path / "run.npz", "--config", config, "-o", table)
    assert "B: 11 peaks" in outcome.output and "20 of 20 pulses found" in outcome.output
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert list(rows[0])[-1] == "height"
    heights = [50 * DRIFT[round(float(row["sample"]))] for row in rows]
    assert [float(row["height"]) for row in rows] == pytest.approx(heights, rel=0.03)
    assert [row["flags"] for row in rows] == [peak.flags for peak in stored_peaks(steady)]


def test_an_alarm_is_raised_when_the_heater_stops_and_clears_when_it_is_back():
    bench = Bench(**marked(), alarms={"delay_s": 0})
    bench.play(**SIGNALS)
    bench.play(LENGTH, B=pulses(900, [800]), pulser=np.zeros(9000))
    assert bench.story() == [("heater_lost", "raised")]
    assert bench.on("B/peak")[-1]["flags"] == "gain_uncertain"
    bench.play(LENGTH + 9000, **{name: values[:3000] for name, values in SIGNALS.items()})
    assert bench.story()[1:] == [("heater_lost", "cleared")]
