"""Files whose rows were taken at uneven times."""

import numpy as np
import pytest

from streamer.config import load_config
from streamer.files.recording import open_recording
from streamer.offline.analysis import OfflineRun
from tests.support.polling import poll_times_s
from tests.support.real_data import real_columns, real_data
from tests.support.signals import save_csv

POLLS_S = poll_times_s("uniform", 200, seed=7)


def read(tmp_path, true_s, stamps_s=None, **options):
    columns = {"time": true_s if stamps_s is None else stamps_s, "A": np.sin(true_s / 2)}
    recording = open_recording(save_csv(tmp_path / "A.csv", **columns), **options)
    pieces = list(recording.pieces())
    times_s = [piece.time_s + np.arange(len(piece)) / recording.rate_hz for piece in pieces]
    values = np.concatenate([piece.samples["A"] for piece in pieces])
    return recording, np.concatenate(times_s), values


def test_polls_are_resampled_with_a_note_and_an_outage_stays_a_gap(tmp_path):
    recording, times_s, values = read(tmp_path, POLLS_S[(POLLS_S < 90) | (POLLS_S > 100)])
    assert f"resampled to {recording.rate_hz:g} Hz" in recording.notes[0]
    assert len(values) / recording.rate_hz == pytest.approx(190, abs=0.5)
    assert values == pytest.approx(np.sin(times_s / 2), abs=0.02)


def test_rows_that_become_uneven_are_kept_as_they_are_until_then(tmp_path):
    true_s = np.append(np.arange(18_000) / 10, 1800 + POLLS_S)
    recording, times_s, values = read(tmp_path, true_s)
    assert "become uneven" in recording.notes[0]
    assert np.array_equal(values[:17_000], np.sin(true_s[:17_000] / 2))
    assert np.diff(times_s) == pytest.approx(0.1)
    assert values == pytest.approx(np.sin(times_s / 2), abs=0.02)


def test_late_stamps_and_a_given_rate_leave_the_rows_as_they_are(tmp_path):
    even_s = np.arange(2000) / 10
    stamps_s = even_s + np.random.default_rng(8).uniform(0, 0.04, 2000)
    assert np.array_equal(read(tmp_path, even_s, stamps_s)[2], np.sin(even_s / 2))
    assert np.array_equal(read(tmp_path, POLLS_S, rate_hz=10)[2], np.sin(POLLS_S / 2))


def test_the_flag_draws_straight_lines(tmp_path):
    _, times_s, values = read(tmp_path, POLLS_S, resample=True)
    assert values == pytest.approx(np.interp(times_s, POLLS_S, np.sin(POLLS_S / 2)))


def test_a_clock_that_is_set_back_loses_no_rows(tmp_path):
    recording, _, values = read(tmp_path, POLLS_S, POLLS_S - 30 * (POLLS_S > 100))
    assert "steps back" in recording.notes[1]
    assert len(values) / recording.rate_hz == pytest.approx(200, abs=0.6)


def test_a_real_routine_log_gives_its_pulses_and_no_heater_edge():
    recording = open_recording(real_data("he3_slow_log.dat"))
    run = OfflineRun(recording, load_config(None, {}), only=[recording.channels[1]])
    peaks = [peak for piece in recording.pieces() for peak in run.feed(piece)] + run.finish()
    clean_s = np.array([peak.timestamp - 1676931645.113 for peak in peaks if not peak.flags])
    misses_s = np.abs(clean_s[:, None] - real_columns("he3_pulses.csv")[0])
    assert np.count_nonzero(misses_s.min(axis=0) < 1.5) >= 5
    # The heater is switched about every 31 s, from 5 s to 281 s.
    assert np.abs(clean_s[:, None] - np.linspace(4.5, 280.5, 10)).min() > 5
