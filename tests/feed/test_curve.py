import contextlib
import logging
import shutil

import pytest
import zmq.auth

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.curve import SECRET_KEY_VARIABLE, curve_keys
from streamer.feed.subscriber import Feed
from tests.support.feeds import read_until
from tests.support.manual import examples


@pytest.fixture
def secured(tmp_path, monkeypatch):
    """The socket of a DAQ that follows docs/security.md."""
    make_keys, make_socket = examples("security.md", "python")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(make_keys, names)
    (tmp_path / "monitors").mkdir()
    shutil.copy("monitor.key", "monitors")
    exec(make_socket, names)
    names["socket"].bind("tcp://127.0.0.1:*")
    yield names["socket"]
    names["socket"].close(linger=0)
    names["guard"].stop()
    names["context"].term()


def open_feed(socket, folder, server=None, own=None):
    files = {"server_key_file": server, "secret_key_file": own}
    config = FeedConfig(**{key: folder / name for key, name in files.items() if name})
    return contextlib.closing(Feed(socket.last_endpoint.decode(), config))


@pytest.mark.parametrize("own", ["monitor.key_secret", None], ids=["file", "environment"])
def test_the_right_keys_open_the_feed(secured, tmp_path, monkeypatch, caplog, own):
    caplog.set_level(logging.DEBUG, "streamer")
    secret = zmq.auth.load_certificate("monitor.key_secret")[1].decode()
    monkeypatch.setenv(SECRET_KEY_VARIABLE, "overruled" if own else secret)
    with open_feed(secured, tmp_path, "daq.key", own) as feed:
        first, *_ = read_until(feed, lambda: secured.send(b"private") or feed.received)
        assert first.payload == b"private"
        assert secret not in caplog.text + repr(vars(feed))


@pytest.mark.parametrize(
    ("server", "own", "advice"),
    [
        (None, None, "with CURVE, set feed.server_key_file"),
        ("monitor.key", "monitor.key_secret", "has the key in feed.server_key_file"),
        ("daq.key", None, "does not accept this monitor's key"),
    ],
)
def test_wrong_keys_get_no_data_and_a_clear_line(secured, tmp_path, caplog, server, own, advice):
    with open_feed(secured, tmp_path, server, own) as feed:
        read_until(feed, lambda: secured.send(b"private") or advice in caplog.text)
        assert (feed.connected, feed.received) == (False, 0)


@pytest.mark.parametrize("key", ["hush", "hush" * 9 + "~~~~", "hush" * 8 + "###" + "#####"])
def test_a_damaged_key_is_refused_and_not_repeated(tmp_path, monkeypatch, key):
    public, _ = zmq.auth.create_certificates(tmp_path, "daq")
    monkeypatch.setenv(SECRET_KEY_VARIABLE, key)
    with pytest.raises(InputError, match=f"{SECRET_KEY_VARIABLE} should be") as refusal:
        curve_keys(FeedConfig(server_key_file=public))
    assert "hush" not in str(refusal.value)
    with pytest.raises(InputError, match="needs the DAQ's public key"):
        curve_keys(FeedConfig())
