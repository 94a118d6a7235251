"""The columns of a table of peaks, which are those of the MQTT payload."""

from dataclasses import fields

from streamer.channel.results import Peak

COLUMNS = tuple(field.name for field in fields(Peak))
