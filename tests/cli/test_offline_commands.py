import csv
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zmq

import streamer
from streamer.channel.processor import ChannelProcessor
from streamer.cli.main import main
from streamer.feed.formats import decode_json
from streamer.files.template import read_template
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE
from streamer.offline.analysis import OfflineRun
from tests.support.signals import SHAPE_FLAGS, save_csv, with_pulses

COMMAND = [sys.executable, "-m", "streamer"]


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs a command in this process, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamer", *map(str, arguments)])
        status = 0
        try:
            main()
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def recording(tmp_path):
    first, second = with_pulses([1000.5], 3000), with_pulses([2000.5], 3000, seed=1)
    return save_csv(tmp_path / "run.csv", time_s=500 + np.arange(3000) / 10, A=first, B=second)


def read_peaks():
    return list(csv.DictReader(Path("peaks.csv").read_text().splitlines()))


def test_version_and_bad_usage(cli):
    assert cli("--version")[:2] == (0, f"streamer {streamer.__version__}\n")
    assert cli("analyze", "--no-such-flag")[0] == 2


def test_help_loads_no_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "streamer", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "analyze" in result.stdout
    assert "scipy" not in result.stderr


def test_analyze_writes_each_channels_peaks_with_its_own_settings(cli, recording, tmp_path):
    (tmp_path / "lab.toml").write_text("[channels.B]\ngain = 2\nunit = 'keV'\n")
    status, out, _ = cli(
        "analyze", recording, "--config", "lab.toml", "-o", "peaks.csv", *SHAPE_FLAGS
    )
    first, second = read_peaks()
    assert status == 0
    assert "A: 1 peak in 300 s at 10 Hz" in out
    assert (first["channel"], first["unit"], second["unit"]) == ("A", "raw", "keV")
    assert float(first["timestamp"]) == pytest.approx(600.05, abs=0.05)
    assert float(second["energy"]) == pytest.approx(100, abs=3)


def test_after_a_gap_the_sample_is_still_the_data_row(cli, tmp_path):
    time_s = np.r_[0:1000, 1600:3600] / 10
    path = save_csv(tmp_path / "gap.csv", time_s=time_s, A=with_pulses([2000.5], 3000))
    _, out, _ = cli("analyze", path, "-o", "peaks.csv", *SHAPE_FLAGS)
    (peak,) = read_peaks()
    assert float(peak["sample"]) == pytest.approx(2000.5, abs=0.5)
    assert float(peak["timestamp"]) == pytest.approx(260.05, abs=0.05)
    assert "dead: " in out


def test_a_bad_file_stops_no_other_and_equal_names_stay_apart(cli, recording, tmp_path):
    (tmp_path / "torn.csv").write_text(recording.read_text() + "800,oops,1\n")
    files = ["absent.csv", "torn.csv", recording]
    status, _, err = cli("analyze", *files, "--column", "A", "-o", "peaks.csv", *SHAPE_FLAGS)
    assert status == 2
    assert "absent.csv" in err
    assert "torn.csv: line 3002" in err
    assert [peak["channel"] for peak in read_peaks()] == ["torn:A", "run:A"]


@pytest.mark.parametrize("command", ["analyze", "template"])
def test_a_recording_is_never_overwritten(cli, recording, command):
    before = recording.read_text()
    assert cli(command, recording, "--column", "A", "--output", "run.csv")[0] == 2
    assert recording.read_text() == before


def test_a_signal_ends_analyze_cleanly_with_what_was_read(cli, tmp_path, monkeypatch):
    np.save(tmp_path / "long.npy", with_pulses([16_000, 30_000], 40_000))
    feed = OfflineRun.feed

    def feed_and_signal(run, piece):
        signal.raise_signal(signal.SIGTERM)
        return feed(run, piece)

    monkeypatch.setattr(OfflineRun, "feed", feed_and_signal)
    status, _, err = cli("analyze", "long.npy", "-o", "peaks.csv", *SHAPE_FLAGS)
    assert status == 0
    assert "stopped early" in err
    assert [float(peak["sample"]) for peak in read_peaks()] == pytest.approx([16_000], abs=0.5)


