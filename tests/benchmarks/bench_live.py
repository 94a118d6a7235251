"""`streamer run` on many `cell-b` channels, with store, alarms, Mosquitto and an open page.

python -m tests.benchmarks.bench_live --cells 1000 --seconds 112     latency, loss, CPU, memory
python -m tests.benchmarks.bench_live --backlog 300 --seconds 70     catching up, and steady running
python -m tests.benchmarks.bench_live --cells 3 --seconds 70         CPU of a small set-up

docs/figures.md says how each figure is defined.
"""

import argparse
import asyncio
import json
import logging
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import aiohttp
import numpy as np
import psutil
import zmq

from daq_sim import SCENARIOS, Simulator
from streamer.config import load_config
from streamer.feed.formats import Block
from streamer.feed.subscriber import Moment
from streamer.monitor.backlog import Received
from streamer.monitor.monitor import Monitor

RATE_HZ = 10
SHAPE = {"rise": 1.1, "decay": 3.0, "polarity": "positive"}
BACKLOG_BLOCK = 50
SAME_PULSE_SAMPLES = 15
PATIENCE_S = 300


def encode(names, samples, block, first_time, gap=(0, 0)):
    """`gap` is the sample before which the index leaps, and by how much."""
    for at in range(0, samples.shape[1], block):
        rows = dict(zip(names, samples[:, at : at + block].tolist(), strict=True))
        index = at + gap[1] * (at >= gap[0])
        message = {"index": index, "time": first_time + index / RATE_HZ, "samples": rows}
        yield json.dumps(message, separators=(",", ":")).encode()


def allowed_previews(names, samples, block, first, learn, gap):
    """The previews of a monitor that fits and looks after every message, and their messages."""
    monitor, now = (
        Monitor(load_config(overrides={"analysis": {} if learn else SHAPE})),
        Moment.now(),
    )
    live = first * block
    edges = [*range(0, live, BACKLOG_BLOCK), *range(live, samples.shape[1] + 1, block)]
    for index, stop in pairwise(edges):
        rows = dict(zip(names, samples[:, index:stop], strict=True))
        sent = index + gap * (index >= live)
        monitor.receive(Received(1, Block(rows, sent, now.unix_s + sent / RATE_HZ), now))
        while monitor.has_work:
            monitor.fit_next(now)
        for made in monitor.preview():
            if index >= live:
                yield json.loads(made.payload), index // block


async def keep_page_open(url, channel, frames, stop):
    async def follow(session, path):
        async with session.ws_connect(url + path, origin=url.rstrip("/")) as live:
            while not stop.is_set():
                await live.receive_str()
                frames.append(path)
                await live.send_str("")

    async with aiohttp.ClientSession() as session:
        paths = ("page/live/overview", f"page/live/trace?channel={channel}")
        await asyncio.gather(*(follow(session, path) for path in paths))


