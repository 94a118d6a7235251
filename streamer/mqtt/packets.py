"""The two MQTT packets that a large monitor exchanges by the thousand each second."""

import struct

from streamer.mqtt.topics import Publication

PUBLISH, _PUBACK = 0x30, 0x40
_UINT16 = struct.Struct(">H")


def publish_packet(topic: str, publication: Publication, packet_id: int, is_mqtt5: bool) -> bytes:
    """Section 3.3 of either standard. The id counts only above QoS 0."""
    name, qos = topic.encode(), publication.qos
    body = [_UINT16.pack(len(name)), name, _UINT16.pack(packet_id) if qos else b""]
    body += [b"\0" * is_mqtt5, publication.payload.encode()]  # The zero is for no properties.
    head, length = bytearray([PUBLISH | qos << 1 | publication.retain]), sum(map(len, body))
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return b"".join([head, *body])


def next_puback(received: bytearray) -> bytes | None:
    """The body of the first packet, if that is a short PUBACK and has come whole."""
    if len(received) < 2 or received[0] != _PUBACK or received[1] > min(0x7F, len(received) - 2):
        return None
    return bytes(received[2 : 2 + received[1]])


def read_puback(body: bytes) -> tuple[int, int]:
    """The packet id and the reason code, which is zero if the broker gives none. Section 3.4."""
    return int.from_bytes(body[:2]), int.from_bytes(body[2:3])
