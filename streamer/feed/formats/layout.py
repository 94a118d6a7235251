"""How the bytes of a raw array are laid out, as stated or as they suggest."""

import contextlib
import itertools
import math
from typing import NamedTuple, get_args

import numpy as np

from streamer.config import ByteOrder, LengthPrefix, SampleType
from streamer.errors import InputError
from streamer.fit.arrays import Floats

_SIZE_BYTES = 4
_SIZES_IN_PREFIX = {"none": 0, "values": 1, "bytes": 1, "shape": 2}
_PLAUSIBLE_MAGNITUDES = (1e-24, 1e18)
_SCPI_OVERLOAD_CODES = (9.8e37, 1e38)


class Layout(NamedTuple):
    """The three settings of the raw format."""

    sample_type: SampleType
    byte_order: ByteOrder
    length_prefix: LengthPrefix

    @property
    def flags(self) -> str:
        """As they would be typed."""
        return (
            f"--sample-type {self.sample_type} --byte-order {self.byte_order} "
            f"--length-prefix {self.length_prefix}"
        )

    def read(self, payload: bytes) -> tuple[list[int], Floats]:
        """The sizes in the prefix and the values after it, if the two agree."""
        kind = np.dtype(self.sample_type).newbyteorder(self.byte_order)
        start = _SIZE_BYTES * _SIZES_IN_PREFIX[self.length_prefix]
        count, left_over = divmod(len(payload) - start, kind.itemsize)
        if count < 0 or left_over:
            after = " after a length prefix" if start else ""
            raise InputError(f"{len(payload)} bytes are not whole {self.sample_type} values{after}")
        sizes = [
            int.from_bytes(payload[at : at + _SIZE_BYTES], self.byte_order)
            for at in range(0, start, _SIZE_BYTES)
        ]
        found = count * kind.itemsize if self.length_prefix == "bytes" else count
        if sizes and math.prod(sizes) != found:
            raise InputError(f"the length prefix says {math.prod(sizes)}, but {found} follow")
        with np.errstate(invalid="ignore"):  # Casting a signalling NaN is no error here.
            return sizes, np.frombuffer(payload, kind, offset=start).astype(np.float64) + 0.0


def implausible_fraction(values: Floats) -> float:
    """The share of values that no instrument reads. Misread floats have random exponents."""
    size = np.abs(values)
    least, most = _PLAUSIBLE_MAGNITUDES
    implausible = ((size > 0) & (size < least)) | ((size > most) & (size < math.inf))
    if not implausible.any():
        return 0.0
    low, high = _SCPI_OVERLOAD_CODES
    return float(np.mean(implausible & ~((low < size) & (size < high))))


def likely_layout(payload: bytes, stated_type: SampleType = "float64") -> Layout | None:
    """A layout under which the length fits and all values are plausible."""
    prefixes: list[LengthPrefix] = ["values", "shape", "bytes", "none"]
    types: list[SampleType] = [stated_type, "float64", "float32"]
    fitting = []
    for prefix, kind, order in itertools.product(prefixes, types, get_args(ByteOrder)):
        # Any bytes make plausible integers, so only a length prefix is evidence for them.
        if prefix == "none" and not kind.startswith("float"):
            continue
        layout = Layout(kind, order, prefix)
        with contextlib.suppress(InputError):
            values = layout.read(payload)[1]
            if np.any(np.abs(values) > 0) and not implausible_fraction(values):
                fitting.append((prefix == "none", _decades_from_one(values), layout))
    return min(fitting, key=lambda each: each[:2])[2] if fitting else None


def _decades_from_one(values: Floats) -> float:
    """How many decades the values lie from one, at worst."""
    return float(np.abs(np.log10(np.abs(values[np.abs(values) > 0]))).max())
