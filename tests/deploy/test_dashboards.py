"""Telegraf, Grafana and Node-RED do not run in the tests, so their names meet real payloads."""

import fnmatch
import json
import re
import subprocess
import tomllib

import aiomqtt
import pytest
import yaml

from streamer.config import Config, load_config
from streamer.config.alarm_guidance import CHANNEL_GUIDANCE, RATE_GUIDANCE
from streamer.monitor.commands import Command
from streamer.mqtt.topics import own_topic
from tests.support.brokers import system_program
from tests.support.manual import ROOT
from tests.support.secured import PASSWORDS, make_credentials, secured_mosquitto
from tests.support.traffic import demo_traffic, payloads

DEPLOY = ROOT / "deploy"
TELEGRAF_TEXT = (DEPLOY / "telegraf/telegraf.conf").read_text()
TELEGRAF = tomllib.loads(TELEGRAF_TEXT)
INPUTS = {each["name_override"]: each for each in TELEGRAF["inputs"]["mqtt_consumer"]}
DASHBOARD = json.loads((DEPLOY / "grafana/streamer.json").read_text())
QUERIES = {panel["title"]: panel["targets"][0]["query"] for panel in DASHBOARD["panels"]}
QUERIES |= {each["name"]: each["query"] for each in DASHBOARD["templating"]["list"]}
FLOW = {node["id"]: node for node in json.loads((DEPLOY / "node-red/flow.json").read_text())}
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def unnamed(topic_filters):
    """The demo's monitor has no name, so nothing comes on the filters for named ones."""
    return [one for one in topic_filters if not one.endswith(("/status/+", "/reply/+"))]


def stored_fields(consumer):
    """The fields that Telegraf's JSON parser would make of the traffic."""
    fields = set()
    for payload in payloads(*unnamed(consumer["topics"])):
        for key, value in payload.items():
            if isinstance(value, list):
                fields |= {f"{key}_{n}" for n, it in enumerate(value) if not isinstance(it, str)}
            elif type(value) in (int, float) or key in consumer["json_string_fields"]:
                fields.add(key)
    return fields - {consumer.get("json_time_key")}


@pytest.mark.parametrize("consumer", INPUTS.values(), ids=INPUTS)
def test_telegraf_names_real_topics_and_fields(consumer):
    heard = payloads(*unnamed(consumer["topics"]))
    assert heard
    for payload in heard:
        for key in consumer.get("tag_keys", []) + consumer["json_string_fields"]:
            assert isinstance(payload[key], str | bool)
        if "json_time_key" in consumer:
            assert isinstance(payload[consumer["json_time_key"]], float)
    for pattern in consumer.get("fieldinclude", []):
        assert fnmatch.filter(stored_fields(consumer), pattern)


def test_no_two_peaks_would_overwrite_each_other_in_influxdb():
    consumer = INPUTS["peak"]
    keys, peaks = [*consumer["tag_keys"], consumer["json_time_key"]], payloads(*consumer["topics"])
    assert len({tuple(peak[key] for key in keys) for peak in peaks}) == len(
        {peak["id"] for peak in peaks}
    )


@pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES)
def test_grafana_asks_for_what_telegraf_stores(query):
    consumer = INPUTS[re.search(r'_measurement == "(\w+)"', query)[1]]
    stored = stored_fields(consumer)
    fields = set(re.findall(r'_field == "(\w+)"', query))
    assert fields <= stored
    for choices in re.findall(r"_field =~ /\^\((.*)\)_/", query):
        fields |= set(choices.split("|"))
        assert {f"{name}_0" for name in fields} <= stored
    assert fields
    lists = " ".join(re.findall(r'columns?: (\[.*?\]|"\w+")', query))
    columns = re.findall(r"\br\.([a-z]\w*)", query) + re.findall(r'"([a-z]\w*)"', lists)
    assert set(columns) <= fields | set(consumer.get("tag_keys", []))


@pytest.mark.parametrize("name", [name for name in FLOW if FLOW[name]["type"] == "mqtt in"])
def test_node_red_reads_real_topics_and_fields(name):
    code = FLOW[FLOW[name]["wires"][0][0]]["func"]
    variable = re.match(r"const (\w+) = msg.payload;", code)[1]
    fields = set(re.findall(rf"\b{variable}\.(\w+)", code))
    heard = payloads(re.sub(r"(status|reply)/\+$", r"\1", FLOW[name]["topic"]))
    assert fields
    assert heard
    assert all(fields <= payload.keys() for payload in heard)