class Rig(ExitStack):
    """The feed's socket, and broker, subscriber and monitor as processes."""

    def __init__(self, flags, tree=None):
        """`tree` is the folder of another version of the package."""
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.feed = self.enter_context(zmq.Context.instance().socket(zmq.XPUB))
        self.feed.sndhwm, self.feed.linger = 0, 0
        self.feed.bind("tcp://127.0.0.1:*")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        broker = self.start("mosquitto", "-p", port, stderr=subprocess.PIPE)
        next(line for line in broker.stderr if line.endswith(" running\n"))
        topics = [f"-t streamer/{leaf}".split() for leaf in ("+/preview", "+/status", "status")]
        heard = self.enter_context((self.folder / "heard").open("w"))
        self.start("mosquitto_sub", "-p", port, "-F", "%U %t %p", *np.ravel(topics), stdout=heard)
        monitor = self.start(
            *(sys.executable, "-c", "from streamer.cli.main import main; main()", "run"),
            *("--feed", self.feed.last_endpoint.decode(), "--mqtt", f"mqtt://127.0.0.1:{port}"),
            *("--data-dir", self.folder / "data", "--http", "127.0.0.1:0", *flags),
            cwd=tree,
            stdout=subprocess.PIPE,
            stderr=self.enter_context((self.folder / "log").open("w")),
        )
        self.url = next(line.split()[1] for line in monitor.stdout if line.startswith("Page:"))
        threading.Thread(target=monitor.stdout.read, daemon=True).start()
        self.monitor = psutil.Process(monitor.pid)
        self.feed.recv()

    def start(self, *command, **streams):
        path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
        environment = os.environ | {"PATH": path}
        process = subprocess.Popen(list(map(str, command)), text=True, env=environment, **streams)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def ask(self, path):
        """None until the monitor answers."""

        async def get():
            async with aiohttp.ClientSession() as session, session.get(self.url + path) as answer:
                return await answer.json() if answer.ok else None

        return asyncio.run(get())

    def cpu_s(self):
        return sum(self.monitor.cpu_times()[:2])

    def peak_megabytes(self):
        status = Path(f"/proc/{self.monitor.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6

    def await_start(self):
        """Commands are answered only once the kernels are loaded."""

        async def command():
            async with aiohttp.ClientSession() as session:
                while True:
                    post = session.post(self.url + "api/command", json={"action": "list"})
                    async with post as answer:
                        if answer.status != 503:
                            return answer.raise_for_status()

        asyncio.run(command())

    def await_analysis(self, messages):
        deadline_s = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline_s:
            status = self.ask("api/overview")["status"]
            if status["messages"] >= messages and not status["waiting_messages"]:
                return status
            time.sleep(0.25)
        sys.exit(f"The monitor did not catch up within {PATIENCE_S} s: {status}")

    def heard(self, leaf):
        for line in (self.folder / "heard").read_text().split("\n")[:-1]:
            unix_s, topic, payload = line.split(" ", 2)
            if topic.count("/") == 2 and topic.endswith(leaf):
                yield float(unix_s), json.loads(payload)


def send_live(rig, messages, period_s):
    """Returns when each message was due, which a late sender cannot flatter."""
    due_s = time.time() + period_s * np.arange(1, len(messages) + 1)
    for message, at_s in zip(messages, due_s, strict=True):
        time.sleep(max(at_s - time.time(), 0))
        rig.feed.send(message)
    return due_s


def report_previews(previews, names, samples, due_s, first, options):
    heard = defaultdict(list)
    for unix_s, preview in previews:
        heard[preview["channel"]].append((unix_s, preview["sample"]))
    delays_s, never = [], 0
    allowed = allowed_previews(
        names, samples, options.block, first, options.learn, options.gap * RATE_HZ
    )
    for preview, number in allowed:
        alike = [(abs(at - preview["sample"]), unix_s) for unix_s, at in heard[preview["channel"]]]
        if alike and min(alike)[0] < SAME_PULSE_SAMPLES:
            delays_s.append(min(alike)[1] - due_s[number - first])
        else:
            never += 1
    if delays_s:
        median, high, worst = np.quantile(delays_s, [0.5, 0.99, 1])
        on_time = np.sum(np.array(delays_s) <= 1)
        print(
            f"Previews: {on_time / (len(delays_s) + never):.2%} of {len(delays_s) + never} within "
            f"1 s ({len(delays_s) - on_time} late, {never} not given); median {median:.2f} s, "
            f"99 % {high:.2f} s, worst {worst:.2f} s"
        )


def report_statuses(statuses, sent):
    times_s, counted = defaultdict(list), {}
    for unix_s, status in statuses:
        times_s[status["channel"]].append(unix_s)
        counted[status["channel"]] = status["samples"]
    print(f"Samples lost: {sent - sum(counted.values())} of {sent}")
    longest_s = max(np.diff(own).max(initial=0) for own in times_s.values())
    print(f"Longest wait for a cell's status: {longest_s:.1f} s")


def measure(options):
    scenario = SCENARIOS["cell-b"].with_cells(options.cells)
    count = (options.backlog + options.seconds) * RATE_HZ
    samples = Simulator(scenario, seed=options.seed).read(count).samples.round(scenario.decimals)
    names, first = list(scenario.cells), options.backlog * RATE_HZ // options.block
    gap, start = (options.backlog * RATE_HZ, options.gap * RATE_HZ), time.time() - options.backlog
    messages = list(encode(names, samples, options.block, start - options.gap, gap))
    stop, frames = threading.Event(), []
    with Rig([] if options.learn else [f"--{key}={SHAPE[key]}" for key in SHAPE]) as rig:
        rig.await_start()
        print(f"Monitor's process: {rig.monitor.pid}", flush=True)
        page = keep_page_open(rig.url, names[0], frames, stop) if options.page else asyncio.sleep(0)
        browser = threading.Thread(target=asyncio.run, args=[page], daemon=True)
        browser.start()
        if first:
            began_s, cpu_s = time.monotonic(), rig.cpu_s()
            for message in messages[:first]:
                rig.feed.send(message)
            rig.await_analysis(first)
            speeds = options.backlog / np.array([time.monotonic() - began_s, rig.cpu_s() - cpu_s])
            print("Catching up: {:.1f} times real time ({:.1f} by CPU time)".format(*speeds))
        cpu_s = rig.cpu_s()
        due_s = send_live(rig, messages[first:], options.block / RATE_HZ)
        if options.seconds:
            print(f"CPU: {(rig.cpu_s() - cpu_s) / options.seconds:.1%} of a core")
        status = rig.await_analysis(len(messages))
        time.sleep(6)  # Every cell's status comes round once more.
        stop.set()
        browser.join()
        print(f"Peak memory: {rig.peak_megabytes():.0f} MB; peaks: {status['peaks']}")
        print(f"Page updates: {len(frames)}; load average: {os.getloadavg()[0]:.1f}")
        report_statuses(rig.heard("/status"), samples.size)
        previews = list(rig.heard("/preview"))
    if options.seconds:
        report_previews(previews, names, samples, due_s, first, options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cells", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=112, help="sent in real time")
    parser.add_argument("--backlog", type=int, default=0, help="seconds sent at once, before")
    parser.add_argument("--gap", type=int, default=0, help="seconds missing after the backlog")
    parser.add_argument("--block", type=int, default=1, choices=[1, 2, 5, 10], help="samples")
    parser.add_argument("--learn", action="store_true", help="give no shape or polarity")
    parser.add_argument("--no-page", dest="page", action="store_false")
    parser.add_argument("--seed", type=int, default=1)
    logging.disable(logging.WARNING)  # Of the monitor that serves as the reference.
    measure(parser.parse_args())
