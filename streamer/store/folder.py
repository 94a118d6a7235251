"""Finds, locks, checks and opens a data folder."""

import hashlib
import os
import re
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from streamer.config import Config
from streamer.errors import InputError
from streamer.store.schema import APPLICATION_ID, MIGRATIONS

FILE_NAME = "streamer.sqlite"
LOCK_NAME = "monitor.lock"
_BUSY_S = 0.2
_READER_BUSY_S = 10.0
_FULLY_CHECKED_BYTES = 64 * 2**20
_ALWAYS_CHECKED = ("progress", "channels", "frontiers", "journal", "state")
_WAL_BYTES = 16 * 2**20


def folder_of(config: Config) -> Path:
    """The data folder of a monitor with these settings."""
    if config.store.directory is not None:
        return config.store.directory
    if config.feed.address is None:
        raise InputError("no data folder: pass --data-dir DIR, or the monitor's --config FILE")
    own_prefix = " ".join(filter(None, (config.mqtt.prefix, config.mqtt.name)))
    return _default_folder(config.feed.address, own_prefix)


def _default_folder(feed: str, prefix: str) -> Path:
    """A folder in the user's state folder, different for each feed, prefix and name."""
    if own := os.environ.get("XDG_STATE_HOME"):
        state = Path(own)
    elif sys.platform == "win32":
        state = Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    elif sys.platform == "darwin":
        state = Path.home() / "Library/Application Support"
    else:
        state = Path.home() / ".local/state"
    label = re.sub(r"[^A-Za-z0-9.]+", "-", f"{prefix} {feed.partition('://')[2]}")[:60]
    digest = hashlib.sha256(f"{prefix} {feed}".encode(errors="replace")).hexdigest()[:8]
    return state / "streamer" / f"{label}-{digest}"


def lock(folder: Path) -> sqlite3.Connection:
    """Hold the folder until the result is closed or the process ends, however it does.

    SQLite's own lock serves, since it works on every platform and no child inherits it.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        holder = sqlite3.connect(folder / LOCK_NAME, timeout=_BUSY_S, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        raise _unusable(folder, error) from None
    try:
        holder.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        holder.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise _unusable(folder, error) from None
        raise InputError(
            f"another monitor is already using the data folder {folder}; "
            "stop it, or give this one its own --data-dir"
        ) from None
    return holder


def open_to_write(folder: Path) -> sqlite3.Connection:
    """Create the store or bring it up to date. One that is refused is not written to."""
    path, version = folder / FILE_NAME, 0
    try:
        if path.exists():
            with closing(_connect_read_only(path)) as probe:
                version = _version(probe, path)
                _check_integrity(probe, path, version)
        db = sqlite3.connect(path, _BUSY_S, isolation_level=None, check_same_thread=False)
    except sqlite3.Error as error:
        raise refusal(path, error) from None
    try:
        if version == 0:
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        # On macOS a plain fsync leaves the data in the drive's cache. Elsewhere these do nothing.
        db.execute("PRAGMA fullfsync = ON")
        db.execute("PRAGMA checkpoint_fullfsync = ON")
        db.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        if version < len(MIGRATIONS):
            db.execute("BEGIN IMMEDIATE")
            _migrate(db, version)
            db.execute("COMMIT")
    except sqlite3.Error as error:
        db.close()
        raise refusal(path, error) from None
    return db


def open_in_memory() -> sqlite3.Connection:
    """An empty store that has no file."""
    db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    _migrate(db, 0)
    return db


def is_sound(db: sqlite3.Connection, path: Path) -> bool:
    """Whether an open store still passes the check of a start, when read anew from the disk."""
    try:
        db.execute("PRAGMA shrink_memory")
        _check_integrity(db, path, len(MIGRATIONS))
    except sqlite3.Error:
        return False
    return True


def size_bytes(db: sqlite3.Connection) -> int:
    """The store's size, with what is still in its write-ahead log."""
    return _pragma(db, "page_count") * _pragma(db, "page_size")


