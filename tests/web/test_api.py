import asyncio
import csv
import io
import socket
import time
from types import SimpleNamespace

import aiohttp
import numpy as np
import pytest

from streamer.config import load_config
from streamer.errors import InputError
from streamer.web import archive, bodies, push, request_limiter, server
from tests.support.brokers import subscribe, until
from tests.support.live import ANALYSIS, pulses
from tests.support.page import lab

ACK = {"action": "ack", "channel": "A", "name": "stale"}


def curves(figure):
    return {part["name"]: part for part in figure.get("data", [])}


async def rows(response):
    return list(csv.DictReader(io.StringIO(await response.text())))


async def test_peaks_and_spectra_come_from_the_store_as_json_and_csv(daq, monkeypatch):
    monkeypatch.setattr(bodies, "_CSV_ROWS_AT_ONCE", 2)
    samples = pulses(600, [100, 200, 300])
    samples[4000:4500] = np.nan
    async with lab(daq, stale_s=0.2) as here:
        here.send(**{"=A/1": samples})
        query = {"channel": "=A/1"}
        await here.get("/api/spectrum", lambda s: s["timestamp"] > here.start_s + 599, **query)
        peaks = (await here.get("/api/peaks", **query))["peaks"]
        assert [round(peak["sample"] / 10) for peak in peaks] == [300, 200, 100]
        listed = await rows(await here.http.get("/api/peaks.csv", params=query))
        assert [float(row["energy"]) for row in listed] == [p["energy"] for p in peaks[::-1]]
        assert listed[0]["channel"] == "'=A/1"

        last = {**query, "span": 450, "top": 100}
        spectrum = await here.get("/api/spectrum", **last)
        assert (sum(spectrum["counts"]), spectrum["edges"][-1]) == (2, 100)
        assert 370 < spectrum["live_time"] <= 400
        bins = await rows(await here.http.get("/api/spectrum.csv", params=last))
        assert [int(row["counts"]) for row in bins] == spectrum["counts"]

        rate = curves(await here.get("/page/figure/rate", **query))["Rate"]
        assert sum(int(text.split()[0]) for text in rate["text"]) == 3
        pulse = curves(await here.get("/page/figure/pulse", at=peaks[1]["timestamp"], **query))
        assert pulse["This peak"]["customdata"] == [peaks[1]["id"]]
        assert np.std(pulse["Residuals"]["y"]) == pytest.approx(1, abs=0.15)


async def test_any_range_is_served_with_its_marks(daq, monkeypatch):
    samples = pulses(1000, range(100, 1000, 100))
    samples[4500:4600] = np.nan
    async with lab(daq, stale_s=0.2, channels={"T": {"kind": "slow", "unit": "K"}}) as here:
        here.send(A=samples)
        start = here.start_s
        for at in (10, 70.5):
            daq.send({"T": [at]}, time=start + at)
        await here.get("/api/spectrum", lambda one: one["timestamp"] > start + 999, channel="A")
        for label, since, end in (("run", 150, 750), ("fill", 550, 650)):
            period = {"since": start + since, "until": start + end, "exclude": label == "fill"}
            mark = {"action": "mark", "label": label, **period}
            assert (await here.http.post("/api/command", json=mark)).ok

        part = {"channel": "A", "since": start + 440, "until": start + 470}
        raw = await here.get("/api/samples", **part)
        assert raw["time"] == pytest.approx(start + np.arange(4400, 4700) / 10, abs=1e-5)
        assert np.array_equal(np.array(raw["value"], float), samples[4400:4700], equal_nan=True)
        slow = await here.get("/api/samples", channel="T")
        assert (
            'slow_value{channel="T",unit="K"} 70.5'
            in await (await here.http.get("/metrics")).text()
        )
        assert slow == {"time": [start + 10, start + 70.5], "value": [10, 70.5]}

        trend = await here.get("/api/trend", channel="A", since=start, until=start + 2000)
        assert len(set(map(len, trend.values()))) == 1
        assert trend["baseline"] == pytest.approx([100] * len(trend["time"]), abs=0.5)
        assert trend["noise_rms"] == pytest.approx([1] * len(trend["time"]), abs=0.1)
        live_s = np.multiply(trend["live_fraction"], trend["duration"])
        assert (live_s.sum(), live_s @ trend["rate"]) == pytest.approx((988, 9), rel=0.005)

        run = await here.get("/api/spectrum", channel="A", label="run")
        assert (sum(run["counts"]), run["live_time"]) == (5, pytest.approx(489, abs=2))
        late = await here.get("/api/spectrum", channel="A", since=start + 500.5, until=start + 850)
        assert (sum(late["counts"]), late["live_time"], late["span"]) == (2, 249.5, 349.5)
        query = {"channel": "A", "label": "run", "since": start + 450}
        listed = await rows(await here.http.get("/api/peaks.csv", params=query))
        assert [(row["label"], row["excluded"]) for row in listed] == [
            ("run", "false"),
            ("run; fill", "true"),
            ("run", "false"),
        ]

        monkeypatch.setattr(archive, "MOST_SAMPLES", 200)
        monkeypatch.setattr(archive, "MOST_PEAKS", 8)
        for path in ("/api/samples", "/api/trend", "/api/spectrum", "/page/figure/energy"):
            async with here.http.get(path, params={"channel": "A", "since": start}) as answer:
                assert "ask for less time" in (await answer.json())["message"]


