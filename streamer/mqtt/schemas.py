"""JSON Schemas of the MQTT messages, generated from their models."""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from streamer.mqtt import messages

Schema = dict[str, Any]

PUBLISHED: dict[str, tuple[type[messages.Message], tuple[str, ...]]] = {
    "peak": (messages.PeakMessage, ("+/peak", "+/preview")),
    "spectrum": (messages.SpectrumMessage, ("+/spectrum", "+/spectrum/+")),
    "noise": (messages.NoiseMessage, ("+/noise",)),
    "channel-status": (messages.ChannelStatus, ("+/status",)),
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
}
# What the command's validator demands, which pydantic cannot derive.
_COMMAND_RULES = [
    {
        "if": {"properties": {"action": {"enum": ["list", "history"]}}},
        "else": {"required": ["channel", "name"]},
    },
    {
        "if": {"properties": {"action": {"const": "shelve"}}},
        "then": {"required": ["duration"], "properties": {"duration": {"type": "number"}}},
        "else": {"properties": {"duration": {"type": "null"}}},
    },
]


class _WithoutFieldTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def all_schemas(command: type[BaseModel]) -> dict[str, Schema]:
    """Every schema by name. The model of commands belongs to the service, so it is passed in."""
    schemas = {}
    for name, (model, topics) in PUBLISHED.items():
        schema = model.model_json_schema(schema_generator=_WithoutFieldTitles, mode="serialization")
        # A schema that a lab has saved must accept the fields of later versions.
        for part in (schema, *schema.get("$defs", {}).values()):
            part.pop("additionalProperties", None)
        schemas[name] = _document(schema, topics)
    _annotate(schemas["reply"]["$defs"]["AlarmEvent"], _EVENT_NOTES)
    schema = command.model_json_schema(schema_generator=_WithoutFieldTitles)
    _annotate(schema, _COMMAND_NOTES)
    schemas["command"] = _document({**schema, "allOf": _COMMAND_RULES}, ("command",))
    return schemas


def _document(schema: Schema, topics: tuple[str, ...]) -> Schema:
    heading = {key: schema[key] for key in ("title", "description")}
    dialect = GenerateJsonSchema.schema_dialect
    return {"$schema": dialect, **heading, "x-topics": list(topics), **schema}


def _annotate(schema: Schema, notes: dict[str, dict[str, str]]) -> None:
    for field, note in notes.items():
        schema["properties"][field] |= note
