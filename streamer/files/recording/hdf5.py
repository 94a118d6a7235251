"""HDF5 files, which MATLAB also writes from its format 7.3 on."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamer.errors import InputError
from streamer.files.extras import import_extra
from streamer.files.recording.array_table import (
    READ_ERRORS,
    Column,
    ColumnTable,
    columns_of,
    stated_rate_hz,
)
from streamer.files.recording.source import TextFile

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LEAST_USER_BLOCK_BYTES = 512
_MATLAB_NUMBERS = ("double", "single", "int", "uint")
# A data set that is shorter than its neighbours by more than this share is sampled more slowly.
_MOST_LAG = 0.25


def has_user_block(path: Path) -> bool:
    """Whether an HDF5 file follows another program's bytes, which end at a power of two."""
    with path.open("rb") as file:
        size, offset = file.seek(0, 2), _LEAST_USER_BLOCK_BYTES
        while offset < size:
            file.seek(offset)
            if file.read(len(SIGNATURE)) == SIGNATURE:
                return True
            offset *= 2
    return False


def open_hdf5(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """Every data set, by its path. A number on it, above it or beside it may state the rate."""
    h5py = import_extra("h5py", "hdf5")
    columns: list[Column] = []
    growing: list[Column] = []
    unusable: list[str] = []
    beside: dict[str, float | None] = {}

    def collect(name: str, item: Any) -> None:
        # MATLAB keeps the parts of cells and objects under #refs# and #subsystem#.
        if not isinstance(item, h5py.Dataset) or name.startswith(("#refs#", "#subsystem#")):
            return
        if (item.size or 0) < 2 or "MATLAB_empty" in item.attrs:
            return
        if not _text(item.attrs.get("MATLAB_class", "double")).startswith(_MATLAB_NUMBERS):
            unusable.append(name)
            return
        holder, group = item, item.parent.name
        while not (rate_hz := stated_rate_hz(holder.attrs)) and holder.name != "/":
            holder = holder.parent
        if group not in beside:
            beside[group] = stated_rate_hz(item.parent) or stated_rate_hz(file)
        unit = _text(item.attrs.get("units", item.attrs.get("unit", "")))
        found = columns_of(item, name, rate_hz=rate_hz, unit=unit, group=group)
        (growing if being_written and item.maxshape != item.shape else columns).extend(found)

    try:
        # The file stays open as long as its data sets are in use.
        file, being_written = _open(h5py, source.path)
        file.visititems(collect)
    except InputError:
        raise
    except READ_ERRORS as error:
        if "not already open for SWMR" in str(error):
            raise InputError(
                "a program is writing it without SWMR, or did not close it; "
                "wait for that program, or clear the mark with: h5clear -s FILE"
            ) from None
        raise InputError(f"not a whole HDF5 file ({error})") from None
    columns += _cut_to_common_length(growing)
    # A data set of times seldom repeats the rate that its neighbours state.
    rates = {(one.group, one.length): one.rate_hz for one in columns if one.rate_hz}
    table = ColumnTable(
        (
            replace(
                one, rate_hz=one.rate_hz or rates.get((one.group, one.length), beside[one.group])
            )
            for one in columns
        ),
        wanted,
    )
    table.unusable += unusable
    table.being_written = being_written
    if being_written:
        table.note("it is still open for writing, and was read as far as it went")
    return table


def _open(h5py: Any, path: Path) -> tuple[Any, bool]:
    """The file, and whether a writer has it open for SWMR (single writer, multiple readers)."""
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError:
        return h5py.File(path, "r", locking=False, swmr=True), True
    # The library shares a file that this process has open already, in the mode that it has.
    return file, bool(file.swmr_mode)


def _cut_to_common_length(columns: list[Column]) -> list[Column]:
    """A writer extends its data sets in turn, so some are a block ahead of the others."""
    lengths: dict[str, set[int]] = {}
    for one in columns:
        lengths.setdefault(one.group, set()).add(one.length)
    return [
        replace(one, length=min(n for n in lengths[one.group] if n >= (1 - _MOST_LAG) * one.length))
        for one in columns
    ]


def _text(attribute: object) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
