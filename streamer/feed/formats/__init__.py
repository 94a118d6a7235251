"""Turns one feed message into samples. To add a format, write a decoder and name it in `decode`."""

from dataclasses import replace

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.formats.block import Block
from streamer.feed.formats.guess import guess_format
from streamer.feed.formats.json_format import decode_json
from streamer.feed.formats.raw_format import decode_raw
from streamer.feed.formats.text_format import decode_text

__all__ = ["Block", "decode", "decode_json"]


def decode(payload: bytes, topic: bytes, config: FeedConfig) -> list[Block]:
    """This monitor's blocks of a message, in order. An `InputError` says what it looks like."""
    try:
        if config.format == "text":
            return _taken(decode_text(payload, topic, config.channels, config.takes), config)
        if config.format == "raw":
            return _taken(decode_raw(payload, topic, config), config)
        return [decode_json(payload, config.takes if config.select or config.ignore else None)]
    except InputError as error:
        guess = guess_format(payload)
        if guess is None or guess.format == config.format:
            raise
        raise InputError(f"{error}. It looks like {guess.advice}") from None


def _taken(blocks: list[Block], config: FeedConfig) -> list[Block]:
    """Drop other monitors' channels. Interleaved columns can only be decoded all together."""
    if not (config.select or config.ignore):
        return blocks
    takes = config.takes
    return [
        replace(block, samples={name: own for name, own in block.samples.items() if takes(name)})
        for block in blocks
    ]
