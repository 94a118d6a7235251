"""The feed's messages as they came, read back from the store for one channel."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import takewhile
from operator import attrgetter

from streamer.store.parts import Parts, decode_rows
from streamer.store.reader import Reader
from streamer.store.rows import Entry, Interruption, Place


def stored_entries(reader: Reader, channel: str, first_message: int = 0) -> Iterator[Entry]:
    """The channel's part of each message from that one on, as it came."""
    for parts in _parts(reader, reader.channels[channel], first_message):
        entries = parts.entries(channel)
        yield from (one for one in entries if one.place.message >= first_message)


def entries_near(reader: Reader, channel: str, start: float, stop: float) -> Iterator[Entry]:
    """From a chunk before a range of the messages' own times to a chunk after it."""
    number = reader.channels[channel]
    messages = "SELECT {}(last_message) FROM chunks WHERE channel = ?1 AND {}"
    first = messages.format("min", "last_timestamp >= ?2")
    last = messages.format("max", "last_timestamp < ?3")
    before = messages.format("max", f"last_message < coalesce(({first}), 9e18)")
    after = messages.format("min", f"last_message > coalesce(({last}), 0)")
    low, high = reader.db.execute(f"SELECT ({before}), ({after})", (number, start, stop)).fetchone()
    entries = stored_entries(reader, channel, low or 0)
    return takewhile(lambda one: high is None or one.place.message <= high, entries)


def stored_steps(
    reader: Reader,
    channel: str,
    after: Place | None = None,
    until: Place | None = None,
    sources: Sequence[str] = (),
) -> Iterator[Entry | Interruption]:
    """All that the channel was given after one place and up to another, in order.

    `sources` are its inputs, if it is not its own.
    """
    after = after or Place()
    query = (
        "SELECT message, number, kind FROM interruptions "
        "WHERE channel = ? AND (message, number) > (?, ?) ORDER BY message, number"
    )
    rows = reader.db.execute(query, (reader.channels.get(channel), *after))
    interruptions = (Interruption(Place(*place), kind) for *place, kind in rows)
    names = [name for name in sources or [channel] if name in reader.channels]
    entries = [stored_entries(reader, name, after.message + 1) for name in names]
    steps: Iterator[Entry | Interruption] = heapq.merge(
        *entries, interruptions, key=attrgetter("place")
    )
    return steps if until is None else takewhile(lambda step: step.place <= until, steps)


def place_before(reader: Reader, channel: str, place: Place, samples: int) -> Place:
    """A place at least so many samples earlier, or else the beginning."""
    query = (
        "SELECT last_message, samples FROM chunks WHERE channel = ? AND last_message <= ? "
        "ORDER BY last_message DESC"
    )
    for last_message, count in reader.db.execute(
        query, (reader.channels.get(channel), place.message)
    ):
        if samples <= 0:
            return Place(last_message)
        samples -= count
    return Place()


def last_arrival_s(reader: Reader, channel: str) -> float | None:
    """When the channel's last stored message came."""
    newest = _newest_parts(reader, channel)
    return float(newest.heads["arrival"][-1]) if newest else None


def newest_timestamp(reader: Reader, channel: str) -> float:
    """About where the channel's samples end, on the feed's clock."""
    _, frontier = reader.frontier(channel)
    newest = _newest_parts(reader, channel)
    sent = newest.last_timestamp if newest else 0.0
    return frontier.timestamp + frontier.pending_samples / frontier.rate_hz or sent


def _newest_parts(reader: Reader, channel: str) -> Parts | None:
    query = "SELECT max(last_message) FROM chunks WHERE channel = ?"
    if (number := reader.channels.get(channel)) is None:
        return None
    (last_message,) = reader.db.execute(query, (number,)).fetchone()
    return next(reversed(list(_parts(reader, number, last_message or 0))), None)


def _parts(reader: Reader, channel: int, first_message: int) -> Iterator[Parts]:
    query = "SELECT data FROM chunks WHERE channel = ? AND last_message >= ? ORDER BY last_message"
    yield from decode_rows(reader.db.execute(query, (channel, first_message)))
    if channel in reader.journal:
        yield reader.journal[channel]