async def test_time_that_the_clock_passed_twice_is_never_mixed_in_silence(daq):
    samples = pulses(1500, range(50, 1500, 100))
    async with lab(daq, stale_s=0.2) as here:
        start = round(time.time()) - 2000
        for at in range(0, 15000, 100):
            stamp = start + at / 10 - 600 * (at >= 10000)
            daq.send({"A": samples[at : at + 100].tolist()}, index=at, time=stamp)
        whole = {"channel": "A", "since": start}
        await here.get("/api/spectrum", lambda one: one["span"] > 1499, **whole)
        for label, since, end in (("before", 100, 300), ("after", 700, 900)):
            mark = {"action": "mark", "label": label, "since": start + since}
            assert (await here.http.post("/api/command", json=mark | {"until": start + end})).ok
        before = await here.get("/api/spectrum", channel="A", label="before")
        assert (sum(before["counts"]), before["span"]) == (2, 200)
        async with here.http.get("/api/spectrum?channel=A&label=after") as answer:
            assert "stepped back" in (await answer.json())["message"]
        after = await here.get("/api/spectrum", channel="A", label="after", span=450)
        assert (sum(after["counts"]), after["live_time"]) == (2, pytest.approx(200, abs=2))
        assert min((await here.get("/api/trend", channel="A"))["time"]) > start
        newest = await here.get("/api/samples", channel="A", span=100)
        assert newest["value"] == pytest.approx(samples[-1000:])


async def test_after_a_restart_with_a_new_gain_http_and_mqtt_give_the_same_spectrum(daq, tmp_path):
    samples, store = pulses(1200, [100, 200, 300, 800, 900]), {"directory": tmp_path}
    async with lab(daq, store=store) as first:
        first.send(A=samples[:6000])
        await first.get("/api/peaks", lambda body: len(body["peaks"]) == 3, channel="A")
    async with (
        lab(daq, stale_s=0.5, store=store, analysis=ANALYSIS | {"gain": 3.0}) as here,
        subscribe(here.running.broker) as heard,
    ):
        here.start_s, here.index = first.start_s, first.index
        here.send(A=samples[6000:])

        def is_complete(spectrum):
            return spectrum["timestamp"] > here.start_s + 1199.9

        published, *_ = await until(
            lambda: list(filter(is_complete, heard.on("streamer/A/spectrum")))
        )
        served = await here.get("/api/spectrum", is_complete, channel="A")
    assert (served["counts"], served["edges"]) == (published["counts"], published["edges"])
    assert served["live_time"] == pytest.approx(published["live_time"], abs=1e-6)
    assert 1100 < served["live_time"] <= 1200
    # The peaks from before the restart are counted at the new gain too.
    energies = np.repeat(served["edges"][:-1], served["counts"])
    assert energies == pytest.approx([150] * 5, rel=0.05)


async def test_the_trace_has_the_newest_sample_a_preview_and_unsettled_dead_time(daq):
    samples = pulses(304, [150, 300])
    samples[2900:2920] = np.nan
    async with lab(daq) as here, here.http.ws_connect("/page/live/trace?channel=A") as live:
        here.send(A=samples[:2990])
        await here.get("/api/peaks", lambda body: body["peaks"], channel="A")
        here.send(A=samples[2990:])
        while "Previews" not in curves(figure := await live.receive_json()):
            await live.send_str("next")
    assert curves(figure)["Raw"]["y"][-1] == pytest.approx(samples[-1], abs=0.01)
    assert len(curves(figure)["Peaks"]["x"]) == 1
    (shade,) = figure["layout"]["shapes"]
    assert shade["x0"] / 1000 - here.start_s == pytest.approx(290, abs=0.2)


async def test_a_stuck_client_is_sent_nothing_more_and_loses_its_place(daq, monkeypatch):
    monkeypatch.setattr(push, "_CONFIRM_TIMEOUT_S", 2.0)
    path = "/page/live/overview"
    async with lab(daq, http={"max_clients": 1}) as here, here.http.ws_connect(path) as stuck:
        with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
            await here.http.ws_connect(path)
        here.send(A=pulses(300, [100]))
        await here.get("/api/peaks", lambda body: body["peaks"], channel="A")
        assert [message.type async for message in stuck].count(aiohttp.WSMsgType.TEXT) == 1
        async with here.http.ws_connect(path) as next_one:
            assert (await next_one.receive_json())["status"]["peaks"] == 1


