"""Brings a cell back from the store by repeating its analysis, which is deterministic."""

import logging
from dataclasses import astuple, dataclass, field, replace
from typing import cast

import numpy as np

from streamer.channel import checkpoint as snapshot
from streamer.channel.processor import Channel
from streamer.channel.results import DeadTime, ResultChunk
from streamer.channel.totals import DeadTally
from streamer.fit.window import WINDOW_SAMPLES
from streamer.monitor.cell import Cell, Counts, Witness
from streamer.monitor.ledger import SAME_PULSE_S, Seam, fingerprint, pending_samples
from streamer.mqtt.messages import RateSource
from streamer.store.past import Past
from streamer.store.rows import Entry, Frontier, Mark, Place

log = logging.getLogger(__name__)


@dataclass
class Recovered:
    """A cell as it was at the last commit, and what its ledger needs to go on."""

    cell: Cell
    frontier: Frontier | None
    seam: Seam | None = None
    """Set if the analysis had to start afresh."""


@dataclass
class Tallies:
    """The counters of a cell's status, as of the last time that something settled."""

    peaks: int
    dead: DeadTally
    earlier: Counts
    counts: Counts

    def restore(self, recovered: Recovered) -> None:
        """A channel that started afresh has counted some samples a second time."""
        cell = recovered.cell
        cell.peaks, cell.dead, cell.earlier = self.peaks, self.dead, self.earlier
        if recovered.seam is not None:
            cell.earlier = Counts()
            pairs = zip(astuple(self.counts), astuple(cell.counts), strict=True)
            cell.earlier = Counts(*(max(total - again, 0) for total, again in pairs))


@dataclass
class _Rehearsal(Witness):
    """Keeps what settles from the cell, since it has been counted before."""

    place: Place = field(default_factory=Place)
    reached: tuple[Place, int] | None = None
    chunks: list[ResultChunk] = field(default_factory=list)

    def settled(self, cell: Cell, chunks: list[ResultChunk]) -> list[ResultChunk]:
        if chunks:
            self.reached = self.place, pending_samples(cell)
            self.chunks += chunks
        return []

    def lost(self, cell: Cell, duration_s: float) -> None:
        self.reached = self.place, 0


def recover(past: Past, new: Cell, analysed: Place) -> Recovered:
    """The channel of the `new` cell as it stood at `analysed`, with its recent spectrum."""
    frontier, seam = past.frontier(new.name), None
    cell = _resume(past, new, frontier, analysed)
    if cell is None:
        cell, seam = _start_afresh(past, new, frontier, analysed)
    # Any preview that is due now went out before.
    cell.channel.previews()
    # A failure that was repeated here has been counted before.
    cell.history, cell.dead, cell.condition = new.history, new.dead, None
    if frontier is not None:
        _refill_history(past, cell, frontier)
    return Recovered(cell, frontier, seam)


def apply(cell: Cell, step: Entry | Mark) -> None:
    """Give a cell what it was given live."""
    try:
        if isinstance(step, Entry):
            cell.receive(step.samples, step.first_index, step.time_s, step.arrival_s)
        elif step.kind == "flush":
            cell.flush()
        elif step.kind == "measure":
            cell.measure_rate()
        elif step.kind == "gap":
            for index, arrival_s in gap_edges(cell, step.samples):
                cell.receive(np.full(1, np.nan), index, None, arrival_s)
        else:
            cell.start_over()
    except Exception:
        log.debug("The analysis of channel %s failed on stored samples", cell.name, exc_info=True)
        cell.start_over()


def gap_edges(cell: Cell, samples: int) -> list[tuple[int, float]]:
    """Index and time of the first and last sample of a gap, for a feed that numbers nothing."""
    line = cell.channel.timeline
    steps = sorted({0, samples - 1})
    return [(line.next_index + step, line.clock.expected(line.position + step)) for step in steps]


