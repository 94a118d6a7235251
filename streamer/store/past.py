"""What recovery and reprocessing read, beyond what any reader does."""

import heapq
from collections.abc import Iterator
from operator import attrgetter

from streamer.store.reader import Reader, peak_from
from streamer.store.rows import LIVE, Entry, Frontier, Mark, Place, Snapshot, Span, StoredPeak
from streamer.store.writer import PEAK_FIELDS


class Past(Reader):
    """A reader that also sees the state of the analysis."""

    def state(self) -> dict[str, str]:
        """What the monitor saved, by key."""
        return dict(self._db.execute("SELECT key, value FROM state"))

    def frontier(self, channel: str) -> Frontier | None:
        """None if nothing has settled."""
        query = "SELECT * FROM frontiers WHERE channel = ?"
        row = self._db.execute(query, (self.channels[channel],)).fetchone()
        return Frontier(Place(*row[1:3]), *row[3:]) if row else None

    def snapshot(self, channel: str) -> Snapshot | None:
        """None if no message has been analysed."""
        query = "SELECT * FROM snapshots WHERE channel = ?"
        row = self._db.execute(query, (self.channels[channel],)).fetchone()
        return Snapshot(Place(*row[1:3]), *row[3:]) if row else None

    def steps(self, channel: str, after: Place) -> Iterator[Entry | Mark]:
        """All that the channel was given after a place, in order."""
        query = (
            "SELECT message, mark, kind, samples FROM marks "
            "WHERE channel = ? AND (message, mark) > (?, ?) ORDER BY message, mark"
        )
        rows = self._db.execute(query, (self.channels[channel], *after))
        marks = (Mark(Place(*row[:2]), *row[2:]) for row in rows)
        return heapq.merge(self.entries(channel, after.message + 1), marks, key=attrgetter("place"))

    def place_before(self, channel: str, place: Place, samples: int) -> Place:
        """A place at least so many samples earlier, or else the beginning."""
        query = (
            "SELECT last_message, samples FROM chunks WHERE channel = ? AND last_message <= ? "
            "ORDER BY last_message DESC"
        )
        for last_message, count in self._db.execute(query, (self.channels[channel], place.message)):
            if samples <= 0:
                return Place(last_message)
            samples -= count
        return Place()

    def last_arrival_s(self, channel: str) -> float | None:
        """When the channel's last stored message came."""
        query = "SELECT max(last_message) FROM chunks WHERE channel = ?"
        (last_message,) = self._db.execute(query, (self.channels[channel],)).fetchone()
        newest = list(self._parts(self.channels[channel], last_message or 0))
        return float(newest[-1].heads["arrival"][-1]) if newest else None

    def peaks_since(self, channel: str, elapsed_s: float) -> list[StoredPeak]:
        """The peaks from a point of sample time on."""
        query = (
            f"SELECT elapsed_s, gain, {', '.join(PEAK_FIELDS)} FROM peaks "
            "WHERE channel = ? AND elapsed_s >= ? ORDER BY elapsed_s"
        )
        rows = self._db.execute(query, (self.channels[channel], elapsed_s))
        return [StoredPeak(row[0], row[1], peak_from(channel, row[2:])) for row in rows]

    def dead_since(self, channel: str, elapsed_s: float) -> list[Span]:
        """The dead spans that reach past a point of sample time."""
        query = (
            f"SELECT {', '.join(Span._fields)} FROM spans WHERE channel = ?1 AND reason != ?3 AND "
            "start_s >= (SELECT coalesce(max(start_s), 0) FROM spans "
            "WHERE channel = ?1 AND start_s <= ?2) ORDER BY start_s"
        )
        rows = self._db.execute(query, (self.channels[channel], elapsed_s, LIVE))
        return [Span(*row) for row in rows]
