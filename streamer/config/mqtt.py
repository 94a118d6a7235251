"""The `[mqtt]` table."""

import re
from typing import Annotated, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from streamer.config.credentials import CredentialFile
from streamer.config.section import Count, Positive, Section

DEFAULT_MQTT_PORT = 1883
_DEFAULT_TLS_PORT = 8883


class BrokerAddress(NamedTuple):
    """Where an MQTT broker listens."""

    host: str
    port: int
    tls: bool = False

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read `mqtt[s]://HOST[:PORT]`. An error never repeats the text: it may hold a password."""
        problem = ValueError(
            "should be mqtt://HOST:PORT or mqtts://HOST:PORT, with no user, password or path; "
            "a login goes in mqtt.user and mqtt.password_file"
        )
        try:
            parts = urlsplit(url)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise problem from None
        extras = "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme not in ("mqtt", "mqtts") or not host or port == 0 or extras:
            raise problem
        tls = parts.scheme == "mqtts"
        return cls(host, port or (_DEFAULT_TLS_PORT if tls else DEFAULT_MQTT_PORT), tls)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


class MqttConfig(Section):
    """Where results go."""

    broker: str | None = None
    """Without one, the embedded broker is started."""
    embedded_port: Annotated[int, Field(ge=0, lt=2**16, strict=True)] | None = None
    """0 takes any free port. Left out, the default port is tried first."""
    prefix: str = "streamer"
    name: str | None = None
    """Sets this monitor's own topics apart from those of others under the prefix."""
    refresh_s: Annotated[Positive, Field(ge=0.1)] = 5.0
    """Wall seconds between two spectra or statuses of a channel."""
    max_queued_peaks: Count = 200_000
    user: Annotated[str, Field(min_length=1, max_length=256)] | None = None
    password_file: CredentialFile | None = None
    """Left out, the password comes from STREAMER_MQTT_PASSWORD."""
    ca_file: CredentialFile | None = None
    """Who signed the broker's certificate. Left out, the system's authorities are trusted."""
    cert_file: CredentialFile | None = None
    key_file: CredentialFile | None = None
    """Left out, the key is in `cert_file`."""

    @model_validator(mode="after")
    def _login_is_complete(self) -> Self:
        if self.password_file and not self.user:
            raise ValueError("password_file needs a user")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs the client's certificate as cert_file")
        if (self.ca_file or self.cert_file) and not (self.broker or "").startswith("mqtts:"):
            raise ValueError("ca_file and cert_file need TLS: give the broker as mqtts://HOST:PORT")
        if self.user and self.broker is None:
            raise ValueError("the embedded broker has no users: name a broker, or leave out user")
        return self

    @field_validator("broker")
    @classmethod
    def _is_url(cls, broker: str | None) -> str | None:
        return None if broker is None else str(BrokerAddress.parse(broker))

    @field_validator("name")
    @classmethod
    def _is_name(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name):
            raise ValueError(f"should be up to 32 letters, digits, '_' or '-', not {name!r}")
        return name

    @field_validator("prefix")
    @classmethod
    def _is_topic(cls, prefix: str) -> str:
        if len(prefix) > 256 or not re.fullmatch(r"[\w.-]+(/[\w.-]+)*/?", prefix):
            raise ValueError(
                "should be up to 256 letters, digits, '.', '_' or '-', in levels joined by '/', "
                f"not {prefix!r}"
            )
        return prefix.removesuffix("/")
