import json
import math
from pathlib import Path
from typing import get_args

import pytest
from aiomqtt import Topic
from jsonschema import Draft202012Validator
from pydantic import ValidationError

from streamer.channel.results import Peak
from streamer.monitor.commands import Command
from streamer.mqtt.messages import peak_payload
from tests.support.schemas import PUBLISHED, all_schemas, documented
from tests.support.traffic import demo_traffic

SCHEMAS = documented()
GOLDEN = json.loads(Path(__file__).with_name("golden_messages.json").read_text("utf-8"))
MODELS = {name: model for name, (model, _) in PUBLISHED.items()} | {"command": Command}


def test_the_documented_schemas_are_current():
    assert all_schemas() == SCHEMAS, "run: python -m tests.support.schemas"


@pytest.mark.parametrize("name", MODELS)
def test_a_schema_is_valid_and_describes_every_field(name):
    Draft202012Validator.check_schema(SCHEMAS[name])
    for part in (SCHEMAS[name], *SCHEMAS[name].get("$defs", {}).values()):
        assert [
            key for key, field in part["properties"].items() if "description" not in field
        ] == []


def test_live_traffic_fits_the_schemas_and_covers_every_topic():
    filters = {topic: name for name, schema in SCHEMAS.items() for topic in schema["x-topics"]}
    validators = {name: Draft202012Validator(schema) for name, schema in SCHEMAS.items()}
    seen = set()
    for heard in demo_traffic():
        (topic,) = [each for each in filters if Topic(heard.topic).matches(f"streamer/{each}")]
        validators[filters[topic]].validate(heard.payload)
        assert heard.payload.keys() <= SCHEMAS[filters[topic]]["properties"].keys()
        seen.add(topic)
    of_named_monitors = {"status/+", "command/reply/+", "marks/+"}
    assert seen == set(filters) - of_named_monitors - {"+/heater"}  # The demo has no heater.


@pytest.mark.parametrize("name", MODELS)
def test_a_golden_message_is_still_written_as_it_was(name):
    """Add new fields to the golden messages, but never change what is there."""
    golden = json.dumps(GOLDEN[name], sort_keys=True)
    if name == "peak":
        written = json.loads(peak_payload(Peak(**GOLDEN[name])))
    else:
        written = json.loads(MODELS[name].model_validate_json(golden).model_dump_json())
    assert json.dumps(written, sort_keys=True) == golden
    Draft202012Validator(SCHEMAS[name]).validate(GOLDEN[name])


def test_a_peak_is_written_compactly_in_the_order_of_its_fields_with_null_for_nan():
    peak = Peak("1", "ü", 1.7e9, 5, 1e-7, math.nan, "keV", math.inf, 6.5, False, "")
    assert peak_payload(peak).startswith(
        '{"id":"1","channel":"ü","timestamp":1700000000.0,"sample":5.0,"energy":1e-7,'
        '"energy_error":null,"unit":"keV","snr":null,"significance":6.5,"pileup":false,"flags":""'
        ',"chi2":null,"rise_ratio":null,"decay_ratio":null'
    )


def test_a_schema_accepts_a_new_field_but_no_lost_or_retyped_one():
    validator, peak = Draft202012Validator(SCHEMAS["peak"]), GOLDEN["peak"]
    assert validator.is_valid(peak | {"later": 1})
    assert not validator.is_valid(peak | {"energy": "7.3"})
    assert not validator.is_valid({key: peak[key] for key in peak if key != "snr"})
    assert validator.is_valid({key: peak[key] for key in peak if key != "chi2"})


@pytest.mark.parametrize("action", [*get_args(Command.model_fields["action"].annotation), "x"])
def test_the_command_schema_allows_what_the_monitor_allows(action):
    validator = Draft202012Validator(SCHEMAS["command"])
    for which in ({}, {"channel": "B"}, {"channel": "B", "name": "*"}, {"label": "x"}):
        for more in (
            {},
            {"duration": 60},
            {"duration": 0},
            {"duration": None},
            {"typo": 1},
            {"mark_id": "1"},
            {"gain": 2},
        ):
            command = {"action": action, **which, **more}
            if validator.is_valid(command):
                assert Command.model_validate_json(json.dumps(command)).action == action
            else:
                with pytest.raises(ValidationError):
                    Command.model_validate_json(json.dumps(command))
