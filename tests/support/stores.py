"""The monitor and its store without sockets or threads: a test picks the moment of a kill."""

import json
import math
from unittest import mock

from streamer.alarms.notifications import Notifier
from streamer.config import load_config
from streamer.feed.formats import Block
from streamer.feed.subscriber import Feed, Moment
from streamer.monitor.backlog import Received
from streamer.monitor.loop import LiveLoop
from streamer.mqtt.outbox import Outbox
from streamer.store.reader import Reader
from streamer.store.writer import Writer
from tests.support.live import config

EPOCH = 1.7e9


class Station:
    """One run of the live loop, step by step. Leaving the block without `stop` is a kill."""

    def __init__(self, folder, file=None, **sections):
        """With a config `file`, the sections stand for flags."""
        read_config = file and (lambda: load_config(file, sections))
        settings = read_config() if file else config(**sections)
        self.writer = Writer(folder, settings.store)
        self.outbox = Outbox(settings.mqtt.max_queued_peaks)
        self._feed = Feed("inproc://silent", settings.feed)
        notifier = Notifier(settings.notify, settings.alarms.guidance_for)
        self.loop = LiveLoop(settings, self._feed, self.writer, self.outbox, notifier, read_config)
        while not self.loop.recover_channels():
            pass
        self.now = Moment(EPOCH, 0.0)
        self.backlog = []
        self.retained = {}
        """By topic, the last retained payload that `deliver` has passed."""

    @property
    def monitor(self):
        return self.loop.monitor

    @property
    def channels(self):
        return self.loop.monitor.channels

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._feed.close()
        self.writer.close()

    def take(self, block, arrival_s=EPOCH):
        number = self.loop.recorder.journal(block, arrival_s)
        self.backlog.append(Received(number, block, Moment(arrival_s, 0.0)))

    def take_range(self, signals, start, stop, size=50, rate_hz=10):
        for index in range(start, stop, size):
            samples = {name: own[index : min(index + size, stop)] for name, own in signals.items()}
            self.take(Block(samples, index, EPOCH + index / rate_hz))

    def work(self, leave=0, fits=math.inf):
        while len(self.backlog) > leave:
            self.loop.receive(self.backlog.pop(0))
        while self.monitor.has_work and (fits := fits - 1) >= 0:
            self.monitor.fit_next(self.now)
        self.commit()

    def send(self, signals, start, stop, size=50, rate_hz=10):
        self.take_range(signals, start, stop, size, rate_hz)
        self.work()

    def commit(self):
        self.loop.commit(now=True)
        self.loop.publish()

    def stop(self):
        self.work()
        self.loop.close()

    def command(self, action, **fields):
        """Give a command as the command topic does, and commit what it did."""
        self.loop.commands.append(json.dumps({"action": action, **fields}).encode())
        self.loop.process()
        self.commit()

    def ask(self, action, **fields):
        """The same at the time `now`, and not at that of the wall. Returns the reply."""
        with mock.patch.object(Moment, "now", lambda: self.now):
            reply = self.loop.command(json.dumps({"action": action, **fields}).encode())
        self.commit()
        return reply

    def deliver(self, leaf="peak"):
        """Play the broker until nothing is left, and return the payloads on such topics."""
        sent = []
        while batch := self.outbox.take():
            sent += batch
            self.outbox.confirm()
            self.commit()
        self.retained |= {one.topic: one.payload for one in sent if one.retain}
        wanted = (one for one in sent if one.payload and f"/{one.topic}".endswith(f"/{leaf}"))
        return [json.loads(one.payload) for one in wanted]


def stored_peaks(folder):
    with Reader(folder) as reader:
        return [peak for name in reader.channels for peak in reader.peaks(name)]


def stored_spans(folder, channel):
    with Reader(folder) as reader:
        return list(reader.spans(channel))
