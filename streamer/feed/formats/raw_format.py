"""The `raw` format: an array of a stated type and byte order, perhaps after its length."""

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.formats.block import Block, from_interleaved
from streamer.feed.formats.guess import has_tag_header, looks_like_text
from streamer.feed.formats.layout import Layout, implausible_fraction, likely_layout

_MAX_IMPLAUSIBLE_FRACTION = 0.1


def decode_raw(payload: bytes, topic: bytes, config: FeedConfig) -> list[Block]:
    """Read a message, unless its bytes clearly have another layout."""
    if not payload:
        return []
    if looks_like_text(payload):
        raise InputError(f"not a raw array; it starts with {payload[:40]!r}")
    if has_tag_header(payload):
        raise InputError("it starts with GNU Radio's tag header; set the sink's Pass Tags to No")
    assert config.sample_type is not None
    layout = Layout(config.sample_type, config.byte_order, config.length_prefix)
    try:
        sizes, values = layout.read(payload)
    except InputError as error:
        likely = likely_layout(payload, layout.sample_type)
        raise InputError(f"{error}. Try {likely.flags}" if likely else str(error)) from None
    if implausible := implausible_fraction(values):
        likely = likely_layout(payload, layout.sample_type)
        if likely and (
            implausible > _MAX_IMPLAUSIBLE_FRACTION or likely.length_prefix != layout.length_prefix
        ):
            raise InputError(f"read with {layout.flags}, its values are absurd. Try {likely.flags}")
    if layout.length_prefix == "shape" and all(sizes):
        if sizes[0] != (len(config.channels) or 1):
            raise InputError(
                f"the array is {sizes[0]} by {sizes[1]}; send a row for each channel, "
                "and name the rows with --channels"
            )
        values = values.reshape(sizes).T.ravel()
    return from_interleaved(values, topic, config.channels)
