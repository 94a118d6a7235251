"""A feed with known pulses, and a monitor that is seen only from outside."""

import contextlib
import csv
import functools
import json
import os
import random
import signal
import subprocess
import tarfile
import time
import urllib.error
import urllib.request
from pathlib import Path
from statistics import NormalDist

import numpy as np
import paho.mqtt.client as paho
import zmq

from tests.support.brokers import PATIENCE_S, Heard, Recorder, free_port, strict_json
from tests.support.commands import STREAMER, invoke

HERE = Path(__file__).parent
RECORDED = HERE / "recorded"
TOKEN = "a-token-for-the-tests"
EXPORTS = {
    "peaks": [],
    "samples": ["--samples"],
    "live-time": ["--live-time"],
    "alarms": ["--alarms"],
}

# The stored data folder holds this feed up to KILLED, so none of it may change.
START, RATE = 1_766_000_000, 10
GAP = range(3000, 3030)
STOPPED, KILLED, END = 6000, 7400, 10_500
SHARED = list(range(15, END // RATE, 60))
SINGLE = {"A": list(range(45, END // RATE, 60)), "B": list(range(38, END // RATE, 60))}
ONSETS = {name: sorted(SHARED + own) for name, own in SINGLE.items()}


@functools.cache
def samples(name):
    """Shared pulses are 40 high and single ones 80. Channel A has a gap."""
    # Unlike NumPy's generators, this one gives the same numbers in every version.
    draw = random.Random(ord(name)).random
    values = np.array([NormalDist(100, 1).inv_cdf(draw()) for _ in range(END)])
    for onset in ONSETS[name]:
        after = np.maximum(np.arange(END) / RATE - onset, 0)
        pulse = np.exp(-after / 3) - np.exp(-after / 1.1)
        values += (40 if onset in SHARED else 80) * pulse / pulse.max()
    if name == "A":
        values[GAP] = np.nan
    return np.round(values * 4) / 4


def recorded(name):
    return json.loads((RECORDED / f"{name}.json").read_text())


def unpack_store(folder, name="data-folder"):
    folder.mkdir()
    with tarfile.open(RECORDED / f"{name}.tar.xz") as archive:
        for member in archive:
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


def table(output, *arguments):
    """The rows of the CSV file that a command writes."""
    outcome = invoke(*arguments, "--output", output)
    assert outcome.exit_code == 0, outcome.output
    return read_table(output)


def read_table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def wait(condition):
    """Wait for `condition()` to be true, and return what it gave."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.03)
    return result


class Monitor:
    """`streamer run` on loopback, and the publisher that feeds it."""

    def __init__(self, folder, broker_port=None, prefix="streamer"):
        self.broker_port, self._http_port = broker_port or free_port(), free_port()
        self._daq = zmq.Context.instance().socket(zmq.XPUB)
        self._daq.linger, self._daq.rcvtimeo = 0, PATIENCE_S * 1000
        feed_port = self._daq.bind_to_random_port("tcp://127.0.0.1")
        broker = f'broker = "mqtt://127.0.0.1:{broker_port}"'
        if broker_port is None:
            broker = f"embedded_port = {self.broker_port}"
        config = folder.with_suffix(".toml")
        config.write_text(f"{(HERE / 'monitor.toml').read_text()}{broker}\n")
        flags = ["--config", config, "--data-dir", folder, "--http", f"127.0.0.1:{self._http_port}"]
        self.process = subprocess.Popen(
            [
                *STREAMER,
                "run",
                "--feed",
                f"tcp://127.0.0.1:{feed_port}",
                "--prefix",
                prefix,
                *flags,
            ],
            env=os.environ | {"STREAMER_HTTP_TOKEN": TOKEN},
        )

    def __enter__(self):
        try:
            wait(self._is_up)
            self._daq.recv()  # The subscription, before which messages would be dropped.
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._daq.close()

    def _is_up(self):
        assert self.process.poll() is None, "the monitor did not start"
        with contextlib.suppress(OSError):
            return self.http("/healthz")

    def send(self, start, stop, size=100):
        for index in range(start, stop, size):
            block = {name: samples(name)[index : index + size].tolist() for name in ONSETS}
            self._daq.send_json({"index": index, "time": START + index / RATE, "samples": block})

    def http(self, route, body=None, token=TOKEN):
        """The status and text of an answer."""
        request = urllib.request.Request(
            f"http://127.0.0.1:{self._http_port}{route}",
            body and json.dumps(body).encode(),
            {"Authorization": f"Bearer {token}", "Content-Type": "application/json"},
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            answer = direct.open(request, timeout=PATIENCE_S)
        except urllib.error.HTTPError as refusal:
            answer = refusal
        with answer:
            return answer.status, answer.read().decode()

    def has_counted(self, count):
        """Whether the analysis has taken up this many samples."""
        return (
            f'streamer_channel_samples_total{{channel="B"}} {count}.0' in self.http("/metrics")[1]
        )

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE_S) == 0


@contextlib.contextmanager
def listen(port):
    """A subscribed MQTT client, and all that it hears."""
    heard, subscribed = Recorder(), []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("#", qos=1)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.on_message = lambda _, __, one: heard.append(
        Heard(one.topic, strict_json(one.payload), one.qos, one.retain)
    )
    client.reconnect_delay_set(0.05, 0.05)
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    try:
        wait(lambda: subscribed)
        yield client, heard
    finally:
        client.disconnect()
        client.loop_stop()


def resume(folder):
    """Run a monitor on the stored folder and play the rest of the feed. Returns what it sent."""
    # An idle monitor lends its broker, so that the subscriber is there before the first delivery.
    with (
        Monitor(folder.with_name("idle"), prefix="idle") as idle,
        listen(idle.broker_port) as (_, heard),
        Monitor(folder, idle.broker_port) as monitor,
    ):
        wait(lambda: all(heard.on(f"streamer/{name}/status") for name in ONSETS))
        monitor.send(KILLED, END)
        wait(lambda: monitor.has_counted(END))
        monitor.stop()
        wait(lambda: any(not one["online"] for one in heard.on("streamer/status")))
    return heard
