import json
import logging
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from streamer.alarms.notices import MAX_NOTICES
from streamer.alarms.notifications import URLS_VARIABLE, Notifier
from streamer.config.notify import NotifyConfig
from streamer.errors import InputError
from tests.support.brokers import until


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.status
        if "slow" in self.path:
            self.server.released.wait()
        elif status == 200:
            self.server.heard.append({**message, "at_s": time.monotonic()})
        self.send_response(status)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.heard, server.status, server.released = [], 200, threading.Event()
        server.url = f"json://me:hush@127.0.0.1:{server.server_port}/hush"
        monkeypatch.setenv(URLS_VARIABLE, server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


async def test_after_a_burst_the_rest_becomes_one_digest_that_keeps_the_gravest(receiver):
    notifier = Notifier(NotifyConfig(max_burst=2, interval_s=3600))
    for count in (1, 2):
        notifier.tell("A: rate\nhigh", "Look at the source.", count)
        await until(lambda count=count: len(receiver.heard) == count)
    notifier.tell("B: stale", "No data.", 2)
    for number in range(1000):
        notifier.tell(f"C{number}", "Noisy.", 1)
    notifier.close()
    first, second, digest = receiver.heard
    assert (first["title"], first["message"]) == ("A: rate high", "Look at the source.")
    assert [each["type"] for each in (first, second, digest)] == ["warning", "failure", "failure"]
    assert digest["title"] == "B: stale (and 1000 more)"
    assert "C999: Noisy." in digest["message"]
    assert f"{1001 - MAX_NOTICES} more are not shown" in digest["message"]


async def test_what_was_held_back_goes_out_by_itself_after_the_interval(receiver):
    notifier = Notifier(NotifyConfig(max_burst=1, interval_s=0.5))
    for count in (1, 2):
        notifier.tell("A", "text", 2)
        await until(lambda count=count: len(receiver.heard) == count)
    notifier.close()
    assert receiver.heard[1]["at_s"] - receiver.heard[0]["at_s"] >= 0.5


async def test_a_failed_notice_is_sent_again_and_the_url_is_never_logged(receiver, caplog):
    caplog.set_level(logging.DEBUG)
    receiver.status = 500
    notifier = Notifier(NotifyConfig(interval_s=0.05))
    notifier.tell("A", "text", 2)
    await until(lambda: "Could not notify URL 1 (JSON)" in caplog.text)
    receiver.status = 200
    await until(lambda: receiver.heard)
    notifier.close()
    assert [each["title"] for each in receiver.heard] == ["A"]
    assert "hush" not in caplog.text + repr(vars(notifier))


async def test_a_stuck_receiver_holds_up_neither_the_caller_nor_another(receiver, tmp_path):
    path = tmp_path / "urls"
    path.write_text(f"# The night shift\n{receiver.url}/slow?rto=600\n\n{receiver.url}\n")
    notifier = Notifier(NotifyConfig(urls_file=path))
    for count in (1, 2):
        notifier.tell(f"notice {count}", "text", 2)
        await until(lambda count=count: len(receiver.heard) == count)
    receiver.released.set()
    notifier.close()
    assert [each["title"] for each in receiver.heard] == ["notice 1", "notice 2"]


def test_an_unknown_url_is_refused_by_its_number(receiver, monkeypatch, caplog):
    monkeypatch.setenv(URLS_VARIABLE, f"{receiver.url} nonsense://hush")
    with pytest.raises(InputError, match="URL 2") as refusal:
        Notifier(NotifyConfig())
    assert "hush" not in str(refusal.value) + caplog.text


def test_apprise_is_needed_only_once_there_is_a_url(receiver, monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(InputError, match="pip install apprise"):
        Notifier(NotifyConfig())
    monkeypatch.delenv(URLS_VARIABLE)
    notifier = Notifier(NotifyConfig())
    notifier.tell("A", "text", 2)
    notifier.close()
    assert receiver.heard == []
