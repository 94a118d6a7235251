"""The width of a wire that the simulator integrates from its equation."""

import copy

import numpy as np
import pytest

from daq_sim import Background, Heater, Readout, Retuning, simulate
from streamer.files.sweep import read_resonance
from streamer.fit.wire.resonance import Resonance, Wire
from streamer.fit.wire.width import WidthFilter
from tests.support.real_data import real_data
from tests.support.wires import INPUTS, rows_of, wire_scenario

WIRE = Wire(**INPUTS, resonance=Resonance(512.0, 0.3, (0.24, 0.18), (0.02, -0.01)))
QUIET = {"sources": (), "background": Background(waves=()), "hours": 1 / 6}
LOCK_IN = {"readouts": (Readout(filter_order=4, filter_s=0.3),)}
HZ_PER_KEV = 0.0008


def steady_rows(scenario=None, width_hz=0.3, noise_share=0.0, **wire):
    wire |= {"first_width_hz": width_hz, "last_width_hz": width_hz, "noise_share": noise_share}
    return rows_of(simulate(wire_scenario(QUIET | (scenario or {}), **wire)))


def widths_hz(rows, rate_hz=10.0):
    return WidthFilter().push(rows, WIRE, rate_hz)


@pytest.mark.parametrize("width_hz", [0.15, 0.3, 1.2])
@pytest.mark.parametrize("energy_kev", [5.0, 764.0])
def test_shape_and_gain_depend_on_neither_temperature_nor_size(width_hz, energy_kev):
    heater = Heater(energy_kev=energy_kev, first_s=10.037)
    rows = steady_rows({"heater": heater, "hours": 0.01}, width_hz)
    found_kev = (widths_hz(rows) - width_hz) / HZ_PER_KEV
    # The decay through the low-pass, which leads by half a sample as each step is averaged.
    since_s, lag_s = (np.arange(360) / 10 - 10.037).clip(min=0), 1 / (np.pi * 0.3)
    shape = (np.exp(-since_s / 3) - np.exp(-since_s / lag_s)) * 3 / (3 - lag_s)
    assert found_kev / energy_kev == pytest.approx(shape, abs=0.003)


def test_at_steps_longer_than_the_lag_it_is_the_steady_state():
    rows = steady_rows({"heater": Heater(energy_kev=5000.0), "rate_hz": 1.0}, width_hz=30.0)
    steady_hz = ((0.24 + 0.18j) / (rows[:, 0] + 1j * rows[:, 1] - (0.02 - 0.01j))).real
    found_hz = widths_hz(rows, 1.0)
    memory = np.exp(-np.pi * 0.3)
    unfiltered_hz = (found_hz[1:] - memory * found_hz[:-1]) / (1 - memory)
    assert np.ptp(steady_hz) > 2
    assert unfiltered_hz == pytest.approx(steady_hz[1:], abs=0.01)


def sweep_from(at_s, dwell_s):
    steps = [Retuning(at_s + n * dwell_s, f) for n, f in enumerate(np.linspace(-1.2, 1.2, 61))]
    return (*steps, Retuning(at_s + 61 * dwell_s, 0.04))


@pytest.mark.parametrize("readout", [{}, LOCK_IN], ids=["direct", "lock-in"])
@pytest.mark.parametrize(
    ("retunings", "most_dead_s"),
    [
        ((Retuning(100.03, 0.04, 1.5),), 11),
        (tuple(Retuning(40.03 * n, 0.04, 1 + 0.005 * n) for n in (1, 2, 3)), 33),
        ((Retuning(100.03, -0.1),), 11),
        ((Retuning(100.03, 0.04, 0.0), Retuning(200.03, 0.04)), 112),
        (sweep_from(100.03, 0.5), 45),
        (sweep_from(100.03, 6.0), 390),
    ],
    ids=["drive", "small-drive", "frequency", "off", "fast-sweep", "slow-sweep"],
)
def test_retunings_leave_dead_time_and_no_trace(retunings, most_dead_s, readout):
    found_hz = widths_hz(steady_rows(readout, retunings=retunings))
    assert np.nanmax(abs(found_hz - 0.3)) < 0.1 * HZ_PER_KEV
    assert 10 < np.isnan(found_hz).sum() / 10 < most_dead_s


def test_a_tracked_frequency_stays_live():
    detunings_hz = np.random.default_rng(1).normal(0.04, 0.004, 300)
    retunings = tuple(Retuning(2.0 * n + 1, one) for n, one in enumerate(detunings_hz))
    found_hz = widths_hz(steady_rows(LOCK_IN, retunings=retunings))
    assert abs(found_hz - 0.3).max() < 0.5 * HZ_PER_KEV


@pytest.mark.parametrize(("noise", "held_rows"), [(0.001, 1), (0.01, 1), (0.004, 10)])
def test_a_noisy_drive_stays_live_and_its_step_is_still_seen(noise, held_rows):
    rows = steady_rows(retunings=(Retuning(400.0, 0.04, 1.2),))
    rows[:, 2] *= np.random.default_rng(2).normal(1, noise, 6000 // held_rows).repeat(held_rows)
    is_dead = np.isnan(widths_hz(rows))
    assert is_dead[4000:4100].all()
    assert is_dead.mean() < 0.15 and not is_dead[4200:].any()


def test_a_flickering_last_digit_of_the_drive_stays_live():
    rows = steady_rows()
    rows[150::150, 2] = 1.002
    assert not np.isnan(widths_hz(rows)[300:]).any()


def spoiled_rows():
    rows = steady_rows(noise_share=0.0015, retunings=(Retuning(30.0, 0.1, 1.2),))[:1500]
    for column in range(4):
        rows[600 + 100 * column, column] = np.nan
    rows[1000, 0], rows[1100, 2] = np.inf, 0.0
    return rows


def test_a_bad_input_is_dead_time_and_does_not_linger():
    found_hz = widths_hz(spoiled_rows())
    assert np.isnan(found_hz[600:1200:100]).all()
    assert found_hz[602:1100:100] == pytest.approx([0.3] * 5, abs=0.002)
    assert found_hz[1400:] == pytest.approx(0.3, abs=0.002)


@pytest.mark.parametrize("size", [1, 7])
def test_the_cuts_change_nothing(size):
    rows, width, pieces = spoiled_rows(), WidthFilter(), []
    for first in range(0, len(rows), size):
        width = copy.deepcopy(width)
        pieces.append(width.push(rows[first : first + size], WIRE, 10.0))
    np.testing.assert_array_equal(np.concatenate(pieces), widths_hz(rows))
    assert width.detuning_hz == pytest.approx(0.1, abs=0.001)


def test_the_real_log_has_the_known_width():
    time_s, frequency_hz, x, y, drive = np.loadtxt(real_data("wire_tracking.dat")).T
    wire = Wire(**INPUTS, resonance=read_resonance(real_data("wire_sweep.dat")))
    found_hz = WidthFilter().push(np.column_stack([x, y, drive, frequency_hz]), wire, 0.7)
    assert np.median(found_hz[time_s < time_s[0] + 600]) == pytest.approx(1.94, rel=0.02)
    assert np.isnan(found_hz[1:][np.diff(drive) != 0]).tolist() == [True] * 4
    assert np.isnan(found_hz).mean() < 0.01
