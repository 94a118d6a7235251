"""`analyze --jobs` and `--scheduler`, with real processes on loopback."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from streamer.cli.main import main
from streamer.offline.executors import pool
from streamer.offline.jobs import FileFingerprint
from tests.support.jobs import kill_own_worker
from tests.support.live import pulses
from tests.support.signals import SHAPE_FLAGS, save_csv, with_pulses
from tests.support.stores import Station

FILES = ("wide.csv", "missing.csv", "broken.csv", "one.npy")
OUTPUTS = ("--output", "peaks.csv", "--dead-time", "dead.csv", "--report", "report.html")
LONG_SAMPLES = 480_000


def until(condition):
    deadline_s = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
    return value


def gone(child):
    with suppress(psutil.NoSuchProcess):
        return child.status() == psutil.STATUS_ZOMBIE
    return True


@contextmanager
def running(*arguments, **options):
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    onsets = np.arange(500.5, 39_000, 900)
    a, c = with_pulses(onsets, 40_000), with_pulses(onsets + 70, 40_000, seed=2)
    c[9000:9100] = np.nan
    times_s = np.arange(40_000) / 10 + 60 * (np.arange(40_000) > 20_000)
    # Twins have equal timestamps, and their order must not depend on who analysed them.
    save_csv(folder / "wide.csv", time_s=times_s, A=a, twin=a, C=c)
    rows = [f"{value:.4f}" for value in a[:20_000]]
    (folder / "broken.csv").write_text("\n".join(["A", *rows[:18_000], "1,2,x", *rows[18_000:]]))
    np.save(folder / "one.npy", c[:8000])
    np.save(folder / "long.npy", np.tile(np.column_stack([a, c]), (LONG_SAMPLES // len(a), 1)))
    with Station(folder / "store") as station:
        station.send({"A": pulses(300, [100]), "B": pulses(300, [70, 200])}, 0, 3000)
        station.stop()
    return folder


@pytest.fixture
def analyze(folder, monkeypatch, capsys):
    """Returns the exit status, what was printed, and the files written."""
    monkeypatch.chdir(folder)

    def run(*arguments):
        for name in OUTPUTS[1::2]:
            Path(name).unlink(missing_ok=True)
        flags = map(str, [*arguments, *SHAPE_FLAGS, *OUTPUTS])
        monkeypatch.setattr(sys, "argv", ["streamer", "analyze", *flags])
        status = 0
        try:
            main()
        except SystemExit as stop:
            status = stop.code
        written = {name: Path(name).read_bytes() for name in OUTPUTS[1::2] if Path(name).exists()}
        return status, *capsys.readouterr(), written

    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler's client. The two workers are in another directory."""
    distributed = pytest.importorskip("distributed")
    home = tmp_path_factory.mktemp("cluster")
    common = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    common += "--scheduler-file", "scheduler.json"
    quiet = {"cwd": home, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with ExitStack() as stack:
        stack.enter_context(running("dask", "scheduler", "--port", 0, *common, **quiet))
        sizes = "--nworkers", 2, "--nthreads", 1, "--local-directory", home
        nannies = stack.enter_context(running("dask", "worker", *sizes, *common, **quiet))
        stack.callback(lambda: (nannies.send_signal(signal.SIGINT), nannies.wait(60)))

        def address():
            with suppress(OSError, ValueError):
                return json.loads((home / "scheduler.json").read_text())["address"]

        with distributed.Client(until(address), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client


@pytest.fixture(params=["jobs", pytest.param("scheduler", marks=pytest.mark.long)])
def parallel(request):
    if request.param == "jobs":
        return "--jobs", "2"
    return "--scheduler", request.getfixturevalue("cluster").scheduler.address


def test_files_come_out_as_from_one_process_bad_ones_included(analyze, parallel):
    alone = status, _, err, written = analyze(*FILES)
    assert status == 2
    assert "missing.csv" in err
    assert "the rows before it were analysed" in err
    assert written["peaks.csv"].count(b",twin,") > 30
    assert b"missing" in written["dead.csv"]
    assert analyze(*FILES, *parallel) == alone


@pytest.mark.parametrize("parallel", ["scheduler"], indirect=True)
@pytest.mark.long
def test_a_data_folder_comes_out_as_from_one_process(analyze, parallel):
    alone = analyze("store")
    assert alone[3]["peaks.csv"].count(b"\n") == 4
    assert analyze("store", *parallel) == alone


@contextmanager
def under_way(folder, scratch, parallel, channels):
    """`analyze` on the long file, once so many channels have sent results."""
    command = "streamer", "analyze", folder / "long.npy", *SHAPE_FLAGS, *OUTPUTS, *parallel
    command += "--rate", 10
    options = {"env": {**os.environ, "TMPDIR": str(scratch)}, "start_new_session": True}
    with running(*command, cwd=scratch, stderr=subprocess.PIPE, text=True, **options) as process:
        until(lambda: process.poll() or len(list(scratch.glob("streamer-*/*.records"))) >= channels)
        yield process


@pytest.mark.parametrize(
    ("parallel", "stop"),
    [("jobs", signal.SIGINT), ("scheduler", signal.SIGTERM)],
    indirect=["parallel"],
)
@pytest.mark.long
def test_a_stop_keeps_what_was_read_and_leaves_nothing_behind(folder, tmp_path, parallel, stop):
    with under_way(folder, tmp_path, [*parallel, "--method", "wavelet"], channels=2) as process:
        children = psutil.Process(process.pid).children()
        os.killpg(process.pid, stop)
        _, err = process.communicate(timeout=60)
    assert (process.returncode, err.count("\n")) == (0, 1), err
    assert "Incomplete: stopped early" in (tmp_path / "report.html").read_text("utf-8")
    peaks = list(csv.DictReader((tmp_path / "peaks.csv").read_text().splitlines()))
    assert {peak["channel"] for peak in peaks} == {"0", "1"}
    assert max(float(peak["sample"]) for peak in peaks) < LONG_SAMPLES - 40_000
    assert not list(tmp_path.glob("streamer-*"))

    until(lambda: all(map(gone, children)))


@pytest.mark.long
def test_the_work_of_killed_workers_is_done_again(analyze, folder, tmp_path):
    with under_way(folder, tmp_path, ["--jobs", "2"], channels=1) as process:
        children = psutil.Process(process.pid).children()
        workers = [one.pid for one in children if "spawn_main" in " ".join(one.cmdline())]
        assert len(workers) == 2
        for pid in workers:
            os.kill(pid, signal.SIGKILL)
        _, err = process.communicate(timeout=200)
    assert (process.returncode, err) == (0, "")
    written = analyze(folder / "long.npy", "--rate", 10)[3]
    assert [name for name in written if (tmp_path / name).read_bytes() != written[name]] == []


@pytest.mark.long
def test_a_job_that_kills_every_worker_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_ATTEMPTS", 2)
    with closing(pool.PoolExecutor(1, tmp_path)) as executor:
        executor.start([kill_own_worker])
        with pytest.raises(ChildProcessError, match="died 2 times"):
            list(executor.records(0))


@pytest.mark.long
def test_workers_end_when_the_command_is_killed(folder, tmp_path):
    with under_way(folder, tmp_path, ["--jobs", "2", "--method", "wavelet"], channels=2) as process:
        children = psutil.Process(process.pid).children()
        process.kill()
    until(lambda: all(map(gone, children)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"path": Path("elsewhere.npy")}, "No such file"), ({"digest": b""}, "another file")],
)
@pytest.mark.long
def test_a_file_that_workers_cannot_see_is_named(analyze, cluster, monkeypatch, change, cause):
    seen = FileFingerprint.of
    monkeypatch.setattr(
        FileFingerprint,
        "of",
        lambda path, *size: seen(path, *size)._replace(**change if path.name == "one.npy" else {}),
    )
    status, out, err, _ = analyze("one.npy", "wide.csv", "--scheduler", cluster.scheduler.address)
    assert status == 2
    assert "one.npy: 'one' not analysed: the worker on" in err
    assert cause in err
    assert "twin: 43 peaks" in out


@pytest.mark.long
def test_a_cluster_of_another_version_is_refused(analyze, cluster, monkeypatch):
    from distributed import versions

    real = versions.get_package_info
    newer = {"bolometer-streamer": "99"}
    monkeypatch.setattr(versions, "get_package_info", lambda names: real(names) | newer)
    status, _, err, written = analyze("one.npy", "--scheduler", cluster.scheduler.address)
    assert (status, written) == (2, {})
    assert "this machine has bolometer-streamer 99" in err


def test_an_unreachable_scheduler_is_named(analyze, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("streamer.offline.executors.cluster.CONNECT_S", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, _, err, written = analyze("one.npy", "--scheduler", address)
    assert (status, written) == (2, {})
    assert f"cannot reach a Dask scheduler at {address}" in err


def test_a_missing_extra_is_named(analyze, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err, _ = analyze("one.npy", "--scheduler", "unused")
    assert status == 2
    assert "needs the extra 'dask'" in err