@pytest.mark.parametrize("name", [None, "north"])
def test_monitors_are_heard_with_and_without_a_name(name):
    status, reply = (f"streamer/{own_topic(one, name)}" for one in ("status", "command/reply"))
    consumer = INPUTS["monitor_status"]
    assert any(map(aiomqtt.Topic(status).matches, consumer["topics"]))
    assert any(fnmatch.fnmatch(status, one) for one in consumer["tagpass"][consumer["topic_tag"]])
    filters = [node["topic"] for node in FLOW.values() if node["type"] == "mqtt in"]
    for topic in (status, reply):
        assert sum(map(aiomqtt.Topic(topic).matches, filters)) == 1


def test_telegraf_can_reconnect_and_grafana_shows_every_channel():
    version = SERVICES["telegraf"]["image"].removeprefix("telegraf:")
    assert [int(part) for part in version.split(".")] >= [1, 38]
    (source,) = yaml.safe_load((DEPLOY / "grafana/datasource.yaml").read_text())["datasources"]
    alarms = len(RATE_GUIDANCE) + len(CHANNEL_GUIDANCE)
    assert source["jsonData"]["maxSeries"] >= alarms * Config().feed.max_channels


def test_node_red_sends_a_valid_command():
    assert payloads(FLOW["command"]["topic"])
    literal = re.search(r"msg.payload = \{(.*)\}", FLOW["ack"]["func"])[1]
    command = dict(re.findall(r'(\w+): "?([\w.-]+)', literal))
    assert Command(**command).action == "ack"


def test_the_containers_agree_on_names_ports_and_secrets():
    (output,) = TELEGRAF["outputs"]["influxdb_v2"]
    source_text = (DEPLOY / "grafana/datasource.yaml").read_text()
    (source,) = yaml.safe_load(source_text)["datasources"]
    made = SERVICES["influxdb"]["environment"]
    assert [source["url"]] == output["urls"]
    for ours, grafanas, influxs in [
        ("organization", "organization", "ORG"),
        ("bucket", "defaultBucket", "BUCKET"),
    ]:
        assert output[ours] == source["jsonData"][grafanas]
        assert output[ours] == made[f"DOCKER_INFLUXDB_INIT_{influxs}"]
    assert {panel["datasource"]["uid"] for panel in DASHBOARD["panels"]} == {source["uid"]}

    settings = (DEPLOY / "compose.toml").read_text()
    files = {"telegraf": TELEGRAF_TEXT, "grafana": source_text, "streamer": settings}
    for name, service in SERVICES.items():
        text = files.get(name, "") + str(service.get("environment"))
        used = re.findall(r"(?:/run/secrets/|@\{docker:)([\w-]+)", text)
        assert set(used) == set(service.get("secrets", []))
    host, port = load_config(DEPLOY / "compose.toml").http.address.split(":")
    assert (host, SERVICES["streamer"]["ports"]) == ("0.0.0.0", [f"127.0.0.1:{port}:{port}"])


@pytest.fixture
def topics():
    return {heard.topic for heard in demo_traffic()} | {"streamer/status/@north"}


async def test_the_acl_gives_telegraf_its_topics_and_no_others(topics, tmp_path):
    (user,) = {consumer["username"] for consumer in INPUTS.values()}
    passwords = make_credentials(tmp_path) / "passwords"
    add_user = [system_program("mosquitto_passwd"), "-b", passwords, user, "hush"]
    subprocess.run(add_user, check=True)  # noqa: ASYNC221
    filters = [topic for consumer in INPUTS.values() for topic in consumer["topics"]]
    heard = set()
    async with (
        secured_mosquitto(tmp_path, "compose.conf") as (at, _),
        aiomqtt.Client(at.host, at.port, username=user, password="hush") as telegraf,
        aiomqtt.Client(
            at.host, at.port, username="streamer", password=PASSWORDS["streamer"]
        ) as monitor,
    ):
        await telegraf.subscribe("#", qos=1)
        for topic in [*topics - {"streamer/status"}, "streamer/status"]:
            await monitor.publish(topic, "{}", qos=1)
        while "streamer/status" not in heard:
            heard.add((await anext(telegraf.messages)).topic.value)
    assert heard == {it for it in topics if any(map(aiomqtt.Topic(it).matches, filters))}
