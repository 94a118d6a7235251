import json
import signal
import sys

import numpy as np
import psutil
import pytest

from tests.support.brokers import free_port, subscribe, system_program, until, with_mosquitto_only
from tests.support.live import program, pulses, streamer_program
from tests.support.real_data import real_columns, real_data


@with_mosquitto_only
async def test_a_killed_monitor_is_reported_offline_by_its_last_will(daq, broker):
    arguments = ["--feed", daq.address, "--mqtt", broker.address, "--prefix", "lab/fridge"]
    async with subscribe(broker.address) as heard, streamer_program("run", *arguments) as monitor:
        await heard.first("lab/fridge/status", online=True)
        monitor.process.kill()
        await heard.first("lab/fridge/status", online=False)
    async with subscribe(broker.address) as late:
        assert (await late.first("lab/fridge/status"))["online"] is False


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ties a child to its parent")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
@pytest.mark.long
async def test_the_embedded_broker_does_not_outlive_the_monitor(daq, tmp_path, monkeypatch, stop):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    settings = tmp_path / "streamer.toml"
    settings.write_text(f'[feed]\naddress = "{daq.address}"\n[mqtt]\nembedded_port = 0\n')
    async with streamer_program("run", "--config", settings) as monitor:
        await monitor.says("Publishing to")
        await daq.subscribed()
        daq.send({"A": pulses(10, [5]).tolist()})
        children = psutil.Process(monitor.process.pid).children(recursive=True)
        assert "nats-server" in [child.name() for child in children]
        monitor.process.send_signal(signal.Signals[stop])
        assert await monitor.exit_status() == (0 if stop == "SIGINT" else -signal.SIGKILL)
        await until(lambda: all(map(has_ended, children)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


async def test_a_bad_address_ends_with_status_2_and_the_fix():
    async with streamer_program("run", "--feed", "5555") as monitor:
        assert await monitor.exit_status() == 2
    assert "tcp://HOST:PORT" in monitor.output


@with_mosquitto_only
async def test_a_replayed_helium_recording_puts_its_pulses_on_the_broker(broker):
    recording, feed = real_data("he3_quiet.csv"), f"tcp://127.0.0.1:{free_port()}"
    watch = [system_program("mosquitto_sub"), "-h", "127.0.0.1", "-p", broker.address.port]
    run = ["run", "--feed", feed, "--mqtt", broker.address]
    shape = ["--rise", 0.535, "--decay", 1.14, "--polarity", "negative"]
    replay = ["replay", recording, "--bind", feed, "--speed", 1000]
    async with (
        program(*watch, "-t", "streamer/#", "-v") as watcher,
        streamer_program(*run, *shape) as monitor,
    ):
        await watcher.says('"online":true')
        async with streamer_program(*replay) as sender:
            assert await sender.exit_status() == 0
        monitor.process.terminate()
        assert await monitor.exit_status() == 0
        await watcher.says('"online":false')

    lines = [line.split(" ", 1) for line in watcher.output.splitlines()]
    peaks = [json.loads(text) for topic, text in lines if topic.endswith("/peak")]
    spectra = [json.loads(text) for topic, text in lines if topic.endswith("/spectrum")]
    first_time_s = real_columns("he3_quiet.csv")[0, 0]
    true_s = real_columns("he3_pulses.csv")[0]
    found_s = first_time_s + np.array([peak["sample"] for peak in peaks]) / 10
    assert len(true_s) == 11
    assert np.abs(np.subtract.outer(true_s, found_s)).min(axis=1).max() < 0.7
    assert len(peaks) <= 13
    assert sum(spectra[-1]["counts"]) == len(peaks)
