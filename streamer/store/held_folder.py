"""The data folder that a monitor holds, and what to do when its files are taken away.

SQLite goes on writing to a file that was deleted, moved or replaced, and reports nothing.
"""

import shutil
import sqlite3
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from streamer.store import folder as folders
from streamer.store.copying import copy_rows
from streamer.store.folder import FILE_NAME, LOCK_NAME, size_bytes

_SIDE_FILES = (f"{FILE_NAME}-wal", f"{FILE_NAME}-shm")
_STORE_FILES = (FILE_NAME, *_SIDE_FILES)
# A copy is written twice, to the log and to the file, and should leave half of the free space.
_FREE_SPACE_PER_BYTE = 4
_MAX_IN_MEMORY_BYTES = 64 * 2**20  # Chosen by judgement.


class HeldFolder:
    """The lock and the connection, with the identity of the files behind them."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path / FILE_NAME
        self._inodes: dict[str, tuple[int, int] | None] = {}
        self._aside: Path | None = None
        self._is_overwritten = self._is_in_memory = False
        self._is_whole = True
        self._written = 0, 0
        self._lock = folders.lock(path)
        self._inodes[LOCK_NAME] = _inode(path / LOCK_NAME)
        try:
            self.db = folders.open_to_write(path)
        except BaseException:
            self._lock.close()
            raise
        self._note_files()

    def close(self) -> None:
        """Release the folder."""
        self.db.close()
        self._lock.close()

    def free_bytes(self) -> int | None:
        """What is left on the folder's disk, if that can be told."""
        for place in (self._path, *self._path.parents):
            with suppress(OSError):
                return shutil.disk_usage(place).free
        return None

    def note_own_write(self) -> None:
        """Call after writing, so that another program's writes can be told from ours."""
        with suppress(OSError):
            status = self._file.stat()
            self._written = status.st_size, status.st_mtime_ns

    def is_lost(self) -> bool:
        """Whether the folder no longer holds the store that is open."""
        try:
            if self._is_ours(FILE_NAME) and not self._is_overwritten:
                self._is_overwritten = self._was_overwritten()
            return self._is_overwritten or not all(map(self._is_ours, self._inodes))
        except (OSError, sqlite3.Error):  # A folder that cannot be read may well hold it still.
            return False

    def restore(self, add_running_state: Callable[[sqlite3.Connection], None]) -> str:
        """Put a store in place of the lost one, and say what happened. If it raises, try again."""
        if self._is_ours(FILE_NAME) and not self._is_overwritten:
            self._reopen()
            return "a file beside the store was deleted or replaced; no data was lost"
        if not self._is_overwritten and not self._is_in_memory:
            self._leave_old_file()
        if self._is_overwritten and self._is_ours(FILE_NAME):
            self._is_whole = folders.is_sound(self.db, self._file)
        self._lock_again()
        self._set_files_aside()
        if self._is_overwritten and not self._is_whole:
            self._hold_in_memory(folders.open_in_memory(), is_whole=False)
        is_whole = self._copy_to_new_file(add_running_state) and self._is_whole
        kept = "all of its data" if is_whole else "the running channels, but older data is lost"
        news = f"{FILE_NAME} was deleted, moved or replaced; a new one has {kept}"
        if self._aside is not None:
            news += f". What lay in its place is now in {self._aside}"
        self._aside, self._is_whole = None, True
        self._is_overwritten = self._is_in_memory = False
        return news

    def _is_ours(self, name: str) -> bool:
        inode = _inode(self._path / name)
        return inode is not None and inode == self._inodes[name]

    def _note_files(self) -> None:
        self._inodes |= {name: _inode(self._path / name) for name in _STORE_FILES}
        self.note_own_write()

    def _was_overwritten(self) -> bool:
        """Whether another program wrote over the file. `cp` does that, and keeps its inode."""
        status = self._file.stat()
        if (status.st_size, status.st_mtime_ns) == self._written:
            return False
        size_before = self._written[0]
        self.note_own_write()
        if not folders.is_sound(self.db, self._file):
            return True
        # A `touch` keeps the size, and another program's checkpoint gives it the store's.
        return status.st_size not in (size_before, size_bytes(self.db))

    def _reopen(self) -> None:
        self._lock_again()
        if self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
            raise sqlite3.OperationalError("a file beside the store is gone, and a reader is busy")
        self._use(folders.open_in_memory())
        self._use(folders.open_to_write(self._path))
        self._note_files()

    def _leave_old_file(self) -> None:
        with suppress(sqlite3.Error):  # Completes a file that was moved away without its log.
            self.db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        if self._room_bytes() < min(size_bytes(self.db), _MAX_IN_MEMORY_BYTES):
            # A deleted file gives its space back only once it is closed.
            memory = folders.open_in_memory()
            self._hold_in_memory(memory, copy_rows(self.db, memory, _MAX_IN_MEMORY_BYTES))

    def _hold_in_memory(self, memory: sqlite3.Connection, is_whole: bool) -> None:
        self._use(memory)
        self._inodes[FILE_NAME] = None  # Another file may now be given its number.
        self._is_whole, self._is_in_memory, self._is_overwritten = is_whole, True, False

    def _lock_again(self) -> None:
        if not self._is_ours(LOCK_NAME):
            old, self._lock = self._lock, folders.lock(self._path)
            self._inodes[LOCK_NAME] = _inode(self._path / LOCK_NAME)
            old.close()

    def _set_files_aside(self) -> None:
        """Only our own side files are deleted, since they would damage another store."""
        for name in _STORE_FILES:
            if name in _SIDE_FILES and self._is_ours(name):
                (self._path / name).unlink()
            elif (self._path / name).exists():
                self._aside = self._aside or Path(tempfile.mkdtemp("", "set-aside-", self._path))
                (self._path / name).rename(self._aside / name)
            self._inodes[name] = None

    def _copy_to_new_file(self, add_running_state: Callable[[sqlite3.Connection], None]) -> bool:
        with ExitStack() as undo:
            for name in _STORE_FILES:
                undo.callback((self._path / name).unlink, missing_ok=True)
            new = folders.open_to_write(self._path)
            undo.callback(new.close)
            inodes = {name: _inode(self._path / name) for name in _STORE_FILES}
            with new:
                new.execute("BEGIN IMMEDIATE")
                is_whole = copy_rows(self.db, new, self._room_bytes())
                add_running_state(new)
            undo.pop_all()
        self._use(new)
        self._inodes |= inodes
        self.note_own_write()
        return is_whole

    def _room_bytes(self) -> int:
        return (self.free_bytes() or 0) // _FREE_SPACE_PER_BYTE

    def _use(self, db: sqlite3.Connection) -> None:
        self.db.close()
        self.db = db


def _inode(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino
