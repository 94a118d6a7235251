"""A monitor, a DAQ and Mosquitto as real processes, killed and restarted at random moments.

Run as a module, this file is the DAQ.
"""

import contextlib
import csv
import json
import random
import subprocess
import sys
import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import zmq

import daq_sim
from tests.support.brokers import PATIENCE_S, free_port, system_program
from tests.support.commands import STREAMER

SPEED, RATE_HZ, BLOCK = 100, 10, 20
CELLS = "ABC"
EPOCH = 1_700_000_000.0
CHECKOUT = Path(__file__).parents[2]


def publish(address, seed, began_s):
    """Send the cells from wherever they have got to by now, counting from zero like a new DAQ."""
    simulator = daq_sim.Simulator(daq_sim.SCENARIOS["mache3"], seed=seed)
    position = first = int((time.time() - began_s) * SPEED * RATE_HZ)
    if first:
        simulator.read(first)
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.bind(address)
        while True:
            time.sleep(max(began_s + (position + BLOCK) / (SPEED * RATE_HZ) - time.time(), 0))
            samples = dict(zip(CELLS, simulator.read(BLOCK).samples.tolist(), strict=True))
            stamp = {"index": position - first, "time": EPOCH + position / RATE_HZ}
            socket.send_json({**stamp, "samples": samples})
            position += BLOCK


class Service:
    """A process that can be ended and started again."""

    def __init__(self, command, log):
        self._command, self._log = [str(word) for word in command], log
        self.start()

    def start(self):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, cwd=CHECKOUT)

    def end(self, gently=False):
        assert self.process.poll() is None, f"it ended by itself:\n{self._log.read_text()[-2000:]}"
        (self.process.terminate if gently else self.process.kill)()
        return self.process.wait(PATIENCE_S)

    def close(self):
        self.process.kill()
        self.process.wait()


class Subscriber:
    """Keeps its session over the broker's restarts, as a dashboard's collector should."""

    def __init__(self, port):
        self.peaks, self.status = [], {}
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, "campaign", clean_session=False)
        self.subscribed = threading.Event()
        topics = [("streamer/+/peak", 1), ("streamer/status", 1)]
        self.client.on_connect = lambda client, *_: client.subscribe(topics)
        self.client.on_subscribe = lambda *_: self.subscribed.set()
        self.client.on_message = self._note
        self.client.reconnect_delay_set(0.1, 0.5)
        self.client.connect_async("127.0.0.1", port)
        self.client.loop_start()

    def _note(self, client, userdata, message):
        payload = json.loads(message.payload)
        if message.topic.endswith("/peak"):
            self.peaks.append(payload)
        else:
            self.status = payload


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.02)


@dataclass
class Outcome:
    heard: list
    stored: list
    spans: list
    truth: dict


def run_campaign(folder, seed, kills, broker_restarts, daq_restarts):
    chance, port, feed = random.Random(seed), free_port(), f"tcp://127.0.0.1:{free_port()}"
    (folder / "mosquitto.conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\nmax_queued_messages 0\n"
        f"persistence true\npersistence_location {folder}/\n"
    )
    (folder / "streamer.toml").write_text("mqtt.refresh_s = 0.5\n")
    run = [
        "run",
        "--config",
        folder / "streamer.toml",
        "--feed",
        feed,
        "--data-dir",
        folder / "data",
    ]
    with contextlib.ExitStack() as stack:

        def service(name, *command):
            return stack.enter_context(contextlib.closing(Service(command, folder / f"{name}.log")))

        broker = service("broker", system_program("mosquitto"), "-c", folder / "mosquitto.conf")
        subscriber = Subscriber(port)
        stack.callback(subscriber.client.loop_stop)
        wait_for(subscriber.subscribed.is_set)
        began_s = started_s = time.time()
        daq = service("daq", sys.executable, "-m", __name__, feed, seed, began_s)
        monitor = service("monitor", *STREAMER, *run, "--mqtt", f"mqtt://127.0.0.1:{port}")

        def is_analysing():
            status = subscriber.status
            fresh = status.get("online") and status["timestamp"] > started_s
            return (
                fresh
                and status["channels"]
                and status["messages"]
                and not status["waiting_messages"]
            )

        victims = [monitor] * kills + [broker] * broker_restarts + [daq] * daq_restarts
        for victim in chance.sample(victims, len(victims)):
            # A quarter of the kills fall while the monitor starts, or recovers.
            if victim is not monitor or chance.random() > 0.25:
                wait_for(is_analysing)
            time.sleep(chance.uniform(0.0, 3.0))
            # Killed, a broker would itself lose messages that it had confirmed.
            victim.end(gently=victim is broker)
            time.sleep(chance.uniform(0.0, 0.2 if victim is monitor else 2.0))
            if victim is monitor:
                started_s = time.time()
            victim.start()

        started_s, heard = time.time(), len(subscriber.peaks)
        wait_for(lambda: is_analysing() and len(subscriber.peaks) > heard + 10)
        assert monitor.end(gently=True) == 0
        wait_for(lambda: not subscriber.status["online"] and subscriber.status["channels"])
        hours = (time.time() - began_s) * SPEED / 3600
    truth = daq_sim.simulate("mache3", hours=hours, seed=seed).truth
    return Outcome(subscriber.peaks, _export(folder), _export(folder, "--live-time"), truth)


def _export(folder, *flags):
    output = folder / "export.csv"
    export = ["export", "--data-dir", folder / "data", "--output", output, *flags]
    subprocess.run([*STREAMER, *export], check=True, capture_output=True)
    with output.open(newline="") as file:
        return list(csv.DictReader(file))


def check(outcome):
    """Assert that nothing was lost, revised or counted twice, and return what was compared."""
    first = {}
    for peak in outcome.heard:
        assert first.setdefault(peak["id"], peak) == peak, "a peak was revised"
    assert sorted(first) == sorted(peak["id"] for peak in outcome.stored)

    totals = defaultdict(float, peaks=len(first), redeliveries=len(outcome.heard) - len(first))
    for cell, truth in outcome.truth.items():
        spans = [span for span in outcome.spans if span["channel"] == cell]
        starts, stops, seconds = (
            np.array([float(span[key]) for span in spans]) for key in ("start", "stop", "seconds")
        )
        live = np.array([span["state"] == "live" for span in spans])
        assert np.abs(starts[1:] - stops[:-1]).max() < 0.01, "time is missing, or counted twice"
        worst = spans[np.argmax(np.abs(stops - starts - seconds))]
        assert abs(seconds.sum() - (stops[-1] - starts[0])) < 0.2, f"time was left out near {worst}"
        totals["live_s"] += seconds[live].sum()
        totals["dead_s"] += seconds[~live].sum()

        found = np.array([peak["timestamp"] for peak in first.values() if peak["channel"] == cell])
        assert (np.diff(found) > 0).all(), "peaks came out of order"
        onsets, gaps = EPOCH + truth.onset_s, np.diff(truth.onset_s, prepend=-99, append=np.inf)
        for onset in onsets[(truth.energy_kev > 20) & (np.minimum(gaps[1:], gaps[:-1]) > 5)]:
            near = (stops > onset - 5) & (starts < onset + 5)
            if starts[0] < onset - 5 and onset + 5 < stops[-1] and live[near].all():
                assert np.count_nonzero(np.abs(found - onset) < 1.5) == 1, f"{cell} at {onset}"
                totals["muons_checked"] += 1
    return dict(totals)


if __name__ == "__main__":
    publish(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