def test_names_cannot_steer_the_terminal(cli, tmp_path):
    path = save_csv(tmp_path / "run.csv", **{"\x1b[2J": with_pulses([], 500)})
    _, out, _ = cli("analyze", path, *SHAPE_FLAGS)
    assert "\\x1b[2J: 0 peaks" in out


@pytest.mark.parametrize("method", ["matched", "wavelet"])
def test_a_learned_template_fits_the_pulses_it_came_from(cli, tmp_path, method):
    onsets = np.arange(500.3, 12_000, 700.1)
    np.save(tmp_path / "run.npy", -with_pulses(onsets, 12_500, height=80))
    assert cli("template", "run.npy", "--method", method)[0] == 0
    time_s = np.arange(150) / 10
    shape = read_template(tmp_path / "template.json")
    np.testing.assert_allclose(shape.at(time_s), DEFAULT_SHAPE.at(time_s), atol=0.06)
    assert cli("analyze", "run.npy", "--template", "template.json", "-o", "peaks.csv")[0] == 0
    whole = [peak for peak in read_peaks() if abs(float(peak["energy"]) - 80) < 3]
    assert [float(peak["sample"]) for peak in whole] == pytest.approx(list(onsets), abs=1.5)


def test_noise_gives_no_template(cli, tmp_path):
    np.save(tmp_path / "run.npy", with_pulses([], 3000))
    status, _, err = cli("template", "run.npy")
    assert status == 2
    assert "no isolated pulse" in err
    assert not (tmp_path / "template.json").exists()


def test_a_replayed_recording_gives_the_peaks_of_analyze(cli, recording):
    cli("analyze", recording, "--column", "A", "-o", "peaks.csv", *SHAPE_FLAGS)
    channel = ChannelProcessor("A", AnalysisSettings(shape=DEFAULT_SHAPE, polarity="positive"))
    chunks = []
    command = [*COMMAND, "replay", recording, "--bind", "tcp://127.0.0.1:*", "--speed", "500"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as replay,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        try:
            socket.rcvtimeo = 30_000
            socket.subscribe(b"")
            socket.connect(replay.stdout.readline().split()[-1])
            while channel.totals.samples < 3000:
                block = decode_json(socket.recv())
                chunks += channel.receive(block.samples["A"], block.index, block.time_s)
            assert replay.wait(30) == 0
        finally:
            replay.kill()
    (live,) = [peak for chunk in chunks + channel.flush() for peak in chunk.peaks]
    (offline,) = read_peaks()
    assert (live.id, live.energy) == (offline["id"], float(offline["energy"]))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_waiting_replay_stops_cleanly(recording, stop):
    command = [*COMMAND, "replay", recording, "--bind", "tcp://127.0.0.1:*"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as replay:
        try:
            assert "Waiting" in replay.stdout.readline()
            replay.send_signal(stop)
            assert replay.wait(30) == 0
        finally:
            replay.kill()


def test_dead_time_is_written_as_one_span_with_its_reason(cli, tmp_path):
    time_s = 500 + np.r_[0:1000, 7000:9000] / 10
    path = save_csv(tmp_path / "gap.csv", time_s=time_s, A=with_pulses([], 3000))
    _, out, _ = cli("analyze", path, "--dead-time", "dead.csv", *SHAPE_FLAGS)
    spans = list(csv.DictReader(Path("dead.csv").read_text().splitlines()))
    (gap,) = [span for span in spans if float(span["start"]) < 900 < float(span["stop"])]
    assert (float(gap["start"]), float(gap["stop"])) == pytest.approx((600, 1200), abs=10)
    assert gap["channel"] == "A"
    assert gap["reason"] in out
    assert cli("analyze", path, "--dead-time", path)[0] == 2


def test_reading_flags_reach_the_reader_and_a_default_shape_is_told(cli, tmp_path):
    path = save_csv(tmp_path / "run.csv", clock=np.arange(3000) * 100, A=with_pulses([], 3000))
    assert "--time-unit" in cli("analyze", path)[2]
    _, out, _ = cli("analyze", path, "--time-column", "clock", "--time-unit", "ms")
    assert "A: 0 peaks in 300 s at 10 Hz" in out
    assert "the default shape" in out
