"""A monitor whose clock moves only when told, and whose state is kept as a store would keep it."""

import json

from streamer.feed.formats import Block
from streamer.monitor.monitor import Moment, Monitor
from tests.support.live import config

EPOCH = 1.7e9


class Desk:
    def __init__(self, **sections):
        self.now = Moment(EPOCH, 0.0)
        self.stored, self.events, self.published = {}, [], []
        self.monitor = Monitor(config(**sections))

    def restart(self, **sections):
        self.monitor.close(self.now)
        self.drain()
        self.stored |= self.monitor.saved()
        self.monitor = Monitor(config(**sections))
        self.monitor.restore(self.stored)

    def play(self, start=0, block=300, **samples):
        for at in range(0, max(map(len, samples.values())), block):
            parts = {name: values[at : at + block] for name, values in samples.items()}
            self.monitor.receive(Block(parts, start + at, EPOCH + (start + at) / 10), self.now)
            self.wait(0.001)

    def wait(self, seconds):
        self.now = Moment(self.now.unix_s + seconds, self.now.monotonic_s + seconds)
        self.monitor.tick(self.now, self.now.monotonic_s)

    def drain(self):
        self.published += self.monitor.collect()
        self.events += self.monitor.alarm_events()

    def on(self, topic):
        self.drain()
        return [json.loads(each.payload) for each in self.published if each.topic == topic]

    def story(self):
        self.drain()
        return [(event.name, event.action) for event in self.events]

    def command(self, action, channel="*", name="*", **more):
        payload = json.dumps({"action": action, "channel": channel, "name": name, **more})
        self.monitor.command(payload.encode(), self.now)
        return self.on("command/reply")[-1]
