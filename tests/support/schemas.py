"""Generates the JSON Schemas in docs/schemas/ from the types of the messages.

To write them anew: python -m tests.support.schemas
"""

import json
from dataclasses import MISSING, fields

from pydantic import ConfigDict, TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from streamer.channel.results import Peak
from streamer.monitor.commands import FIELDS, Command
from streamer.mqtt import messages
from tests.support.manual import DOCS

FOLDER = DOCS / "schemas"

PUBLISHED = {
    "peak": (Peak, ("+/peak", "+/preview", "+/heater")),
    "spectrum": (messages.SpectrumMessage, ("+/spectrum", "+/spectrum/+")),
    "noise": (messages.NoiseMessage, ("+/noise",)),
    "channel-status": (messages.ChannelStatus, ("+/status",)),
    "value": (messages.ValueMessage, ("+/value",)),
    "marks": (messages.MarksMessage, ("marks", "marks/+")),
    "alarm": (messages.AlarmMessage, ("+/alarm/+",)),
    "coincidence": (messages.CoincidenceMessage, ("coincidence",)),
    "reply": (messages.Reply, ("command/reply", "command/reply/+")),
    "status": (messages.ServiceStatus, ("status", "status/+")),
}
"""By the schema's name: the model, and its topic filters below the prefix."""

_EVENT_NOTES = {
    "id": {"description": "Of this entry."},
    "timestamp": {"description": "When it happened.", "x-unit": "Unix s"},
    "channel": {"description": "The channel's name, `@monitor` or `@monitor-NAME`."},
    "name": {"description": "Which alarm."},
    "action": {"description": "What happened."},
    "level": {"description": "Of the condition at the time: 0 ok, 1 warning, 2 alarm."},
    "message": {"description": "The details."},
    "by": {"description": "Who sent the command, if one caused it."},
}
_COMMAND_NOTES = {
    "action": {"description": "What to do."},
    "channel": {"description": "A channel's name, `@monitor`, `@monitor-NAME`, or `*` for all."},
    "name": {"description": "An alarm's name, or `*` for all."},
    "duration": {"description": "For `shelve`: how long, on the wall clock.", "x-unit": "s"},
    "id": {"description": "Repeated in the reply."},
    "by": {"description": "Who sent it, for the history. It is not verified."},
    "label": {"description": "That of a marked period."},
    "since": {
        "description": "The start of a period or a calibration, on the feed's clock.",
        "x-unit": "Unix s",
    },
    "until": {"description": "The end of a period, on the feed's clock.", "x-unit": "Unix s"},
    "exclude": {"description": "Whether spectra, live time and alarms leave the period out."},
    "mark_id": {"description": "Which mark, as a reply names it."},
    "gain": {"description": "For `calibrate`: energy per unit of signal."},
    "unit": {"description": "For `calibrate`: the unit of energy. Left out, it stays."},
}


def _command_rules():
    """What the command's validator demands, which pydantic cannot derive."""
    for action, (needed, optional) in FIELDS.items():
        unused = Command.model_fields.keys() - {"action", "id", "by", *needed, *optional}
        kinds = {name: {"type": "null"} for name in sorted(unused)}
        kinds |= {name: {"not": {"type": "null"}} for name in needed}
        then = {"required": list(needed), "properties": kinds}
        yield {"if": {"properties": {"action": {"const": action}}}, "then": then}


class _WithoutFieldTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema):
        return False


_AS_WRITTEN = {"schema_generator": _WithoutFieldTitles, "mode": "serialization"}


def all_schemas():
    """Every schema by name."""
    schemas = {}
    for name, (model, topics) in PUBLISHED.items():
        schema = _peak_schema() if model is Peak else model.model_json_schema(**_AS_WRITTEN)
        # A schema that a lab has saved must accept the fields of later versions.
        for part in (schema, *schema.get("$defs", {}).values()):
            part.pop("additionalProperties", None)
        schemas[name] = _document(schema, topics)
    _annotate(schemas["reply"]["$defs"]["AlarmEvent"], _EVENT_NOTES)
    schema = Command.model_json_schema(schema_generator=_WithoutFieldTitles)
    _annotate(schema, _COMMAND_NOTES)
    schemas["command"] = _document({**schema, "allOf": list(_command_rules())}, ("command",))
    return schemas


def _peak_schema():
    # A dataclass takes its configuration from the type that holds it.
    holder = TypeAdapter(list[Peak], config=ConfigDict(use_attribute_docstrings=True))
    schema = holder.json_schema(**_AS_WRITTEN)["$defs"]["Peak"]
    for field in fields(Peak):
        entry = schema["properties"][field.name]
        if field.metadata.get("nullable"):
            entry = {"anyOf": [{"type": entry.pop("type")}, {"type": "null"}], **entry}
        if "unit" in field.metadata:
            entry["x-unit"] = field.metadata["unit"]
        schema["properties"][field.name] = entry
    # Code generators name their class after the title, so it must not change.
    heading = {"title": "PeakMessage", "description": "A settled peak, or the preview of one."}
    # A peak that an earlier version left undelivered lacks the fields that have a default.
    required = [field.name for field in fields(Peak) if field.default is MISSING]
    return schema | heading | {"required": required}


def _document(schema, topics):
    heading = {key: schema[key] for key in ("title", "description")}
    dialect = GenerateJsonSchema.schema_dialect
    return {"$schema": dialect, **heading, "x-topics": list(topics), **schema}


def _annotate(schema, notes):
    for field, note in notes.items():
        schema["properties"][field] |= note


def documented():
    return {path.stem: json.loads(path.read_text("utf-8")) for path in FOLDER.glob("*.json")}


if __name__ == "__main__":
    for name, schema in all_schemas().items():
        (FOLDER / f"{name}.json").write_text(json.dumps(schema, indent=2) + "\n", "utf-8")
