"""Analyses a data folder's samples again, giving each channel just what it was given live."""

from collections.abc import Iterator

from streamer.channel.results import Peak, ResultChunk
from streamer.config import Config
from streamer.monitor.cell import Cell, Witness
from streamer.monitor.monitor import Monitor
from streamer.monitor.recovery import apply
from streamer.offline.analysis import Tally
from streamer.store.past import Past
from streamer.store.rows import Mark, Place


class Reprocessing(Witness):
    """One channel, under today's settings."""

    def __init__(self, past: Past, name: str, config: Config) -> None:
        self._past, self._cell = past, Monitor(config).new_cell(name)
        self._cell.witness = self
        self._peaks: list[Peak] = []
        self.tally = Tally(self._cell.channel)

    def settled(self, cell: Cell, chunks: list[ResultChunk]) -> list[ResultChunk]:
        """Count them here and not in the cell."""
        self.tally.channel = cell.channel
        self._peaks += self.tally.add(chunks)
        return []

    def peaks(self) -> Iterator[list[Peak]]:
        """All peaks, a few at a time."""
        for step in self._past.steps(self._cell.name, Place()):
            if not (isinstance(step, Mark) and step.kind == "fail"):
                apply(self._cell, step)
            if self._peaks:
                yield self._peaks
                self._peaks = []
        apply(self._cell, Mark(Place(), "flush"))
        yield self._peaks
