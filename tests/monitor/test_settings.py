import pytest

from streamer.config import BrokerAddress, load_config
from streamer.errors import InputError


@pytest.mark.parametrize(
    ("url", "host", "port"), [("mqtt://lab", "lab", 1883), ("mqtt://[::1]:1999/", "::1", 1999)]
)
def test_a_broker_url_gives_host_and_port(url, host, port):
    broker = load_config(overrides={"mqtt": {"broker": url}}).mqtt.broker
    assert BrokerAddress.parse(broker) == (host, port, False)


@pytest.mark.parametrize(
    ("section", "key", "value", "message"),
    [
        ("feed", "address", "localhost:5555", "--feed: .*tcp://HOST:PORT"),
        ("feed", "address", "tcp://*:5555", "--feed: .*DAQ's address"),
        ("feed", "address", "tcp://daq:99999", "--feed"),
        ("mqtt", "broker", "http://lab", "--mqtt: .*mqtt://HOST:PORT"),
        ("mqtt", "broker", "mqtt://lab:port", "--mqtt"),
        ("mqtt", "broker", "mqtt://a..b", "--mqtt"),
        ("mqtt", "prefix", "lab/#", "--prefix"),
        ("mqtt", "prefix", "my lab", "--prefix"),
        ("spectra", "range", [5, 1], "with the lowest first"),
    ],
)
def test_a_bad_setting_is_refused_with_the_fix(section, key, value, message):
    with pytest.raises(InputError, match=message):
        load_config(overrides={section: {key: value}})


def test_a_password_in_the_broker_url_is_not_repeated():
    with pytest.raises(InputError) as refusal:
        load_config(overrides={"mqtt": {"broker": "mqtt://me:hunter2@lab"}})
    assert "hunter2" not in str(refusal.value)
