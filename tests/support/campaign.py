"""A monitor, a DAQ and Mosquitto as real processes, and mishaps that befall them at random."""

import contextlib
import csv
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho

import daq_sim
from tests.support import campaign_daq
from tests.support.brokers import PATIENCE_S, free_port, system_program
from tests.support.campaign_daq import CELLS, EPOCH, SCENARIO, SPEED
from tests.support.commands import STREAMER
from tests.support.mishaps import CLOCK_PERIOD_S, empty_kernel_cache, kill_monitor

CHECKOUT = Path(__file__).parents[2]
LEARN_S = 600


class Console:
    """A pipe that is copied to a file, unless it is stalled as by Ctrl-S."""

    def __init__(self, log):
        self._read, self.fileno = os.pipe()
        self._flowing = threading.Event()
        self._flowing.set()
        self._thread = threading.Thread(target=self._copy, args=(log,), daemon=True)
        self._thread.start()

    def _copy(self, log):
        with log.open("ab", buffering=0) as file:
            while self._flowing.wait() and (data := os.read(self._read, 4096)):
                file.write(data.replace(b"\0", b""))

    @contextlib.contextmanager
    def stalled(self):
        self._flowing.clear()
        filling = threading.Thread(target=os.write, args=(self.fileno, bytes(2**18)))
        filling.start()
        try:
            yield
        finally:
            self._flowing.set()
            filling.join()

    def close(self):
        os.close(self.fileno)
        self._thread.join(PATIENCE_S)
        os.close(self._read)


class Service:
    """A process that can be ended and started again."""

    def __init__(self, command, log, environment=None):
        self._command, self._log = [str(word) for word in command], log
        self.console, self._environment = Console(log), environment
        self.start()

    def start(self):
        output = {"stdout": self.console.fileno, "stderr": subprocess.STDOUT}
        self.process = subprocess.Popen(
            self._command, cwd=CHECKOUT, env=self._environment, **output
        )

    def end(self, gently=False):
        assert self.process.poll() is None, f"it ended by itself:\n{self._log.read_text()[-2000:]}"
        (self.process.terminate if gently else self.process.kill)()
        return self.process.wait(PATIENCE_S)

    def close(self):
        self.process.kill()
        self.process.wait()
        self.console.close()


class Subscriber:
    """Keeps its session over the broker's restarts, as a dashboard's collector should."""

    def __init__(self, port):
        self.peaks, self.alarms, self.status, self.channels = [], [], {}, {}
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, "campaign", clean_session=False)
        # With an ACL, Mosquitto 2.0.11 keeps nothing over its restart for an anonymous subscriber.
        self.client.username_pw_set("collector")
        self.subscribed = threading.Event()
        topics = [(f"streamer/{leaf}", 1) for leaf in ("+/peak", "status", "+/status", "+/alarm/+")]
        self.client.on_connect = lambda client, *_: client.subscribe(topics)
        self.client.on_subscribe = lambda *_: self.subscribed.set()
        self.client.on_message = self._note
        self.client.reconnect_delay_set(0.1, 0.5)
        self.client.connect_async("127.0.0.1", port)
        self.client.loop_start()

    def _note(self, client, userdata, message):
        _, *levels = message.topic.split("/")
        if not message.payload:
            if levels[1] == "status":
                self.channels.pop(levels[0], None)
        elif levels == ["status"]:
            self.status = json.loads(message.payload)
        elif levels[1] == "status":
            self.channels[levels[0]] = json.loads(message.payload)
        else:
            (self.peaks if levels[1] == "peak" else self.alarms).append(json.loads(message.payload))

    def active(self):
        newest = {(one["channel"], one["name"]): one for one in self.alarms}
        return {
            name for (channel, name), one in newest.items() if one["active"] and channel != "guest"
        }


def wait_for(condition):
    # A start that has to compile the fit takes longest.
    deadline_s = time.monotonic() + 2 * PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.02)


