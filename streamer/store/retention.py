"""Keeps the store within its limits, in steps small enough not to hold up the analysis."""

import sqlite3

from streamer.config import StoreConfig
from streamer.store.folder import size_bytes, unused_bytes
from streamer.store.rows import Progress

_DAY_S = 86400.0
_MOST_ROWS = 5_000
_MOST_CHUNKS = 1_000
_ROWS_AT_ONCE = 100
_MOST_PAGES_RETURNED = 1_000
# A piece of the clock is stored a little before or after the samples that it dates.
_PIECES_OUTLAST_S = 3600.0
_RESULTS = ("peaks", "spans", "alarms", "trends", "slow_trends", "settings_changes")


def prune(db: sqlite3.Connection, config: StoreConfig, progress: Progress) -> int:
    """Delete the oldest of what is too old or too much. Returns the undelivered events among it."""
    samples_from_s = progress.age_s - config.keep_samples_days * _DAY_S
    results_from_s = progress.age_s - config.keep_results_days * _DAY_S
    _delete(db, "chunks", _MOST_CHUNKS, samples_from_s)
    _delete(db, "interruptions", _MOST_ROWS, samples_from_s)
    (oldest_s,) = db.execute("SELECT age_s FROM chunks ORDER BY id LIMIT 1").fetchone() or (0.0,)
    _delete(db, "clock_pieces", _MOST_ROWS, max(oldest_s, samples_from_s) - _PIECES_OUTLAST_S)
    for table in _RESULTS:
        _delete(db, table, _MOST_ROWS, results_from_s)
    lost = _delete(db, "outbox", _MOST_ROWS, results_from_s)

    limit_bytes = config.max_gigabytes * 1e9
    for _ in range(_MOST_CHUNKS):
        if size_bytes(db) - unused_bytes(db) <= limit_bytes:
            break
        if _delete(db, "chunks", 1, progress.age_s):
            continue
        tables = (*_RESULTS, "interruptions")
        if sum(_delete(db, table, _ROWS_AT_ONCE, progress.age_s) for table in tables):
            continue
        if not (events := _delete(db, "outbox", _ROWS_AT_ONCE, progress.age_s)):
            break
        lost += events
    # Free pages are soon used again, so only those past the limit go back to the disk.
    for _ in range(_MOST_PAGES_RETURNED):
        if size_bytes(db) <= limit_bytes or not unused_bytes(db):
            break
        db.execute("PRAGMA incremental_vacuum(1)").fetchall()
    return lost


def _delete(db: sqlite3.Connection, table: str, most: int, before_s: float) -> int:
    """Rows are written in order of age, so only the first few need looking at."""
    first = db.execute(f"SELECT age_s FROM {table} ORDER BY rowid LIMIT 1").fetchone()
    if first is None or first[0] >= before_s:
        return 0
    oldest = f"SELECT rowid AS row, age_s FROM {table} ORDER BY rowid LIMIT ?"
    query = f"DELETE FROM {table} WHERE rowid IN (SELECT row FROM ({oldest}) WHERE age_s < ?)"
    return db.execute(query, (most, before_s)).rowcount
