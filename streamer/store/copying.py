"""Copies an open store into a new one, the most needed first, within limits on time and size."""

import logging
import sqlite3
import time

from streamer.store.folder import size_bytes

log = logging.getLogger(__name__)

# The live loop waits meanwhile, and counts as stuck after 30 s. The commit takes as long again.
_LONGEST_COPY_S = 5.0
_ROWS_AT_ONCE = 16  # A row of samples may be megabytes.
_FIRST = ("outbox", "frontiers", "journal")
_LAST = ("checkpoints", "chunks")


def copy_rows(old: sqlite3.Connection, new: sqlite3.Connection, room_bytes: int) -> bool:
    """Copy each table, from its newest row back. False if any row was left behind.

    Raises `sqlite3.Error` only for a failure of the new store.
    """
    deadline_s, most_bytes = time.monotonic() + _LONGEST_COPY_S, size_bytes(new) + room_bytes
    names = [name for (name,) in new.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    is_whole = True
    for table in (*_FIRST, *(name for name in names if name not in _FIRST + _LAST), *_LAST):
        # The order of the rows is their age, so each keeps its number.
        columns = ["rowid", *(row[1] for row in new.execute(f"PRAGMA table_info({table})"))]
        listed, slots = ", ".join(columns), ", ".join("?" * len(columns))
        cursor = None
        while True:
            try:
                cursor = cursor or old.execute(f"SELECT {listed} FROM {table} ORDER BY rowid DESC")
                rows = cursor.fetchmany(_ROWS_AT_ONCE)
            except sqlite3.Error as error:
                log.warning("The table %s of the old store cannot be read (%s)", table, error)
                rows, is_whole = [], False
            if not rows:
                break
            if time.monotonic() > deadline_s or size_bytes(new) > most_bytes:
                return False
            new.executemany(f"REPLACE INTO {table} ({listed}) VALUES ({slots})", rows)
    return is_whole