class Lab:
    """The three processes, and the means to disturb and to watch them."""

    wait_for = staticmethod(wait_for)

    def __init__(self, folder, seed, stack, own_kernel_cache):
        self.chance, self.folder, self.data = random.Random(seed), folder, folder / "data"
        self.kernel_cache, self.doubtful_s = folder / "kernels", []
        port, self._page_port, feed = free_port(), free_port(), f"tcp://127.0.0.1:{free_port()}"
        self._write_acl("readwrite")
        (folder / "mosquitto.conf").write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\nmax_queued_messages 0\n"
            f"persistence true\npersistence_location {folder}/\nacl_file {folder}/acl\n"
        )
        (folder / "streamer.toml").write_text(
            f'mqtt = {{ refresh_s = 0.5, broker = "mqtt://127.0.0.1:{port}" }}\n'
            f'http.address = "127.0.0.1:{self._page_port}"\n'
            f"alarms = {{ delay_s = 60, learn_s = {LEARN_S} }}\n"
        )

        def service(name, *command, **environment):
            made = Service(command, folder / f"{name}.log", os.environ | environment)
            return stack.enter_context(contextlib.closing(made))

        self.broker = service(
            "broker", system_program("mosquitto"), "-c", folder / "mosquitto.conf"
        )
        self.subscriber = Subscriber(port)
        stack.callback(self.subscriber.client.loop_stop)
        self.wait_for(self.subscriber.subscribed.is_set)
        self.settings = campaign_daq.Settings()
        self.set()
        self.began_s = self._started_s = self._rate_set_s = time.time()
        arguments = feed, seed, self.began_s, folder / "daq.json"
        self.daq = service("daq", sys.executable, "-m", campaign_daq.__name__, *arguments)
        run = "run", "--config", folder / "streamer.toml", "--feed", feed, "--data-dir", self.data
        cache = {"NUMBA_CACHE_DIR": str(self.kernel_cache)} if own_kernel_cache else {}
        self.monitor = service("monitor", *STREAMER, *run, **cache)
        self.console = self.monitor.console

    @property
    def now_s(self):
        """In simulated time."""
        return (time.time() - self.began_s) * SPEED

    def set(self, **changes):
        self.settings = replace(self.settings, **changes)
        self.settings.save(self.folder / "daq.json")
        if "rate_hz" in changes:
            self._rate_set_s = time.time()

    def _write_acl(self, rights):
        (self.folder / "acl").write_text(f"topic {rights} #\nuser collector\ntopic read #\n")

    def set_monitors_rights(self, rights):
        self._write_acl(rights)
        self.broker.process.send_signal(signal.SIGHUP)

    def start_monitor(self):
        self._started_s = time.time()
        self.monitor.start()

    def restart(self, service, away_s, gently=False):
        service.end(gently)
        time.sleep(away_s)
        self.start_monitor() if service is self.monitor else service.start()

    def is_analysing(self):
        status = self.subscriber.status
        fresh = status.get("online") and status["timestamp"] > self._started_s
        return (
            fresh and status["channels"] and status["messages"] and not status["waiting_messages"]
        )

    def wait_for_peaks(self):
        """Until a pulse that is yet to happen has been published."""
        peaks, now_s = self.subscriber.peaks, self.now_s
        self.wait_for(lambda: peaks and true_s(peaks[-1]["timestamp"]) > now_s)

    def wait_for_references(self):
        """Until the alarms have had some hours to learn the noise and the spectrum."""
        self.wait_for(lambda: time.time() - self._rate_set_s > 3 * LEARN_S / SPEED)
        self.wait_for(lambda: sum(peak["channel"] == "B" for peak in self.subscriber.peaks) > 400)

    def wait_until_clear(self, *names):
        self.wait_for(lambda: not self.subscriber.active().intersection(names))

    @contextlib.contextmanager
    def expecting(self, name, cause=""):
        """The block must raise this alarm, with the cause in its message."""
        alarms, seen = self.subscriber.alarms, len(self.subscriber.alarms)
        yield
        self.wait_for(
            lambda: any(
                one["name"] == name and one["active"] and cause in one["message"]
                for one in alarms[seen:]
            )
        )

    @contextlib.contextmanager
    def doubting_energies(self):
        """An alarm says that the results of this time are wrong."""
        start_s = self.now_s
        yield
        self.doubtful_s.append((start_s - 60, self.now_s))

    def _request(self, route, body=None):
        headers = {"Content-Type": "application/json"}
        url = f"http://127.0.0.1:{self._page_port}{route}"
        try:
            with urllib.request.urlopen(urllib.request.Request(url, body, headers)) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def http_status(self, route):
        return self._request(route)[0]

    def page_shows(self, name):
        time.sleep(0.5)
        alarms = json.loads(self._request("/api/overview")[1])["alarms"]
        return any(one["name"] == name and one["active"] for one in alarms)

    def command(self, **fields):
        assert json.loads(self._request("/api/command", json.dumps(fields).encode())[1])["ok"]


