import asyncio
import logging
import shutil

import aiomqtt
import pytest

from streamer.config import BrokerAddress, MqttConfig, load_config
from streamer.errors import InputError
from streamer.mqtt import client as mqtt_client
from streamer.mqtt.client import PASSWORD_VARIABLE, connect
from streamer.mqtt.topics import Delivery
from tests.mqtt.test_mqtt import Link, publication
from tests.support.brokers import until
from tests.support.secured import PASSWORDS, make_credentials, secured_mosquitto


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return make_credentials(tmp_path_factory.mktemp("credentials"))


@pytest.fixture(autouse=True)
def no_password_is_logged(caplog):
    caplog.set_level(logging.DEBUG)
    yield
    assert "hush" not in "".join(record.getMessage() for record in caplog.get_records("call"))


def login(folder, user="streamer"):
    return {"user": user, "password_file": folder / user}


def client(folder, address, user):
    return connect(MqttConfig(broker=str(address), **login(folder, user)), address)


async def test_tls_with_a_client_certificate_and_a_password_from_the_environment(
    folder, monkeypatch
):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORDS["streamer"])
    files = {"ca_file": "ca.crt", "cert_file": "monitor.crt", "key_file": "monitor.key"}
    keys = {key: folder / name for key, name in files.items()}
    async with (
        secured_mosquitto(folder, client_certificates=True) as (plain, tls),
        client(folder, plain, "viewer") as viewer,
    ):
        await viewer.subscribe("streamer/#", qos=1)
        config = MqttConfig(broker=str(tls), user="streamer", **keys)
        async with connect(config, tls) as monitor:
            await monitor.publish("streamer/A/peak", b"through TLS", qos=1)
            assert "hush" not in repr([config, vars(monitor)])
        assert (await anext(viewer.messages)).payload == b"through TLS"


@pytest.mark.parametrize("name", ["mosquitto.conf", "compose.conf"])
async def test_the_deployed_broker_gives_each_user_its_rights_and_no_more(folder, name):
    async with (
        secured_mosquitto(folder, name) as (address, _),
        client(folder, address, "streamer") as monitor,
        client(folder, address, "operator") as operator,
        client(folder, address, "viewer") as viewer,
    ):
        await monitor.subscribe("streamer/command", qos=1)
        await viewer.subscribe("streamer/+/peak", qos=1)
        for status in ("streamer/status", "streamer/status/@north"):
            await monitor.subscribe(status)
            await monitor.publish(status, "{}", qos=1)
            assert (await anext(monitor.messages)).topic.value == status
        for sender, user in [(viewer, "viewer"), (operator, "operator"), (monitor, "streamer")]:
            await sender.publish("streamer/A/peak", user, qos=1)
            await sender.publish("streamer/command", user, qos=1)
        assert (await anext(viewer.messages)).payload == b"streamer"
        assert (await anext(monitor.messages)).payload == b"operator"
        with pytest.raises(aiomqtt.MqttError, match="authori"):
            async with connect(MqttConfig(), address):
                pass


@pytest.mark.parametrize("name", ["mosquitto.conf", "compose.conf"])
async def test_a_subscriber_that_acknowledges_late_gets_a_whole_flush_of_peaks(folder, name):
    async with (
        secured_mosquitto(folder, name) as (address, _),
        client(folder, address, "streamer") as monitor,
        client(folder, address, "viewer") as telegraf,
    ):
        telegraf._client.manual_ack_set(True)
        await telegraf.subscribe("streamer/+/peak", qos=1)
        await monitor.send_all("streamer", [publication("A/peak", Delivery.EVENT)] * 200)
        await until(lambda: len(telegraf.messages) == 200)


async def test_a_wrong_password_is_named_and_a_mended_one_needs_no_restart(
    folder, tmp_path, caplog
):
    shutil.copy(folder / "viewer", tmp_path / "streamer")
    async with secured_mosquitto(folder) as (_, address):
        link = Link(address, prefix="streamer", ca_file=folder / "ca.crt", **login(tmp_path))
        link.outbox.put([publication("peak", Delivery.EVENT)])
        await until(lambda: "refused the login: check mqtt.user" in link.outbox.problem)
        shutil.copy(folder / "streamer", tmp_path / "streamer")
        await until(lambda: link.outbox.problem is None)
        await link.finish()
    assert link.outbox.take_receipts() == ([True], False)
    assert caplog.text.count("refused the login") == 1


@pytest.mark.parametrize(
    ("host", "trusted", "advice"),
    [
        ("localhost", False, "certificate is not trusted"),
        ("127.0.0.1", True, "mismatch"),
        ("localhost", True, "accepts the client certificate in mqtt.cert_file"),
    ],
)
async def test_a_wrong_certificate_is_named(folder, caplog, monkeypatch, host, trusted, advice):
    monkeypatch.setattr(mqtt_client, "_ANSWER_TIMEOUT_S", 0.5)
    async with secured_mosquitto(folder, client_certificates=True) as (_, address):
        ca_file = folder / "ca.crt" if trusted else None
        link = Link(address._replace(host=host), ca_file=ca_file, **login(folder))
        await until(lambda: advice in caplog.text)
        assert not link.publisher.connected
        link.task.cancel()
        await asyncio.wait([link.task])


@pytest.mark.parametrize("key", ["password_file", "ca_file", "cert_file"])
async def test_an_unreadable_file_is_an_error_at_the_start(key, tmp_path):
    with pytest.raises(InputError, match=f"mqtt.{key}.*No such file"):
        Link(BrokerAddress("127.0.0.1", 1, tls=True), user="u", **{key: tmp_path / "absent"})


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ('[mqtt]\nbroker = "mqtts://me:hush@lab"', "password_file"),
        ('[mqtt]\npassword = "hush"', "password_file"),
        ('[mqtt]\npassword_file = "hush"', "full path"),
        ('[mqtt]\nbroker = "mqtt://lab"\nca_file = "/ca.crt"', "mqtts://"),
        ('[mqtt]\nbroker = "mqtt://lab"\npassword_file = "/hush"', "needs a user"),
        ('[notify]\nurls = ["json://hush"]', "urls_file"),
        ('[notify]\nurls_file = ["json://hush"]', "full path"),
        ('[feed]\nsecret_key = "hush"', "secret_key_file"),
    ],
)
def test_a_misplaced_secret_is_refused_with_the_fix_and_not_repeated(text, fix, tmp_path):
    path = tmp_path / "streamer.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=fix) as refusal:
        load_config(path)
    assert "hush" not in str(refusal.value).replace(str(path), "")
