"""The keys that encrypt and authenticate the feed with ZeroMQ's CURVE."""

import re
import struct
from dataclasses import dataclass

import zmq
from pydantic import SecretStr
from zmq.utils import z85

from streamer.config import FeedConfig
from streamer.config.credentials import read_credential, read_secret
from streamer.errors import InputError

SECRET_KEY_VARIABLE = "STREAMER_FEED_SECRET_KEY"

_KEY_CHARACTERS = 40


@dataclass(frozen=True, repr=False)
class CurveKeys:
    """The DAQ's public key and the monitor's secret one."""

    server: bytes
    secret: bytes

    def apply(self, socket: "zmq.Socket[bytes]") -> None:
        """Call before connecting."""
        socket.curve_serverkey = self.server
        socket.curve_publickey = zmq.curve_public(self.secret)
        socket.curve_secretkey = self.secret


def curve_keys(config: FeedConfig) -> CurveKeys | None:
    """None for a plain feed. Without a key of its own, the monitor makes one up."""
    secret = read_secret(config.secret_key_file, "feed.secret_key_file", SECRET_KEY_VARIABLE)
    source = "feed.secret_key_file" if config.secret_key_file else SECRET_KEY_VARIABLE
    if config.server_key_file is None:
        if secret is not None:
            raise InputError(f"{source} needs the DAQ's public key as feed.server_key_file")
        return None
    if not zmq.has("curve"):
        raise InputError("this ZeroMQ was built without CURVE: install pyzmq from its wheel")
    server = read_credential(config.server_key_file, "feed.server_key_file")
    return CurveKeys(
        _key(server, "public-key", "feed.server_key_file"),
        _key(secret, "secret-key", source) if secret else zmq.curve_keypair()[1],
    )


def _key(content: SecretStr, field: str, source: str) -> bytes:
    """From a ZeroMQ certificate, or from the bare key."""
    text = content.get_secret_value()
    in_certificate = re.search(rf"""^\s*{field}\s*=\s*["'](\S+)["']""", text, re.MULTILINE)
    key = (in_certificate[1] if in_certificate else text.strip()).encode()
    try:
        if len(key) == _KEY_CHARACTERS and z85.decode(key):
            return key
    except (KeyError, ValueError, struct.error):
        pass
    raise InputError(
        f"{source} should be a ZeroMQ certificate with a {field}, or that key's 40 characters"
    )
