"""The one writer of a data folder."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import astuple
from pathlib import Path

from streamer.channel.spans import Span
from streamer.config import StoreConfig
from streamer.errors import InputError
from streamer.store import folder as folders
from streamer.store.held_folder import HeldFolder
from streamer.store.parts import read_journal
from streamer.store.retention import prune
from streamer.store.rows import PEAK_FIELDS, Changes, Event, Progress, SettingsChange

log = logging.getLogger(__name__)


class StoreError(Exception):
    """The store cannot be used just now. Nothing was changed."""


class Writer:
    """Holds the folder's lock. Each call is one transaction, or raises `StoreError`."""

    def __init__(self, folder: Path, config: StoreConfig) -> None:
        self.folder = folder
        self._config = config
        with ExitStack() as stack:
            self._held = stack.enter_context(closing(HeldFolder(folder)))
            try:
                self.progress = Progress(*self._db.execute("SELECT * FROM progress").fetchone())
                """Written with each commit."""
                self.channels: dict[str, int] = dict(
                    self._db.execute("SELECT name, id FROM channels")
                )
                self.waiting_events: int = self._db.execute(
                    "SELECT count(*) FROM outbox"
                ).fetchone()[0]
                # Kept for a new store, since a file that was overwritten cannot be copied.
                self._state: dict[str, str] = dict(self._db.execute("SELECT key, value FROM state"))
            except (sqlite3.Error, TypeError) as error:
                raise folders.refusal(folder / folders.FILE_NAME, error) from None
            self._resources = stack.pop_all()

    @property
    def _db(self) -> sqlite3.Connection:
        return self._held.db

    def close(self) -> None:
        """Release the folder."""
        self._resources.close()

    def free_bytes(self) -> int | None:
        """What is left on the folder's disk, if that can be told."""
        return self._held.free_bytes()

    def replace_if_lost(self) -> str | None:
        """If the store's files were taken away, go on in new ones, and say what happened."""
        if not self._held.is_lost():
            return None
        try:
            news = self._held.restore(self._add_running_state)
            (waiting,) = self._db.execute("SELECT count(*) FROM outbox").fetchone()
        except (InputError, OSError, sqlite3.Error) as error:
            message = "its files were deleted, moved or replaced, and no new ones can be made"
            raise StoreError(f"{message}: {error}") from None
        if lost := self.waiting_events - waiting:
            news += f". Up to {lost} undelivered peaks and alarms are lost"
        self.waiting_events = waiting
        return news

    def commit(self, changes: Changes) -> None:
        """Write all of the changes, and `progress`."""
        ids, age_s = self.channels, self.progress.age_s
        with self._transaction() as db:
            self._write_progress(db)
            for statement, rows in _insertions(changes, ids, age_s).items():
                if rows:
                    db.executemany(f"{statement} VALUES ({', '.join('?' * len(rows[0]))})", rows)
            db.executemany(
                f"INSERT INTO spans (channel, {', '.join(Span._fields)}, age_s) "
                "VALUES (?, ?, ?, ?, ?, ?, ?, ?) "
                "ON CONFLICT (channel, start_s) "
                "DO UPDATE SET stop_s = excluded.stop_s, stop_timestamp = excluded.stop_timestamp, "
                "age_s = excluded.age_s",
                [(ids[name], *span, age_s) for (name, _), span in changes.spans.items()],
            )
            db.executemany(
                "UPDATE peaks SET coincident = ? WHERE channel = ? AND elapsed_s = ? AND id = ?",
                [
                    (coincident, ids[peak.channel], onset_s, peak.id)
                    for peak, onset_s, _, coincident in changes.decided_peaks
                ],
            )
            gone = db.executemany(
                "DELETE FROM outbox WHERE id = ?", zip(changes.delivered)
            ).rowcount
        self.waiting_events += len(changes.events) - gone
        self._state |= changes.state

    def events(self, after: int, limit: int) -> list[Event]:
        """The oldest events of the outbox that follow the number `after`."""
        query = "SELECT id, topic, payload, retained FROM outbox WHERE id > ? ORDER BY id LIMIT ?"
        try:
            return [Event(*row) for row in self._db.execute(query, (after, limit))]
        except sqlite3.Error as error:
            raise StoreError(str(error)) from None

    def pack(self) -> None:
        """Turn the journal into one chunk for each channel."""
        with self._transaction() as db:
            rows = [
                (
                    channel,
                    own.last_message,
                    own.last_timestamp,
                    len(own.values),
                    self.progress.age_s,
                    own.encode(),
                )
                for channel, own in read_journal(db).items()
            ]
            db.execute("DELETE FROM journal")
            db.executemany("INSERT INTO chunks VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)

    def prune(self) -> int:
        """Delete some of what is past the limits. Returns how many undelivered events went."""
        with self._transaction() as db:
            lost = prune(db, self._config, self.progress)
        self.waiting_events -= lost
        return lost

    def make_room(self) -> int:
        """After a failure: free the write-ahead log and `prune`, as far as the disk allows."""
        if self._held.is_lost():
            return 0
        try:
            self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
            return self.prune()
        except (sqlite3.Error, StoreError) as error:
            log.debug("No room was made: %s", error)
            return 0
        finally:
            self._held.note_own_write()

    def _write_progress(self, db: sqlite3.Connection) -> None:
        statement = "UPDATE progress SET received = ?, last_event = ?, age_s = ?"
        db.execute(statement, astuple(self.progress))

    def _add_running_state(self, db: sqlite3.Connection) -> None:
        self._write_progress(db)
        db.executemany("REPLACE INTO channels (name, id) VALUES (?, ?)", self.channels.items())
        db.executemany("REPLACE INTO state VALUES (?, ?)", self._state.items())

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield self._db
        except sqlite3.Error as error:
            raise StoreError(str(error)) from None
        finally:
            self._held.note_own_write()


def _insertions(
    changes: Changes, ids: dict[str, int], age_s: float
) -> dict[str, list[tuple[object, ...]]]:
    columns = f"channel, elapsed_s, gain, coincident, age_s, {', '.join(PEAK_FIELDS)}"
    return {
        "REPLACE INTO channels": [(ids[name], name) for name in changes.new_channels],
        "INSERT INTO journal": [(None, data) for data in changes.journal],
        "INSERT INTO interruptions": [
            (None, ids[name], *one.place, one.kind, age_s) for name, one in changes.interruptions
        ],
        "REPLACE INTO frontiers": [
            (ids[name], *place, *frontier) for name, (place, frontier) in changes.frontiers.items()
        ],
        "REPLACE INTO checkpoints": [
            (ids[name], *place, data) for name, (place, data) in changes.checkpoints.items()
        ],
        f"INSERT INTO peaks ({columns})": [
            (ids[peak.channel], *known, age_s, *(getattr(peak, name) for name in PEAK_FIELDS))
            for peak, *known in changes.peaks
        ],
        "REPLACE INTO clock_pieces": [
            (ids[name], *piece, age_s) for name, piece in changes.clock_pieces
        ],
        "INSERT INTO trends": [(ids[name], *row, age_s) for name, row in changes.trends],
        "INSERT INTO slow_trends": [(ids[name], *row, age_s) for name, row in changes.slow_trends],
        f"INSERT INTO settings_changes ({', '.join(SettingsChange._fields)}, age_s)": [
            (*one, age_s) for one in changes.settings_changes
        ],
        "INSERT INTO alarms": [(None, *entry, age_s) for entry in changes.alarms],
        "REPLACE INTO state": list(changes.state.items()),
        "INSERT INTO outbox": [(*event, age_s) for event in changes.events],
    }
