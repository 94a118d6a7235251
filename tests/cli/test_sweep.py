"""`streamer sweep`, and the wire's channel in `analyze`."""

import csv
import tomllib

import numpy as np
import pytest

from daq_sim import Simulator
from daq_sim.files import write_sweep
from daq_sim.wire_motion import integrate
from streamer.errors import InputError
from streamer.files.sweep import read_resonance
from streamer.fit.wire.sweep import Sweep, fit_sweep
from tests.support.commands import invoke
from tests.support.real_data import real_data
from tests.support.wires import swept, wire_scenario

FREQUENCY_HZ = np.linspace(508, 516, 101)
NOISE = np.random.default_rng(3).standard_normal((101, 2)) @ [1, 1j]


def line(centre_hz=512.0, width_hz=1.0):
    return width_hz / (width_hz + 2j * (FREQUENCY_HZ - centre_hz))


def saved(path, signal, frequency_hz=FREQUENCY_HZ, header="frequency,x,y,drive", drive=1.0):
    rows = np.broadcast_arrays(frequency_hz, signal.real, signal.imag, drive)
    np.savetxt(path, np.transpose(rows), delimiter=",", header=header, comments="")
    return path


@pytest.mark.parametrize("y_sign", [1, -1])
def test_the_printed_lines_are_the_wires(tmp_path, y_sign):
    wire = {"amplitude": -3e-9 + 4e-9j, "background": 2e-8j, "drive": 0.02, "y_sign": y_sign}
    write_sweep(path := tmp_path / "sweep.csv", Simulator(wire_scenario(**wire)))
    outcome = invoke("sweep", path, "--report", tmp_path / "sweep.html")
    assert tomllib.loads(outcome.stdout) == {
        "resonance_hz": pytest.approx(512, abs=0.001),
        "width_hz": pytest.approx(0.3, rel=0.003),
        "amplitude": pytest.approx([-3e-9, 4e-9], abs=2e-11),
        "background": pytest.approx([0, 2e-8], abs=2e-11),
        "y_sign": y_sign,
    }
    assert "warning" not in outcome.stderr
    assert "Residual of Y" in (tmp_path / "sweep.html").read_text("utf-8")


def test_the_errors_are_the_scatter():
    fits = [fit_sweep(swept(wire_scenario(noise_share=0.02), seed)) for seed in range(16)]
    pulls = [
        (
            (fit.resonance.frequency_hz - 512) / fit.frequency_error_hz,
            (fit.resonance.width_hz - 0.3) / fit.width_error_hz,
            (fit.resonance.amplitude[1] - 0.18) / fit.amplitude_error,
            (fit.resonance.background[0] - 0.02) / fit.background_error,
        )
        for fit in fits
    ]
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == pytest.approx([1] * 4, abs=0.45)


def test_a_sweep_that_is_too_fast_is_told():
    signal = integrate(line()[0], np.ones(101, complex), 1 / line(), step_s=0.1)
    assert fit_sweep(Sweep(FREQUENCY_HZ, signal + 0.002 * NOISE)).is_distorted


@pytest.mark.parametrize(
    ("signal", "cause"),
    [
        (1 + NOISE, "smooth background"),
        (FREQUENCY_HZ * (1 + 1j) + 0.01 * NOISE, "smooth background"),
        (0 * NOISE + 1, "do not change"),
        (line(centre_hz=518.0) + 1e-4 * NOISE, "wider range"),
        (line(width_hz=20.0) + 1e-4 * NOISE, "wider range"),
        (0.01 * NOISE + (FREQUENCY_HZ == 512), "too few points"),
        (line() + 0.35 * np.exp(9j * FREQUENCY_HZ), "misses the points"),
    ],
)
def test_a_sweep_without_a_resonance_is_refused(tmp_path, signal, cause):
    with pytest.raises(InputError, match=f"sweep.csv.*no resonance.*{cause}"):
        invoke("sweep", saved(tmp_path / "sweep.csv", signal))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"header": "frequency (kHz),x,y,drive"}, "needs one column 'frequency'"),
        ({"header": ""}, "has 4 columns"),
        ({"drive": 0.0}, "drive other than zero"),
        ({"frequency_hz": 512.0}, "different frequencies"),
    ],
)
def test_a_file_that_is_no_sweep_is_refused(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        read_resonance(saved(tmp_path / "sweep.csv", line(), **change))


def test_names_may_have_capitals_and_units_and_a_bad_row_is_left_out(tmp_path):
    signal = np.where(FREQUENCY_HZ == 512, np.nan, line())
    path = saved(tmp_path / "sweep.csv", signal, header="Frequency (Hz),X [V],Y [V],Drive")
    assert read_resonance(path).width_hz == pytest.approx(1, rel=0.001)


def test_the_real_sweep_and_no_peak_at_the_retunings(tmp_path):
    lines = invoke("sweep", real_data("wire_sweep.dat")).stdout
    assert tomllib.loads(lines)["resonance_hz"] == pytest.approx(3075.61, abs=0.02)
    assert tomllib.loads(lines)["width_hz"] == pytest.approx(2.67, rel=0.02)
    (config := tmp_path / "wire.toml").write_text(
        f'[wires.W]\nfrequency = "1"\nx = "2"\ny = "3"\ndrive = "4"\n{lines}'
    )
    log = real_data("wire_tracking.dat")
    flags = "--resample", "--rise", 1, "--decay", 3, "--polarity", "positive", "-o", "-"
    peaks = csv.DictReader(invoke("analyze", log, "--config", config, *flags).stdout.splitlines())
    onsets_s = np.array([float(peak["timestamp"]) for peak in peaks])
    time_s, *_, drive = np.loadtxt(log).T
    assert abs(onsets_s - time_s[1:][np.diff(drive) != 0, None]).min() > 60
