"""Heater pulses and the stabilised gain, on the fit's results as a test makes them up."""

import numpy as np
import pytest

from streamer.alarms.gain_reference import judge_reference
from streamer.channel.gain import open_stabiliser
from streamer.channel.gain.stabiliser import Context
from streamer.config import load_config
from streamer.config.alarms import ChannelAlarms
from streamer.errors import InputError
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape

PERIOD = 2400
MARKED = AnalysisSettings(heater="pulser", heater_energy=40.0)


def pulse(onset, height, error=0.2):
    return Pulse(float(onset), float(height), error, 10.0, height / error)


class Cell:
    """Fires in the middle of each period. A particle of 60 keV follows 100 s later."""

    def __init__(self, heights, settings=MARKED, extra=(), hop=500, marker=None, delay=3):
        self.settings, length = settings, PERIOD * len(heights)
        starts = PERIOD // 2 + PERIOD * np.arange(len(heights))
        if marker is None:
            marker = np.zeros(length)
            marker[starts] = -2.5
        noise = np.random.default_rng(1).normal(0, 0.2, len(heights))
        pulses = [*extra]
        for start, height, error in zip(starts, heights, noise, strict=True):
            pulses += [pulse(start + delay, height + error)] if height else []
            pulses.append(pulse(start + 1000, 1.5 * (height or 40)))
        pulses.sort(key=lambda one: one.onset)
        self.stabiliser = stabiliser = open_stabiliser(settings, None)
        context, results = Context(settings, PulseShape(1.1, 3.0), 0.0), []
        for at in range(0, length, hop):
            stop = min(at + hop, length)
            stabiliser.receive(at, 0, False, marker[at:stop])
            own = [one for one in pulses if at <= one.onset < stop]
            results.append(stabiliser.follow(FitResult(at, stop, own), context))
        results.append(stabiliser.flush(context))
        assert [one.start for one in results] == [0, *(one.stop for one in results[:-1])]
        self.dead = [span for one in results for span in one.dead]
        self.pulses = [one for result in results for one in result.pulses]
        self.heater_onsets = [one.onset for one in self.pulses if "heater" in one.flags]
        self.particles = [one for one in self.pulses if one.onset % PERIOD == 2200]
        self.energies = np.array([one.height * one.gain for one in self.particles])
        self.errors = self.energies * [one.relative_gain_error for one in self.particles]
        self.uncertain = np.array(["gain_uncertain" in one.flags for one in self.particles])
        self.status = stabiliser.status(settings)
        self.finding = judge_reference(self.status, ChannelAlarms())


def swing(count):
    return 40 * (1 + 0.15 * np.sin(2 * np.pi * np.arange(count) * 240 / 25200))


def test_a_drift_is_followed_within_the_stated_error():
    cell = Cell(swing(105) / 8)  # The noise is then 4 % of a heater pulse.
    assert 0.5 < np.sqrt(np.mean(((cell.energies - 60) / cell.errors) ** 2)) < 1.5
    cell = Cell(swing(105))
    assert np.std(cell.energies) < 0.3
    assert cell.status.resolution == pytest.approx(0.25, abs=0.07)
    assert (cell.status.found, cell.status.fired, cell.finding.level) == (105, 105, 0)


def test_without_its_energy_the_heater_keeps_the_configured_gain():
    cell = Cell(swing(30), AnalysisSettings(heater="pulser", gain=2.0))
    assert cell.energies == pytest.approx(120, rel=0.02)
    assert not cell.uncertain.any()


def test_peaks_are_flagged_until_two_heater_pulses_agree():
    cell = Cell([0.4 * 40] * 4, extra=[pulse(100, 24)])
    early = cell.pulses[0]
    assert (early.flags, early.relative_gain_error) == (("gain_uncertain",), 1.0)
    assert cell.uncertain.tolist() == [True, False, False, False]


def test_results_do_not_depend_on_where_the_fit_settles():
    onsets, hops = (1195, 3612, 6030), (37, 1201, 12000)
    cells = [Cell(swing(5), extra=[pulse(at, 9) for at in onsets], hop=hop) for hop in hops]
    assert cells[0].pulses == cells[1].pulses == cells[2].pulses


@pytest.mark.parametrize("delay", [-2, 0, 25])
@pytest.mark.parametrize(("lag", "height"), [(-8, 7), (8, 7), (10, 90), (-15, 40), (15, 40)])
def test_a_particle_next_to_a_heater_pulse_stays_a_particle(delay, lag, height):
    cell = Cell([40] * 6, extra=[pulse(4 * PERIOD + 1200 + delay + lag, height)], delay=delay)
    assert cell.heater_onsets == [1200 + delay + PERIOD * number for number in range(6)]


