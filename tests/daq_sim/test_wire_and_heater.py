"""The wire, the heater and polling."""

import json
from dataclasses import replace

import numpy as np
import pytest
import zmq
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

from daq_sim import SCENARIOS, Background, Fault, Heater, Polling, Readout, Simulator, simulate
from daq_sim.cli import app
from daq_sim.errors import ScenarioError
from daq_sim.publisher import Pace, Publisher
from daq_sim.response import unit_pulse
from tests.support.wires import wire_scenario

SILENT = Background(noise_rms_kev=0.0, waves=())
POLLED = replace(SCENARIOS["cell-b"], polling=Polling())


def test_the_wire_obeys_its_equation():
    heater = Heater(energy_kev=764.0, first_s=100.037)
    quiet = {"sources": (), "background": Background(waves=()), "heater": heater}
    scenario = wire_scenario(quiet, noise_share=0.0, last_width_hz=0.3, y_sign=-1)
    samples = simulate(scenario, hours=0.035).samples

    def slope(since_s, z):
        width_hz = 0.3 + 764 * 0.0008 * np.exp(-since_s / 3)
        return np.pi * (0.24 + 0.18j - (width_hz + 0.08j) * z)

    since_s = np.arange(1001, 1200) / 10 - 100.037
    first = (0.24 + 0.18j) / (0.3 + 0.08j)
    z = solve_ivp(slope, (0, 20), [first], t_eval=since_s, rtol=1e-9, atol=1e-9).y[0]
    shown = samples["X"] - 1j * samples["Y"] - (0.02 - 0.01j)
    assert shown[:1001] == pytest.approx(first)
    assert shown[1001:1200] == pytest.approx(z, abs=2e-5)


def test_the_drive_follows_the_warming_in_steps():
    scenario = wire_scenario({"sources": ()}, warming_s=600.0, drive_every_s=100.0)
    samples = simulate(scenario, hours=1 / 6).samples
    assert samples["drive"] == pytest.approx(np.repeat(1 + np.arange(6) / 6, 1000))
    noise = np.diff(samples["X"][:900]).std() / np.sqrt(2)
    assert noise == pytest.approx(0.0015 * 0.3 / abs(0.3 + 0.08j), rel=0.1)


def test_heater_pulses_are_marked_and_follow_the_gain():
    scenario = replace(SCENARIOS["heater"], sources=(), background=SILENT)
    recording = simulate(scenario, hours=7)
    truth, samples = recording.truth["B"], recording.samples
    assert set(truth.kind) == {"heater"} and np.diff(truth.onset_s) == pytest.approx(240)
    marked = np.flatnonzero(np.diff(samples["pulser"]) > 0) + 1
    assert marked.tolist() == np.ceil(10 * truth.onset_s).tolist()
    gains = 1 + 0.15 * np.sin(2 * np.pi * truth.onset_s / (7 * 3600))
    assert samples["B"][marked + 17] == pytest.approx(140 * gains, rel=0.001)


def test_polled_samples_are_the_signal_at_their_own_times():
    recording = simulate(replace(POLLED, background=SILENT), hours=0.5, seed=1)
    steps_s, truth = np.diff(recording.time_s).round(6), recording.truth["B"]
    assert (steps_s == 0.4).mean() == pytest.approx(0.01, abs=0.003)
    assert (steps_s.min(), steps_s[steps_s < 0.4].max()) == (0.07, 0.16)
    since_s = (recording.time_s[:, None] - truth.onset_s).clip(min=0)
    assert recording.samples["B"] == pytest.approx(
        100 + unit_pulse(since_s, 1.1, 3.0) @ truth.energy_kev
    )
    even = simulate("cell-b", hours=0.4, seed=1).truth["B"]
    assert truth.onset_s[: len(even.onset_s)] == pytest.approx(even.onset_s)


@pytest.mark.parametrize("name", ["cell-b", "lock-in"])
def test_polling_keeps_the_noise(name):
    even = replace(SCENARIOS[name], sources=(), background=Background(waves=()), hours=0.5)
    noise = [simulate(one).samples["B"].std() for one in (even, replace(even, polling=Polling()))]
    assert noise[1] == pytest.approx(noise[0], rel=0.1)


@pytest.mark.parametrize("name", ["wire", "heater"])
def test_the_size_of_a_read_changes_nothing(name):
    scenario = replace(SCENARIOS[name], polling=Polling())
    whole, blocks = Simulator(scenario).read(2500), list(Simulator(scenario).blocks(2500, 7))
    assert np.array_equal(whole.samples, np.hstack([block.samples for block in blocks]))
    assert whole.hits == [hit for block in blocks for hit in block.hits]


def test_a_polled_wire_has_the_same_times_in_a_file_and_in_the_feed(tmp_path):
    flags = ["--scenario", "wire", "--hours", "0.001", "--poll", "0.07:0.16:0.4:100"]
    assert CliRunner().invoke(app, ["write", str(tmp_path / "run.csv"), *flags]).exit_code == 0
    rows = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    simulator = Simulator(replace(SCENARIOS["wire"], polling=Polling()))
    with (
        Publisher("tcp://127.0.0.1:*", simulator, Pace(speed=0, duration_s=3.6)) as publisher,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        socket.rcvtimeo = 5000
        socket.subscribe(b"")
        socket.connect(publisher.endpoint)
        publisher.run()
        messages = [json.loads(socket.recv()) for _ in rows]
    times_s = [one["time"] - messages[0]["time"] for one in messages]
    assert times_s == pytest.approx(rows["time"], abs=1e-5)
    for name in ("X", "Y", "drive", "frequency"):
        assert [one["samples"][name][0] for one in messages] == pytest.approx(rows[name])


@pytest.mark.parametrize(
    "change",
    [{"faults": (Fault("spike", 1),)}, {"gain": 2.0}, {"readouts": (Readout(high_pass_hz=1),)}],
)
def test_a_wire_refuses_what_it_would_ignore(change):
    with pytest.raises(ScenarioError, match="with a wire takes no"):
        wire_scenario(change)
