"""A monitor without a store, whose clock moves only when told."""

import json

import pytest

from streamer.feed.formats import Block
from streamer.feed.subscriber import Moment
from streamer.monitor.backlog import Received
from streamer.monitor.commands import carry_out
from streamer.monitor.control import obey
from streamer.monitor.monitor import Monitor
from tests.support.live import config

EPOCH = 1.7e9


class Bench:
    def __init__(self, **sections):
        self.now = Moment(EPOCH, 0.0)
        self.state, self.events, self.published = {}, [], []
        self.monitor = Monitor(config(**sections))

    def restart(self, **sections):
        """Only the state of the alarms is carried over."""
        self.monitor.close(self.now)
        self.drain()
        self.monitor = Monitor(config(**sections), self.state)

    def receive(self, block):
        self.monitor.receive(Received(1, block, self.now))
        while self.monitor.has_work:
            self.monitor.fit_next(self.now)

    def send(self, index, **samples):
        self.receive(Block(samples, index, EPOCH + index / 10))

    def play(self, start=0, block=300, **samples):
        for at in range(0, max(map(len, samples.values())), block):
            self.send(start + at, **{name: own[at : at + block] for name, own in samples.items()})
            self.wait(0.001)

    def preview(self):
        self.published += self.monitor.preview()

    def wait(self, seconds, behind_s=0.0):
        self.now = Moment(self.now.unix_s + seconds, self.now.monotonic_s + seconds)
        self.monitor.tick(self.now, self.now.monotonic_s - behind_s)

    def drain(self):
        """Take what the monitor has made, and return the new publications."""
        results = self.monitor.take_results()
        new, self.monitor.replies = results.publications + self.monitor.replies, []
        self.published += new
        self.events += results.alarm_events
        self.state |= results.changes.state
        return new

    def on(self, topic):
        self.drain()
        return [json.loads(each.payload) for each in self.published if each.topic == topic]

    def onsets_s(self, topic):
        return pytest.approx([peak["sample"] / 10 for peak in self.on(topic)], abs=0.3)

    def story(self):
        self.drain()
        return [(event.name, event.action) for event in self.events]

    def command(self, action, channel="*", name="*", **more):
        payload = json.dumps({"action": action, "channel": channel, "name": name, **more})
        self.obey(payload.encode())
        return self.on("command/reply")[-1]

    def obey(self, payload):
        result = carry_out(payload, lambda command: obey(command, self.monitor, self.now))
        return self.monitor.reply(result, self.now)

    def ask(self, action, **fields):
        return self.obey(json.dumps({"action": action, **fields}).encode())
