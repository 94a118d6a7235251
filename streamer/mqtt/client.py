"""An MQTT client with the configured login and TLS, and plain words for why it was refused."""

import logging
import socket
import ssl

import aiomqtt

from streamer.config import BrokerAddress, MqttConfig
from streamer.config.credentials import read_secret
from streamer.errors import InputError
from streamer.mqtt.connection import CLOSED_UNANSWERED, TIMED_OUT, Connection

PASSWORD_VARIABLE = "STREAMER_MQTT_PASSWORD"
MAX_WAITING_MESSAGES = 100_000
NO_ANSWER = "it has stopped answering"

_KEEPALIVE_S = 15
_ANSWER_TIMEOUT_S = 10.0
_MAX_IN_FLIGHT = 1024
_LOGIN_REFUSED = (4, 5, 134, 135)  # "Bad user name or password" and "not authorized", MQTT 3 and 5.
_UNSPECIFIED_ERROR = 128

# The library would log every failed attempt, for as long as an outage lasts.
_library_log = logging.getLogger(f"{__name__}.library")
_library_log.setLevel(logging.CRITICAL)


def connect(
    config: MqttConfig,
    address: BrokerAddress,
    *,
    identifier: str | None = None,
    will: aiomqtt.Will | None = None,
    mqtt5: bool = False,
) -> Connection:
    """A client for `async with`. Credentials are read now, so renewed ones need no restart."""
    password = read_secret(config.password_file, "mqtt.password_file", PASSWORD_VARIABLE)
    if password and config.broker and not config.user:
        raise InputError(f"{PASSWORD_VARIABLE} is set, so set user under [mqtt] too")
    client = Connection(
        address.host,
        address.port,
        username=config.user,
        password=password.get_secret_value() if password and config.user else None,
        tls_context=_tls_context(config) if address.tls else None,
        identifier=identifier,
        will=will,
        protocol=aiomqtt.ProtocolVersion.V5 if mqtt5 else aiomqtt.ProtocolVersion.V311,
        logger=_library_log,
        keepalive=_KEEPALIVE_S,
        timeout=_ANSWER_TIMEOUT_S,
        max_inflight_messages=_MAX_IN_FLIGHT,
        max_queued_incoming_messages=MAX_WAITING_MESSAGES,
        # Otherwise a QoS 1 message waits for the delayed ACK of a QoS 0 message before it.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = _MAX_IN_FLIGHT
    return client


def explain(error: Exception, address: BrokerAddress) -> str:
    """Why an attempt to connect failed, and what to check."""
    text = str(error)
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _LOGIN_REFUSED:
        return (
            "it refused the login: check mqtt.user, "
            f"and the password in mqtt.password_file or {PASSWORD_VARIABLE}"
        )
    if "certificate verify failed" in text:
        reason = text.partition("certificate verify failed")[2].partition(" (_ssl")[0].strip(": .")
        return f"its certificate is not trusted, {reason}: check mqtt.ca_file and the host name"
    if isinstance(error, InputError):
        return text
    unanswered = text in (CLOSED_UNANSWERED, TIMED_OUT)
    if address.tls and (unanswered or any(sign in text for sign in ("SSL", "_ssl", "reset"))):
        # Under TLS 1.3 a client learns of its rejected certificate only by getting no answer.
        return (
            f"TLS failed, {text}: check that this port speaks TLS, and that the broker "
            "accepts the client certificate in mqtt.cert_file"
        )
    if unanswered:
        return "it does not answer in MQTT: it hangs, or this port speaks TLS and needs mqtts://"
    return text


def explain_loss(error: Exception) -> str:
    """Why a connection ended."""
    if str(error) == TIMED_OUT:
        return NO_ANSWER
    reason = getattr(error.__cause__, "rc", None)
    # The library says "Unspecified error" where the broker gave no reason.
    is_given = reason is not None and reason != _UNSPECIFIED_ERROR
    return f"it closed the connection ({reason})" if is_given else "it closed the connection"


def _tls_context(config: MqttConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
    except OSError as error:
        raise InputError(f"mqtt.ca_file: cannot load a PEM certificate: {error.strerror}") from None
    if config.cert_file is not None:
        try:
            # Given no pass phrase at all, OpenSSL would wait for one on the terminal.
            context.load_cert_chain(config.cert_file, config.key_file, password="")
        except OSError as error:
            raise InputError(
                "mqtt.cert_file and mqtt.key_file should be a PEM certificate and its key, "
                f"without a pass phrase: {error.strerror}"
            ) from None
    return context
