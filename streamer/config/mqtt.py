"""The `[mqtt]` table."""

import re
from typing import Annotated, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import (
    Field,
    field_validator,
)

from streamer.config.section import Count, Positive, Section

USUAL_MQTT_PORT = 1883


class BrokerAddress(NamedTuple):
    """Where an MQTT broker listens."""

    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read `mqtt://HOST[:PORT]`. An error never repeats the text, which may hold a password."""
        problem = ValueError("should be mqtt://HOST:PORT, with no user, password or path")
        try:
            parts = urlsplit(url)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise problem from None
        extras = "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme != "mqtt" or not host or port == 0 or extras:
            raise problem
        return cls(host, port or USUAL_MQTT_PORT)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt://{host}:{self.port}"


class MqttConfig(Section):
    """Where results go."""

    broker: str | None = None
    """Without one, the embedded broker is started."""
    embedded_port: Annotated[int, Field(ge=0, lt=2**16, strict=True)] | None = None
    """0 takes any free port. Left out, the usual port is tried first."""
    prefix: str = "streamer"
    refresh_s: Annotated[Positive, Field(ge=0.1)] = 5.0
    """Wall seconds between two spectra or statuses of a channel."""
    max_queued_peaks: Count = 200_000

    @field_validator("broker")
    @classmethod
    def _is_url(cls, broker: str | None) -> str | None:
        return None if broker is None else str(BrokerAddress.parse(broker))

    @field_validator("prefix")
    @classmethod
    def _is_topic(cls, prefix: str) -> str:
        if len(prefix) > 256 or not re.fullmatch(r"[\w.-]+(/[\w.-]+)*/?", prefix):
            raise ValueError(
                "should be up to 256 letters, digits, '.', '_' or '-', in levels joined by '/', "
                f"not {prefix!r}"
            )
        return prefix.removesuffix("/")