def unused_bytes(db: sqlite3.Connection) -> int:
    """The part of that size which is free to be used again."""
    return _pragma(db, "freelist_count") * _pragma(db, "page_size")


def open_to_read(folder: Path) -> sqlite3.Connection:
    """The store as it is now, whatever a monitor writes from here on."""
    path = folder / FILE_NAME
    if not path.is_file():
        raise InputError(f"{folder} is not a monitor's data folder: it has no {FILE_NAME}")
    try:
        db = _connect_read_only(path)
        try:
            db.execute("BEGIN")
            if (version := _version(db, path)) == 0:
                raise InputError(f"{path} is empty; run the monitor on it")
            if version < len(MIGRATIONS):
                db.close()
                db = _migrated_copy(path)
        except BaseException:
            db.close()
            raise
    except sqlite3.Error as error:
        raise refusal(path, error) from None
    return db


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def _migrate(db: sqlite3.Connection, version: int) -> None:
    """Statement by statement, since `executescript` would end the caller's transaction."""
    for statement in ";".join(MIGRATIONS[version:]).split(";"):
        db.execute(statement)
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")


def _migrated_copy(path: Path) -> sqlite3.Connection:
    """An older store in today's format, in a temporary file. Its samples are read in place."""
    db = sqlite3.connect("", _READER_BUSY_S, isolation_level=None, uri=True)
    db.execute("ATTACH ? AS old", (_read_only_uri(path),))
    db.execute("BEGIN")
    query = "SELECT type, name, sql FROM old.sqlite_master WHERE tbl_name != 'chunks' AND sql > ''"
    for kind, name, definition in db.execute(f"{query} ORDER BY type DESC").fetchall():
        db.execute(definition)
        if kind == "table":
            db.execute(f'INSERT INTO main."{name}" SELECT * FROM old."{name}"')
    _migrate(db, _pragma(db, "old.user_version"))
    return db


def refusal(path: Path, error: Exception) -> InputError:
    """What to tell the user of a store that cannot be read."""
    if isinstance(error, sqlite3.OperationalError) and "no such" not in str(error):
        return _unusable(path.parent, error)
    return InputError(
        f"{path} is damaged or is not a store ({error}); it was left as it is. "
        "Restore it from a backup, or choose another --data-dir"
    )


def _unusable(folder: Path, error: Exception) -> InputError:
    cause = error.strerror if isinstance(error, OSError) else error
    return InputError(
        f"cannot use the data folder {folder} ({cause}); --data-dir needs a writable folder "
        "with free space"
    )


def _connect_read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(_read_only_uri(path), _READER_BUSY_S, isolation_level=None, uri=True)


def _read_only_uri(path: Path) -> str:
    # On a read-only medium SQLite cannot make its index file, and nobody can be writing.
    frozen = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    return f"{path.resolve().as_uri()}?mode=ro{'&immutable=1' * frozen}"


def _version(db: sqlite3.Connection, path: Path) -> int:
    application, version = _pragma(db, "application_id"), _pragma(db, "user_version")
    empty = db.execute("SELECT 1 FROM sqlite_master").fetchone() is None
    if application != APPLICATION_ID and (application or version or not empty):
        raise InputError(f"{path} belongs to another program; choose another --data-dir")
    if version > len(MIGRATIONS):
        raise InputError(
            f"{path} was written by a newer version of streamer (format {version}; this one "
            f"reads up to {len(MIGRATIONS)}). Upgrade streamer, or choose another --data-dir"
        )
    return version


def _check_integrity(db: sqlite3.Connection, path: Path, version: int) -> None:
    """Of a large store only a few tables are checked, since all would take minutes."""
    whole = path.stat().st_size <= _FULLY_CHECKED_BYTES or version == 0
    for scope in ("1",) if whole else _ALWAYS_CHECKED:
        if (verdict := db.execute(f"PRAGMA quick_check({scope})").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