def _resume(past: Past, new: Cell, frontier: Frontier | None, analysed: Place) -> Cell | None:
    """From the snapshot, or None unless that leads to the very results that were stored."""
    saved = past.snapshot(new.name)
    if saved is None or saved.settings != fingerprint(new):
        return None
    try:
        channel = (
            snapshot.load(saved.data) if saved.data else Channel(new.name, new.channel.settings)
        )
    except snapshot.StaleSnapshotError:
        return None
    cell, rehearsal = _stand_in(new, channel, saved.rate_source)
    cell.settled_s = saved.settled_s
    expected = frontier[:2] if frontier and frontier.place > saved.place else None
    for step in past.steps(new.name, saved.place):
        if step.place > analysed:
            break
        if expected and step.place > expected[0]:
            _fit_up_to(expected, cell, rehearsal)
        rehearsal.place = step.place
        apply(cell, step)
        rehearsal.chunks.clear()
    if expected:
        _fit_up_to(expected, cell, rehearsal)
    return cell if rehearsal.reached == expected else None


def _fit_up_to(expected: tuple[Place, int], cell: Cell, rehearsal: _Rehearsal) -> None:
    """Fits wait for an idle moment, so only the frontier tells how many had been done."""
    rehearsal.place = expected[0]
    try:
        while cell.has_work and rehearsal.reached != expected:
            cell.work()
    except Exception:
        log.debug("A fit of channel %s failed on stored samples", cell.name, exc_info=True)
        cell.start_over()


def _start_afresh(
    past: Past, new: Cell, frontier: Frontier | None, analysed: Place
) -> tuple[Cell, Seam | None]:
    """Learn the channel anew on a window of settled samples, and go on from their end."""
    settings, source, start = new.channel.settings, str(new.rate_source), Place()
    if frontier is not None:
        start = past.place_before(
            new.name, frontier.place, frontier.pending_samples + WINDOW_SAMPLES
        )
        if source != "given":
            settings = replace(settings, rate_hz=frontier.rate_hz)
            source = "default" if frontier.rate_source == "default" else "measured"
    cell, rehearsal = _stand_in(new, Channel(new.name, settings), source)
    boundary = 0
    for step in past.steps(new.name, start):
        if step.place > analysed:
            break
        if isinstance(step, Entry) or step.kind in ("flush", "gap"):
            channel = cell.channel
            apply(cell, step)
            if frontier is not None and cell.channel is not channel:
                boundary, rehearsal.chunks = 0, []
        if frontier is not None and step.place <= frontier.place:
            boundary = cell.channel.timeline.position - frontier.pending_samples
    boundary_s, known_s = boundary / cell.channel.settings.rate_hz, []
    if frontier is not None:
        last = past.peaks_since(new.name, frontier.elapsed_s - 2 * SAME_PULSE_S)
        known_s = [one.elapsed_s - frontier.elapsed_s + boundary_s for one in last]
    if frontier is not None and boundary < 0:
        # Some of the pending samples are no longer stored.
        stop = frontier.timestamp - boundary_s
        dead = DeadTime(boundary_s, 0.0, frontier.timestamp, stop, "missing")
        rehearsal.chunks.insert(0, ResultChunk(boundary_s, 0.0, stop, 0.0, dead=[dead]))
    if frontier is None and not rehearsal.chunks:
        return cell, None
    return cell, Seam(cell.channel, boundary_s, known_s, rehearsal.chunks)


def _stand_in(new: Cell, channel: Channel, rate_source: str) -> tuple[Cell, _Rehearsal]:
    rehearsal = _Rehearsal()
    history = type(new.history)(new.history.keep_s)
    return Cell(channel, history, 0.0, cast(RateSource, rate_source), witness=rehearsal), rehearsal


def _refill_history(past: Past, cell: Cell, frontier: Frontier) -> None:
    """One long stretch in sample time, with the energies at today's gain."""
    stop_s, gain = frontier.elapsed_s, cell.channel.settings.gain
    since_s = stop_s - cell.history.keep_s
    peaks = [
        replace(one.peak, timestamp=one.elapsed_s, energy=one.peak.energy * (gain / one.gain))
        for one in past.peaks_since(cell.name, since_s)
    ]
    dead = [DeadTime(*span) for span in past.dead_since(cell.name, since_s)]
    live_s = stop_s - sum(span.stop_s - span.start_s for span in dead)
    cell.history.add(ResultChunk(0.0, stop_s, stop_s, live_s, peaks, dead))
    cell.settled_until = frontier.timestamp
