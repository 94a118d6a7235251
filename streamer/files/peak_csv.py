"""The columns of a table of peaks, which are those of the MQTT payload."""

from dataclasses import fields

from streamer.channel.results import Peak
from streamer.files.csv_cells import csv_cell

__all__ = ["COLUMNS", "csv_cell"]

COLUMNS = tuple(field.name for field in fields(Peak))
