"""Many channels' parts of many messages as two arrays, so that none needs a row of its own."""

import logging
import sqlite3
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamer.feed.formats import Block
from streamer.fit.arrays import Floats
from streamer.store.rows import Entry, Place

log = logging.getLogger(__name__)

_HEAD = np.dtype(
    [
        ("channel", "<i4"),
        ("count", "<i4"),
        ("message", "<i8"),
        ("index", "<i8"),
        ("time", "<f8"),
        ("arrival", "<f8"),
    ]
)
_VALUE = np.dtype("<f8")
_NO_INDEX = -(2**63)
_LENGTH = struct.Struct("<I")


class DamagedPartsError(Exception):
    """The bytes fail their checksum."""


@dataclass(frozen=True)
class Parts:
    """A head for each part, and the samples of all parts end to end."""

    heads: NDArray[np.void]
    values: Floats

    @classmethod
    def join(cls, pieces: Sequence[Self]) -> Self:
        """The parts of all pieces, in order."""
        return cls(
            np.concatenate([np.empty(0, _HEAD), *(piece.heads for piece in pieces)]),
            np.concatenate([np.empty(0), *(piece.values for piece in pieces)]),
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """The inverse of `encode`."""
        try:
            plain = zlib.decompress(data)
        except (zlib.error, TypeError) as error:
            raise DamagedPartsError(str(error)) from None
        heads_end = _LENGTH.size + _LENGTH.unpack_from(plain)[0] * _HEAD.itemsize
        heads = _from_planes(plain[_LENGTH.size : heads_end], _HEAD.itemsize).view(_HEAD)
        return cls(heads, _from_planes(plain[heads_end:], _VALUE.itemsize).view(_VALUE))

    def encode(self) -> bytes:
        """Lossless. Like bytes of successive numbers are laid together, which compresses well."""
        planes = (
            np.ascontiguousarray(array).view(np.uint8).reshape(-1, array.itemsize).T.tobytes()
            for array in (self.heads, self.values.astype(_VALUE, copy=False))
        )
        return zlib.compress(b"".join([_LENGTH.pack(len(self.heads)), *planes]), level=1)

    @property
    def last_message(self) -> int:
        """The number of the last part's message."""
        return int(self.heads["message"][-1])

    @property
    def last_timestamp(self) -> float:
        """The last part's time, or its arrival if it has none."""
        last = self.heads[-1]
        return float(last["arrival"] if np.isnan(last["time"]) else last["time"])

    def by_channel(self) -> dict[int, Self]:
        """Each channel's parts, in their order."""
        counts = self.heads["count"].astype(np.int64)
        order = np.argsort(self.heads["channel"], kind="stable")
        heads = self.heads.take(order)
        edges = np.r_[0, np.cumsum(counts[order])]
        shifts = (np.cumsum(counts) - counts)[order] - edges[:-1]
        values = self.values[np.repeat(shifts, counts[order]) + np.arange(edges[-1])]
        channels, firsts = np.unique(heads["channel"], return_index=True)
        bounds = pairwise([*firsts, len(heads)])
        return {
            int(channel): type(self)(heads[start:stop], values[edges[start] : edges[stop]])
            for channel, (start, stop) in zip(channels, bounds, strict=True)
        }

    def entries(self, source: str | None = None) -> Iterator[Entry]:
        """The parts one by one."""
        start = 0
        for _, count, message, index, time_s, arrival_s in self.heads.tolist():
            yield Entry(
                Place(message),
                self.values[start : start + count],
                None if index == _NO_INDEX else index,
                None if time_s != time_s else time_s,
                arrival_s,
                source,
            )
            start += count


@dataclass
class PartsBuilder:
    """Gathers messages until the next commit."""

    _messages: list[tuple[int, int, int, int, float, float]] = field(default_factory=list)
    _widths: list[int] = field(default_factory=list)
    _channels: list[int] = field(default_factory=list)
    _lengths: list[int] = field(default_factory=list)
    _samples: list[Floats] = field(default_factory=list)

    def add(self, message: int, channels: list[int], block: Block, arrival_s: float) -> None:
        """Take a message, with the id of each of its channels."""
        index = _NO_INDEX if block.index is None else block.index
        time_s = np.nan if block.time_s is None else block.time_s
        self._messages.append((0, 0, message, index, time_s, arrival_s))
        self._widths.append(len(channels))
        self._channels += channels
        self._lengths += block.lengths
        self._samples.append(block.values)

    def build(self) -> Parts | None:
        """All that was added, if anything was."""
        if not self._channels:
            return None
        heads = np.repeat(np.array(self._messages, _HEAD), self._widths)
        heads["channel"], heads["count"] = self._channels, self._lengths
        return Parts(heads, np.concatenate(self._samples, dtype=np.float64))


def decode_rows(rows: Iterable[tuple[bytes]]) -> Iterator[Parts]:
    """The parts in rows of `chunks` or `journal`. A damaged row is logged, and leaves a gap."""
    for (data,) in rows:
        try:
            yield Parts.decode(data)
        except DamagedPartsError as error:
            log.warning("Passed over damaged samples in the store (%s)", error)


def read_journal(db: sqlite3.Connection) -> dict[int, Parts]:
    """The samples that are not yet in chunks, by channel id."""
    rows = db.execute("SELECT data FROM journal ORDER BY id")
    return Parts.join(list(decode_rows(rows))).by_channel()


def _from_planes(planes: bytes, width: int) -> NDArray[np.uint8]:
    return np.frombuffer(planes, np.uint8).reshape(width, -1).T.flatten()