async def test_a_connection_past_the_limit_is_closed(daq, monkeypatch):
    monkeypatch.setattr(request_limiter, "SPARE_CONNECTIONS", 0)
    async with lab(daq, http={"max_clients": 1}) as here:
        only = await here.http.ws_connect("/page/live/overview")
        with pytest.raises(aiohttp.ClientConnectionError):
            await here.http.get("/healthz")
        assert (await only.receive_json())["status"]["online"]


async def test_only_an_action_with_the_right_origin_name_and_token_is_done(daq, monkeypatch):
    monkeypatch.setenv("STREAMER_HTTP_TOKEN", "sesame")
    token = {"Authorization": "Bearer sesame"}
    async with lab(daq, stale_s=0.2) as here:
        here.send(A=pulses(30, [10]))
        await here.get("/api/overview", lambda body: body["alarm_counts"].get("active") == 2)
        for headers, status in [
            ({}, 401),
            ({"Authorization": "Bearer barley"}, 401),
            (token | {"Origin": "http://elsewhere.example"}, 403),
            (token | {"Origin": "null"}, 403),
            (token | {"Host": "elsewhere.example"}, 403),
            (token | {"Content-Type": "text/plain"}, 415),
            (token, 200),
            (token, 400),
        ]:
            async with here.http.post("/api/command", json=ACK, headers=headers) as response:
                assert (response.status, (await response.json())["ok"]) == (status, status == 200)
        history = await here.get("/api/alarms", channel="A")
        assert [event["action"] for event in history["events"]] == ["acknowledged", "raised"]
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await here.http.ws_connect("/page/live/overview", origin="http://elsewhere.example")


async def test_health_metrics_and_refusals_say_what_is_the_matter(daq):
    async with lab(daq) as here:
        assert (await here.http.get("/healthz")).status == 503
        here.send(A=pulses(30, [10]))
        await here.get("/api/overview", lambda body: body["channels"])
        assert (await here.http.get("/healthz")).status == 200
        assert 'channel="A"' in await (await here.http.get("/metrics")).text()
        for path, status, cause in [
            ("/api/peaks?channel=Z", 400, "no channel 'Z'"),
            ("/page/figure/rate", 400, "no channel ''"),
            ("/api/peaks.csv?channel=Z", 400, "no channel 'Z'"),
            ("/api/spectrum?channel=A&span=nan", 400, "span"),
            ("/api/peaks?chanel=A", 400, "chanel"),
            ("/page/figure/pulse?channel=A&at=5", 400, "no peak"),
            ("/api/trend?channel=A&since=5&until=5", 400, "before until"),
            ("/api/samples?channel=A&since=0&until=5&span=5", 400, "two of"),
            ("/api/spectrum?channel=A&label=none", 400, "no period"),
            ("/api/peaks.csv?channel=A&label=none", 400, "no period"),
            ("/api/spectrum?channel=A&low=5&top=4", 400, "lowest"),
            ("/api/spectrum?channel=A&top=4&width=1e-9", 400, "bins"),
            ("/page/figure/cells?channel=A" + "&beside=A" * 7, 400, "beside"),
            ("/page/figure/line-fit?channel=A&near=5&energy=7", 400, "too few peaks"),
            ("/page/server.py", 404, "Not Found"),
        ]:
            async with here.http.get(path) as response:
                assert response.status == status
                assert cause in (await response.json())["message"]
                assert "default-src 'none'" in response.headers["Content-Security-Policy"]
        figures = (f"/page/figure/{name}" for name in {*bodies.FIGURES} - {"pulse", "line-fit"})
        for figure in await asyncio.gather(*(here.get(path, channel="A") for path in figures)):
            assert figure["layout"]["uirevision"].startswith("A")


async def test_a_busy_port_is_passed_over_unless_it_was_named(monkeypatch, tmp_path):
    def serving(address):
        settings = {"http": {"address": address}, "store": {"directory": tmp_path}}
        loop = SimpleNamespace(config=load_config(overrides=settings))
        return server.page_server(loop.config, loop)

    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        monkeypatch.setattr(server, "DEFAULT_HTTP_PORT", port)
        async with serving(None) as url:
            assert url.startswith("http://127.0.0.1:") and f":{port}/" not in url
        with pytest.raises(InputError, match=f"{port}: .*--http"):
            await serving(f"127.0.0.1:{port}").__aenter__()
    async with serving("off") as url:
        assert url is None


@pytest.mark.parametrize(
    "address", ["8765", "lab", "http://lab:80", "lab:99999", "lab:80/x", ":80"]
)
def test_a_bad_address_is_refused_with_the_form(address):
    with pytest.raises(InputError, match="--http: should be HOST:PORT"):
        load_config(overrides={"http": {"address": address}})
