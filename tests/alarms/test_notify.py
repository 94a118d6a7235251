import json
import logging
import socket
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import apprise
import pytest

from streamer.alarms import notices, notifications
from streamer.alarms.alarm import AlarmEvent
from streamer.alarms.notices import MAX_NOTICES, NoticeBatcher
from streamer.alarms.notifications import Notifier
from streamer.alarms.targets import URLS_VARIABLE, Target
from streamer.config.notify import NotifyConfig
from streamer.errors import InputError
from streamer.feed.subscriber import Moment
from tests.support.brokers import until
from tests.support.commands import invoke


def event(channel, name="stale", level=2, message="No data"):
    return AlarmEvent("id", 0.0, channel, name, "raised", level, message, notify=True)


def guidance(name):
    return "Look at the source."


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = 403 if message.get("topic") in self.server.refused else self.server.status
        self.server.tried.append(message.get("topic"))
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
    monkeypatch.setattr(notices, "GATHER_S", 0.01)
    monkeypatch.setattr(socket, "gethostname", lambda: "lab")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.heard, server.status, server.released = [], 200, threading.Event()
        server.tried, server.refused = [], {"hushbad"}
        server.topics = f"ntfy://127.0.0.1:{server.server_port}/hushgood/hushbad?mode=private"
        server.url = f"json://me:hush@127.0.0.1:{server.server_port}/hush"
        monkeypatch.setenv(URLS_VARIABLE, server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


def test_like_events_within_two_seconds_are_one_notice_and_later_ones_another():
    batcher = NoticeBatcher(guidance)
    for number in range(8):
        batcher.add(event(f"c{number}"), Moment(0.0, number / 4))
    assert batcher.notices(1.9) == []
    batcher.add(event("c0", level=0), Moment(0.0, 3.0))
    batcher.add(event("late"), Moment(0.0, 4.0))
    (first,) = batcher.notices(4.0)
    assert first.title == "Alarm stale in 8 channels"
    assert first.body.endswith("c4: No data.\nAnd 3 more.\nLook at the source.")
    batcher.discard(4.0)
    titles = [notice.title for notice in batcher.notices(6.0)]
    assert titles == ["Cleared stale in c0", "Alarm stale in late"]


def test_a_long_outage_of_a_receiver_takes_bounded_memory_and_is_counted_once():
    batcher = NoticeBatcher(guidance)
    for number in range(100):
        batcher.add(event("A"), Moment(0.0, 10.0 * number))
        assert len(batcher.notices(1e9)) <= MAX_NOTICES + 1
    assert batcher.digest(1000.0).title == "Alarm stale in A (and 99 more)"
    batcher.discard(1000.0)
    assert len(batcher) == 0


def test_the_log_gets_every_notice_once_it_is_due(monkeypatch, caplog):
    monkeypatch.setattr(notices, "GATHER_S", 0.01)
    monkeypatch.delenv(URLS_VARIABLE, raising=False)
    notifier = Notifier(NotifyConfig(), guidance)
    notifier.tell([event("A", f"alarm_{number}") for number in range(2 * MAX_NOTICES)])
    assert not caplog.records
    time.sleep(0.05)
    notifier.tell([event("B")])
    assert len(caplog.records) == 2 * MAX_NOTICES


async def test_after_a_burst_the_rest_becomes_one_digest_that_keeps_the_gravest(receiver):
    notifier = Notifier(NotifyConfig(max_burst=2, interval_s=3600), guidance)
    for count in (1, 2):
        notifier.tell([event("A\n1", "rate_high", count, "High")])
        await until(lambda count=count: len(receiver.heard) == count)
    notifier.tell([event("B")])
    for number in range(1000):
        notifier.tell([event("C", f"noise_{number}", 1, "Noisy")])
    notifier.close()
    first, second, digest = receiver.heard
    assert first["title"] == "Warning rate_high in A 1 [lab]"
    assert first["message"].splitlines() == ["High.", "Look at the source."]
    assert [each["type"] for each in (first, second, digest)] == ["warning", "failure", "failure"]
    assert digest["title"] == "Alarm stale in B (and 1000 more) [lab]"
    assert "noise_999 in C: Noisy." in digest["message"]
    assert f"{1001 - MAX_NOTICES} more are not shown" in digest["message"]


async def test_what_was_held_back_goes_out_by_itself_after_the_interval(receiver):
    notifier = Notifier(NotifyConfig(max_burst=1, interval_s=0.5), guidance)
    for count in (1, 2):
        notifier.tell([event("A")])
        await until(lambda count=count: len(receiver.heard) == count)
    notifier.close()
    assert receiver.heard[1]["at_s"] - receiver.heard[0]["at_s"] >= 0.5


async def test_a_failed_notice_is_sent_again_and_the_url_is_never_logged(receiver, caplog):
    caplog.set_level(logging.DEBUG)
    receiver.status = 500
    notifier = Notifier(NotifyConfig(interval_s=0.05), guidance)
    notifier.tell([event("A")])
    await until(lambda: "Could not notify URL 1 (JSON)" in caplog.text)
    receiver.status = 200
    await until(lambda: receiver.heard)
    notifier.close()
    assert [each["title"] for each in receiver.heard] == ["Alarm stale in A [lab]"]
    assert "hush" not in caplog.text + repr(vars(notifier))


async def test_a_stuck_receiver_holds_up_neither_the_caller_nor_another(receiver, tmp_path):
    path = tmp_path / "urls"
    path.write_text(f"# The night shift\n{receiver.url}/slow?rto=600\n\n{receiver.url}\n")
    notifier = Notifier(NotifyConfig(urls_file=path), guidance)
    for count in (1, 2):
        notifier.tell([event(f"c{count}")])
        await until(lambda count=count: len(receiver.heard) == count)
    receiver.released.set()
    notifier.close()
    titles = [each["title"] for each in receiver.heard]
    assert titles == ["Alarm stale in c1 [lab]", "Alarm stale in c2 [lab]"]


def test_an_unknown_url_is_refused_by_its_number(receiver, monkeypatch, caplog):
    monkeypatch.setenv(URLS_VARIABLE, f"{receiver.url} nonsense://hush")
    with pytest.raises(InputError, match="URL 2") as refusal:
        Notifier(NotifyConfig(), guidance)
    assert "hush" not in str(refusal.value) + caplog.text


def test_apprise_is_needed_only_once_there_is_a_url(receiver, monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(InputError, match="pip install apprise"):
        Notifier(NotifyConfig(), guidance)
    monkeypatch.delenv(URLS_VARIABLE)
    notifier = Notifier(NotifyConfig(), guidance)
    notifier.tell([event("A")])
    notifier.close()
    assert receiver.heard == []


def test_an_apprise_that_would_never_send_stops_the_start(receiver, monkeypatch):
    monkeypatch.setattr(apprise, "__version__", "1.9.3")
    with pytest.raises(InputError, match=r"1\.9\.4 or later, but 1\.9\.3"):
        Notifier(NotifyConfig(), guidance)
    monkeypatch.setattr(apprise, "__version__", "1.10.0")
    Notifier(NotifyConfig(), guidance).close()


async def test_only_the_failing_target_of_a_url_is_tried_again(receiver, monkeypatch, caplog):
    monkeypatch.setenv(URLS_VARIABLE, receiver.topics)
    notifier = Notifier(NotifyConfig(interval_s=0.02), guidance)
    notifier.tell([event("A")])
    await until(lambda: receiver.tried.count("hushbad") >= 4)
    receiver.refused = set()
    await until(lambda: len(receiver.heard) >= 2)
    notifier.close()
    assert sorted(each["topic"] for each in receiver.heard) == ["hushbad", "hushgood"]
    assert " of URL 1 (ntfy)" in caplog.text
    assert "hush" not in caplog.text


async def test_targets_that_cannot_be_split_get_a_notice_twice_at_most(
    receiver, monkeypatch, caplog
):
    tries = []
    target = Target("URL 1", lambda notice: bool(tries.append(notice)), is_several=True)
    monkeypatch.setattr(notifications, "configured_targets", lambda config: [target])
    notifier = Notifier(NotifyConfig(interval_s=0.02), guidance)
    notifier.tell([event("A")])
    await until(lambda: "give each its own URL" in caplog.text)
    notifier.close()
    assert len(tries) == 2


@pytest.mark.parametrize("configured", [None, "https://cryostat.example.org/"])
def test_a_notice_names_the_monitor_and_links_to_its_page(receiver, configured):
    notifier = Notifier(NotifyConfig(page_url=configured), guidance, "north")
    notifier.page_url = "http://127.0.0.1:8765/"
    notifier.tell([event("A", message="No data.")])
    notifier.close()
    (heard,) = receiver.heard
    assert heard["title"] == "Alarm stale in A [north on lab]"
    link = configured or notifier.page_url
    assert heard["message"].splitlines() == ["No data.", "Look at the source.", link]


def test_the_test_command_tells_what_came_of_each_target_and_no_secret(receiver, monkeypatch):
    assert invoke("alarms", "test").output == "URL 1 (JSON): sent\n"
    assert receiver.heard[0]["title"] == "Test of notifications [lab]"
    monkeypatch.setenv(URLS_VARIABLE, f"{receiver.url} {receiver.topics}")
    outcome = invoke("alarms", "test")
    assert outcome.exit_code == 1
    assert (outcome.output.count(": sent"), outcome.output.count("(ntfy): failed")) == (2, 1)
    assert "hush" not in outcome.output
    monkeypatch.delenv(URLS_VARIABLE)
    with pytest.raises(InputError, match="no URL"):
        invoke("alarms", "test")
