"""The monitor and its store without sockets or threads: a test picks the moment of a kill."""

import json
import math

from streamer.feed.formats import Block
from streamer.monitor.backlog import Received
from streamer.monitor.keeper import Keeper
from streamer.monitor.monitor import Moment
from streamer.mqtt.outbox import Outbox
from streamer.store.reader import Reader
from streamer.store.writer import Writer
from tests.support.live import config

EPOCH = 1.7e9


class Station:
    """One run of the monitor. Leaving the block without `stop` is a kill."""

    def __init__(self, folder, **sections):
        settings = config(**sections)
        self.writer = Writer(folder, settings.store)
        self.outbox = Outbox(settings.mqtt.max_queued_peaks)
        self.keeper = Keeper(settings, self.writer, self.outbox)
        self.now = Moment(EPOCH, 0.0)
        left = self.keeper.read_past()
        self.keeper.inherit(left, self.now)
        self.afresh = [one.cell.name for one in left.cells if one.seam]
        self.backlog = [left.unanalysed[number] for number in sorted(left.unanalysed)]
        self.cells = self.keeper.monitor.cells

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.writer.close()

    def take(self, block, arrival_s=EPOCH):
        number = self.keeper.recorder.journal(block, arrival_s)
        self.backlog.append(Received(number, block, Moment(arrival_s, 0.0)))

    def take_range(self, signals, start, stop, size=50):
        for index in range(start, stop, size):
            samples = {name: own[index : min(index + size, stop)] for name, own in signals.items()}
            self.take(Block(samples, index, EPOCH + index / 10))

    def work(self, leave=0, fits=math.inf):
        while len(self.backlog) > leave:
            self.keeper.analyse(self.backlog.pop(0))
        while self.keeper.monitor.has_work and (fits := fits - 1) >= 0:
            self.keeper.work(self.now)
        self.commit()

    def send(self, signals, start, stop, size=50):
        self.take_range(signals, start, stop, size)
        self.work()

    def commit(self):
        self.keeper.publish(commit=True)

    def stop(self):
        self.work()
        self.keeper.close(self.now)

    def deliver(self, leaf="peak"):
        """Play the broker until nothing is left, and return the payloads on such topics."""
        sent = []
        while batch := self.outbox.take():
            sent += batch
            self.outbox.confirm()
            self.commit()
        return [json.loads(one.payload) for one in sent if one.topic.endswith(f"/{leaf}")]


def stored_peaks(folder):
    with Reader(folder) as reader:
        return [peak for name in reader.channels for peak in reader.peaks(name)]


def stored_spans(folder, channel):
    with Reader(folder) as reader:
        return list(reader.spans(channel))
