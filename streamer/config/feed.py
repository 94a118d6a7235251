"""The `[feed]` table."""

import fnmatch
import functools
import re
from collections.abc import Callable
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from streamer.config.credentials import CredentialFile
from streamer.config.section import Count, Positive, Section

FeedFormat = Literal["json", "text", "raw"]
SampleType = Literal[
    "float32", "float64", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"
]
ByteOrder = Literal["little", "big"]
LengthPrefix = Literal["none", "values", "bytes", "shape"]
_Pattern = Annotated[str, Field(min_length=1, max_length=256)]


@functools.lru_cache(maxsize=8)
def _matcher(select: tuple[str, ...], ignore: tuple[str, ...]) -> Callable[[str], object]:
    unless = "".join(f"(?!{fnmatch.translate(pattern)})" for pattern in ignore)
    return re.compile(f"{unless}(?:{'|'.join(map(fnmatch.translate, select))})").match


class FeedConfig(Section):
    """Where samples come from, and the limits on what is accepted."""

    address: str | None = None
    format: FeedFormat = "json"
    channels: tuple[str, ...] = ()
    """Names for the columns of `text` and `raw`. One called `time` holds the time."""
    select: tuple[_Pattern, ...] = ()
    """Patterns such as `A*` for the channels that this monitor takes. Left out, it takes all."""
    ignore: tuple[_Pattern, ...] = ()
    """Patterns for those that it leaves out all the same."""
    sample_type: SampleType | None = None
    byte_order: ByteOrder = "little"
    length_prefix: LengthPrefix = "none"
    stale_s: Positive = 30.0
    """Wall seconds of silence after which a channel settles what is pending."""
    shutdown_s: Positive = 30.0
    """Wall seconds that a shutdown may spend on the backlog."""
    max_channels: Count = 4096
    max_message_bytes: Annotated[Count, Field(ge=1024)] = 16 * 2**20
    max_backlog_bytes: Count = 256 * 2**20
    server_key_file: CredentialFile | None = None
    """The DAQ's public key, which turns CURVE on."""
    secret_key_file: CredentialFile | None = None
    """The monitor's own key. Left out, it comes from STREAMER_FEED_SECRET_KEY, or is made up."""

    @property
    def takes(self) -> Callable[[str], object]:
        """A test that is true for the names of this monitor's channels."""
        return _matcher(self.select, self.ignore)

    @field_validator("address")
    @classmethod
    def _is_endpoint(cls, address: str | None) -> str | None:
        if address is None or address.startswith("ipc://"):
            return address
        parts = re.fullmatch(r"tcp://[^\s*/]+:([0-9]{1,5})", address)
        if not (parts and 0 < int(parts[1]) < 2**16):
            raise ValueError(f"should be the DAQ's address as tcp://HOST:PORT, not {address!r}")
        return address

    @field_validator("channels", "select", "ignore", mode="before")
    @classmethod
    def _split(cls, names: object) -> object:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names

    @field_validator("channels")
    @classmethod
    def _are_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        usable = all(name and name.isprintable() for name in names)
        if not usable or len(set(names)) < len(names) or names == ("time",):
            raise ValueError(f"should be different names, as in A,B, not {','.join(names)!r}")
        return names

    @model_validator(mode="after")
    def _fits_format(self) -> Self:
        if self.format == "raw" and self.sample_type is None:
            raise ValueError("the raw format needs --sample-type (sample_type), such as float32")
        laid_out = self.sample_type or (self.byte_order, self.length_prefix) != ("little", "none")
        if self.format != "raw" and laid_out:
            raise ValueError("a sample type, byte order or length prefix needs --format raw")
        if self.format == "json" and self.channels:
            raise ValueError("JSON names its own channels; --channels is for text and raw")
        if "time" in self.channels and self.sample_type not in (None, "float64"):
            raise ValueError("a time column needs --sample-type float64")
        return self
