"""Turns one feed message into samples. To add a format, write a decoder and name it in `decode`."""

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.inputs.wire.block import Block
from streamer.inputs.wire.guess import resemblance
from streamer.inputs.wire.json_format import decode_json
from streamer.inputs.wire.raw_format import decode_raw
from streamer.inputs.wire.text_format import decode_text

__all__ = ["Block", "decode", "decode_json"]


def decode(payload: bytes, topic: bytes, config: FeedConfig) -> list[Block]:
    """The blocks of a message, in order. An `InputError` says what else it looks like."""
    try:
        if config.format == "text":
            return decode_text(payload, topic, config.channels)
        if config.format == "raw":
            return decode_raw(payload, topic, config)
        return [decode_json(payload)]
    except InputError as error:
        guess = resemblance(payload)
        if guess is None or guess.format == config.format:
            raise
        raise InputError(f"{error}. It looks like {guess.advice}") from None
