"""Analyses a data folder's samples again, giving each channel just what it was given live."""

from collections.abc import Iterator

from streamer.config import Config
from streamer.service.cell import Cell, Witness
from streamer.service.monitor import Monitor
from streamer.service.recovery import apply
from streamer.store.past import Past
from streamer.store.rows import Mark, Place
from streamer.stream.peak import Peak, Stretch
from streamer.study.offline import Tally


class Reprocessing(Witness):
    """One channel, under today's settings."""

    def __init__(self, past: Past, name: str, config: Config) -> None:
        self._past, self._cell = past, Monitor(config).new_cell(name)
        self._cell.witness = self
        self._peaks: list[Peak] = []
        self.tally = Tally(self._cell.channel)

    def settled(self, cell: Cell, stretches: list[Stretch]) -> list[Stretch]:
        """Count them here and not in the cell."""
        self.tally.channel = cell.channel
        self._peaks += self.tally.add(stretches)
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
