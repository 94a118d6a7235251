import csv
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import zmq

from daq_sim import SCENARIOS, Readout, simulate
from daq_sim.cli import main


@pytest.fixture
def daq_sim(monkeypatch, tmp_path):
    """Runs a command line in an empty folder and gives its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["daq-sim", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code

    return run


def read_truth(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_write_gives_the_recording_and_its_truth(daq_sim, tmp_path):
    assert daq_sim("write run.csv --scenario mache3 --hours 0.2 --seed 5 --truth truth.csv") == 0
    expected = simulate("mache3", hours=0.2, seed=5)
    table = np.genfromtxt("run.csv", delimiter=",", names=True)
    assert table.dtype.names == ("time", "A", "B", "C")
    np.testing.assert_allclose(table["time"], np.arange(7200) / 10)
    for cell, truth in expected.truth.items():
        np.testing.assert_allclose(table[cell], expected.samples[cell], atol=1e-4)
        rows = [row for row in read_truth(tmp_path / "truth.csv") if row["channel"] == cell]
        assert [row["kind"] for row in rows] == truth.kind.tolist()
        written = [[float(row[key]) for row in rows] for key in ("onset_s", "sample", "energy_kev")]
        wanted = [truth.onset_s, truth.onset_s * 10, truth.energy_kev]
        np.testing.assert_allclose(written, wanted, atol=1e-6)


@pytest.mark.parametrize("name", ["cell-a", "mache3"])
def test_npy_has_a_column_for_each_cell(daq_sim, name):
    assert daq_sim(f"write run.npy --scenario {name} --hours 0.1") == 0
    expected = np.column_stack(list(simulate(name, hours=0.1).samples.values()))
    np.testing.assert_array_equal(np.load("run.npy"), expected.squeeze())


def test_options_set_the_detector(daq_sim, tmp_path):
    line = (
        "write run.npy --hours 0.1 --cells 2 --rate 50 --rise 0.2 --decay 0.7 --noise 0 "
        "--rate-change 0:0 --rate-change 100:3:B2 --truth truth.csv"
    )
    assert daq_sim(line) == 0
    samples, truth = np.load("run.npy"), read_truth(tmp_path / "truth.csv")
    assert samples.shape == (18_000, 2)
    assert {row["channel"] for row in truth} == {"B2"}
    assert float(truth[0]["onset_s"]) > 100
    area_kev_s = np.sum(samples[:, 1] - samples[:, 0]) / 50
    # With these constants the unscaled pulse has an area of 0.5 s and a height of 0.4328.
    total_kev = sum(float(row["energy_kev"]) for row in truth)
    assert area_kev_s == pytest.approx(total_kev * 0.5 / 0.4328, rel=0.01)


def test_readout_flags_come_on_top_of_the_scenarios_own(daq_sim):
    line = (
        "write run.npy --scenario slow-tail --hours 0.05 --cells 2 --tail -0.1:40 --ringing 60 "
        "--low-pass 4:0.1:B2 --output-noise 0.02:B2 --high-pass 0.02:B --compression 500"
    )
    assert daq_sim(line) == 0
    readouts = (
        Readout(tails=((0.3, 15), (-0.1, 40)), ringing_every_s=60, compression_kev=500),
        Readout(filter_order=4, filter_s=0.1, output_noise_rms_kev=0.02, cell="B2"),
        Readout(high_pass_hz=0.02, cell="B"),
    )
    expected = simulate(replace(SCENARIOS["cell-b"].with_cells(2), readouts=readouts), hours=0.05)
    np.testing.assert_array_equal(np.load("run.npy").T, list(expected.samples.values()))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("write run.csv --scenario nope", "cell-a"),
        ("write run.csv --hours nan", "hours"),
        ("write run.csv --cells 0", "number of cells"),
        ("write run.csv --rate 0", "sample rate"),
        ("write run.csv --rise -1", "rise"),
        ("write run.csv --noise -1", "noise"),
        ("write run.csv --seed -1", "seed"),
        ("write run.csv --rate-change 600", "S:FACTOR"),
        ("write run.csv --rate-change 600:-2", "factor"),
        ("write run.csv --rate-change 600:2:Z", "'Z'"),
        ("write run.csv --low-pass 2", "ORDER:S"),
        ("write run.csv --low-pass 1.5:0.3", "whole number"),
        ("write run.csv --low-pass 99:0.3", "0 to 32"),
        ("write run.csv --low-pass 2:0", "time constant"),
        ("write run.csv --output-noise -1", "output noise"),
        ("write run.csv --tail nan:15", "share"),
        ("write run.csv --high-pass 0", "corner"),
        ("write run.csv --compression 300:Z", "'Z'"),
        ("write run.csv --ringing 0", "spacing"),
        ("write run.csv --truth run.csv", "--truth"),
        ("write run.xls --truth truth.csv", ".csv or .npy"),
        ("write missing/run.csv", "missing"),
        ("serve --speed -1", "speed"),
        ("serve --hours 0", "hours"),
    ],
)
def test_bad_input_is_refused_with_the_cause(daq_sim, capsys, tmp_path, line, cause):
    assert daq_sim(line) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ending", [signal.SIGTERM, None])
def test_serve_publishes_three_cells_and_ends_cleanly(tmp_path, ending):
    command = [sys.executable, "-m", "daq_sim", "serve", "--bind", "tcp://127.0.0.1:*"]
    command += ["--history", "3600", "--truth", str(tmp_path / "truth.csv")]
    command += [] if ending else ["--hours", "0.0001"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        try:
            socket.rcvtimeo, socket.linger = 60_000, 0
            socket.subscribe(b"")
            socket.connect(server.stdout.readline().split()[-1])
            while (message := socket.recv_json())["index"] < 36_003:
                assert list(message["samples"]) == ["A", "B", "C"]
            if ending:
                server.send_signal(ending)
            assert server.wait(60) == 0
        finally:
            server.kill()
    in_history = [row for row in read_truth(tmp_path / "truth.csv") if float(row["onset_s"]) < 3600]
    assert len(in_history) == sum(len(t.kind) for t in simulate("mache3", hours=1).truth.values())