def test_pile_up_that_was_fitted_as_one_pulse_does_not_pull_the_gain():
    cell = Cell([40] * 10 + [47.3, 47.3] + [40] * 3)
    gains = [one.gain for one in cell.particles]
    assert gains[9:] == pytest.approx([1] * 6, abs=0.01)
    assert np.flatnonzero(cell.uncertain).tolist() == [0, 10, 11]


def test_a_first_heater_pulse_under_pile_up_does_not_set_the_scale():
    cell = Cell([100] + [40] * 5, AnalysisSettings(heater="pulser"))
    assert cell.energies[1:] == pytest.approx(60, rel=0.02)


@pytest.mark.parametrize(("factor", "wait"), [(0.1, 1), (0.9, 1), (1.1, 2), (10, 2)])
def test_a_step_is_followed_and_the_peaks_meanwhile_say_that_they_are_wrong(factor, wait):
    cell = Cell([40] * 10 + [40 * factor] * 6)
    assert len(cell.heater_onsets) == 16
    assert np.flatnonzero(cell.uncertain).tolist() == [0, *range(10, 10 + wait)]
    assert cell.energies[10 + wait :] == pytest.approx(60, rel=0.02 / min(factor, 1))
    assert (np.abs(cell.energies - 60) < 3 * cell.errors).all()


def test_a_heater_that_stops_flags_the_peaks_and_raises_the_alarm():
    marker = np.zeros(20 * PERIOD)
    marker[1200 : 8 * PERIOD : PERIOD] = 1
    cell = Cell([40] * 8 + [0] * 12, marker=marker)
    assert np.flatnonzero(cell.uncertain).tolist() == [0, *range(12, 20)]
    assert cell.errors[-1] > 5 > 0.5 > cell.errors[7]
    assert (cell.finding.name, cell.finding.level) == ("heater_lost", 2)
    assert cell.status.found_share is None
    assert "announced no heater pulse for 50 min" in cell.finding.message


def test_the_gain_is_measured_anew_after_a_restart_of_the_daq():
    stabiliser = Cell([40] * 5).stabiliser
    marker, at = np.zeros(3 * PERIOD), 5 * PERIOD
    marker[[500, 500 + PERIOD]] = 1
    stabiliser.receive(at, 0, True, marker)
    pulses = [pulse(at + onset, 50) for onset in (100, 503, 503 + PERIOD, 1000 + PERIOD)]
    context = Context(MARKED, PulseShape(1.1, 3.0), 0.0)
    first, *_, last = stabiliser.follow(FitResult(at, 8 * PERIOD, pulses), context).pulses
    assert first.flags == ("gain_uncertain",) and first.relative_gain_error > 0.1
    assert (last.flags, last.gain) == ((), pytest.approx(0.8))


def test_firings_without_a_pulse_take_no_particle_and_are_counted():
    extra = [pulse(number * PERIOD + 1230, 7) for number in range(6, 12)]
    cell = Cell([40] * 6 + [0] * 6, extra=extra)
    assert (len(cell.heater_onsets), cell.status.found_share, cell.finding.level) == (6, 0.5, 2)
    assert cell.finding.message.startswith("6 of the last 12 heater pulses were found")
    assert Cell([40] * 4 + [0, 40] * 4).finding.level == 1


def test_a_long_firing_is_dead_time_and_a_missing_marker_flags_the_peaks():
    marker = np.zeros(2 * PERIOD)
    marker[1200:1800], marker[3000:4000] = 1, np.nan
    cell = Cell([40, 40], marker=marker, extra=[pulse(1810, 5)], hop=4800)
    assert cell.dead == [DeadSpan(1190, 1964, "step")]
    flagged = [(one.onset, "no_marker" in one.flags) for one in cell.pulses]
    assert flagged == [(2200, False), (3603, True), (4600, False)]
    assert cell.status.fired == 0


def test_a_line_holds_the_gain_beside_another():
    settings, rng = AnalysisSettings(gain_line=7.3, gain=1.05), np.random.default_rng(2)
    onsets, energies = 600.0 * np.arange(720), rng.choice([5.6, 7.3, 13.6], 720)
    heights = energies * (1 - 0.2 * onsets / onsets[-1]) + rng.normal(0, 0.2, 720)
    result = FitResult(0, 600 * 720, list(map(pulse, onsets, heights)))
    context = Context(settings, PulseShape(1.1, 3.0), 0.0)
    pulses = open_stabiliser(settings, None).follow(result, context).pulses
    assert pulses[0].flags == ("gain_uncertain",) and not pulses[-1].flags
    ratios = np.array([one.height * one.gain for one in pulses]) / energies
    assert np.median(ratios[200:].reshape(4, -1), axis=1) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("keys", [{"heater": "H", "gain_line": 7.3}, {"gain_line_window": 0.2}])
def test_keys_that_contradict_each_other_are_refused(keys):
    with pytest.raises(InputError, match="gain_line"):
        load_config(overrides={"channels": {"B": keys}})