def true_s(timestamp):
    """Simulated seconds since the start, whatever the clock's steps."""
    return (timestamp - EPOCH + 1) % CLOCK_PERIOD_S - 1


@dataclass
class Outcome:
    heard: list
    stored: list
    spans: list
    truth: dict
    doubtful_s: list
    log: str
    alarms: Counter


def run_campaign(folder, seed, mishaps):
    """Let these mishaps happen in a random order, and at random moments."""
    with contextlib.ExitStack() as stack:
        lab = Lab(folder, seed, stack, own_kernel_cache=empty_kernel_cache in mishaps)
        subscriber = lab.subscriber
        for mishap in lab.chance.sample(mishaps, len(mishaps)):
            # A quarter of the kills fall while the monitor starts, or recovers.
            if mishap is not kill_monitor or lab.chance.random() > 0.25:
                lab.wait_for(lab.is_analysing)
                lab.wait_for_peaks()
            time.sleep(lab.chance.uniform(0.0, 2.0 if mishap is kill_monitor else 0.5))
            print(f"{lab.now_s:7.0f} s  {mishap.__name__}", flush=True)
            mishap(lab)

        lab.wait_for(lab.is_analysing)
        lab.wait_for_peaks()
        assert lab.monitor.end(gently=True) == 0
        lab.wait_for(lambda: not subscriber.status["online"] and subscriber.status["channels"])
        truth = daq_sim.simulate(SCENARIO, hours=lab.now_s / 3600, seed=seed).truth
    raised = Counter(
        one["name"] for one in _export(folder, "--alarms") if one["action"] == "raised"
    )
    stored, spans = _export(folder), _export(folder, "--live-time")
    log = (folder / "monitor.log").read_text()
    return Outcome(subscriber.peaks, stored, spans, truth, lab.doubtful_s, log, raised)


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
    stored = {peak["id"] for peak in outcome.stored}
    assert not (unheard := sorted(stored - set(first))), f"never delivered: {unheard}"
    assert not (unstored := sorted(set(first) - stored)), f"not in the store: {unstored}"
    assert len(stored) == len(outcome.stored), "a peak was stored twice"
    assert "Traceback" not in outcome.log

    totals = defaultdict(float, peaks=len(first), redeliveries=len(outcome.heard) - len(first))
    for cell in CELLS:
        truth, spans = outcome.truth[cell], [one for one in outcome.spans if one["channel"] == cell]
        starts, stops, seconds = (
            np.array([float(span[key]) for span in spans]) for key in ("start", "stop", "seconds")
        )
        starts, stops = true_s(starts), true_s(stops)
        live = np.array([span["state"] == "live" for span in spans])
        assert np.abs(starts[1:] - stops[:-1]).max() < 0.01, "time is missing, or counted twice"
        worst = spans[np.argmax(np.abs(stops - starts - seconds))]
        assert abs(seconds.sum() - (stops[-1] - starts[0])) < 0.2, f"time was left out near {worst}"
        totals["live_s"] += seconds[live].sum()
        totals["dead_s"] += seconds[~live].sum()

        own = [
            (one["timestamp"], one["energy"]) for one in first.values() if one["channel"] == cell
        ]
        found, energies = true_s(np.array(own)[:, 0]), np.array(own)[:, 1]
        assert (np.diff(found) > 0).all(), "peaks came out of order"
        gaps = np.diff(truth.onset_s, prepend=-99, append=np.inf)
        chosen = (truth.energy_kev > 20) & (np.minimum(gaps[1:], gaps[:-1]) > 5)
        for onset, energy in zip(truth.onset_s[chosen], truth.energy_kev[chosen], strict=True):
            near = (stops > onset - 5) & (starts < onset + 5)
            if any(start < onset < stop for start, stop in outcome.doubtful_s):
                continue
            if starts[0] < onset - 5 and onset + 5 < stops[-1] and live[near].all():
                ratios = energies[np.abs(found - onset) < 1.5] / energy
                ratios = ratios[ratios > 0.1]  # With or without a mishap, a few get a faint fake.
                assert len(ratios) == 1, f"{cell} at {onset}: {ratios}"
                assert 0.8 < ratios[0] < 1.2, f"{cell} at {onset}: {ratios}"
                totals["muons_checked"] += 1
    return dict(totals)
