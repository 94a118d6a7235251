import asyncio
import json
import os
from pathlib import Path

import pytest

from streamer.cli.alarms import alarms
from streamer.errors import InputError
from streamer.store.folder import FILE_NAME
from tests.support.brokers import subscribe, until, with_mosquitto_only
from tests.support.commands import invoke
from tests.support.live import monitoring, streamer_program


def default_data_dir():
    (store,) = Path(os.environ["XDG_STATE_HOME"]).rglob(FILE_NAME)
    return store.parent


async def streamer_alarms(*arguments):
    async with streamer_program("alarms", *arguments) as child:
        return await child.exit_status(), child.output


@with_mosquitto_only
@pytest.mark.long
async def test_a_stale_alarm_is_listed_acknowledged_and_kept_across_a_restart(daq, broker):
    def on_broker(*arguments):
        return streamer_alarms(*arguments, "--mqtt", broker.address)

    async with subscribe(broker.address) as heard:
        async with monitoring(daq, broker, stale_s=0.3):
            await daq.subscribed()
            daq.send({"A": [1.0]})
            await heard.first("streamer/A/alarm/stale", active=True)
            listed, refused = await asyncio.gather(on_broker(), on_broker("ack", "Z", "stale"))
            assert "A stale: active, alarm raised at" in listed[1]
            assert refused == (2, "error: there is no channel 'Z'\n")
            assert (await on_broker("ack", "A", "stale"))[0] == 0
        async with monitoring(daq, broker, stale_s=0.3):
            await until(lambda: len(heard.on("streamer/A/alarm/rate_low")) > 1)
            _, listed = await on_broker("--json")
    states = {alarm["name"]: alarm["state"] for alarm in map(json.loads, listed.splitlines())}
    assert states == {"stale": "acknowledged", "feed_stale": "active"}
    history = invoke("alarms", "history", "A", "--data-dir", default_data_dir(), "--json").stdout
    actions = [json.loads(line)["action"] for line in history.splitlines()]
    assert actions == ["raised", "acknowledged"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"action": "ack", "channel": "A"}, "say which alarm"),
        ({"action": "shelve", "channel": "A", "name": "stale"}, "--for"),
        ({"action": "shelve", "channel": "A", "name": "stale", "duration": "soon"}, "such as"),
    ],
)
def test_an_incomplete_request_is_refused_with_an_example(arguments, cause):
    with pytest.raises(InputError, match=cause):
        alarms(**arguments)


@with_mosquitto_only
async def test_marks_and_a_reload_from_the_command_line(daq, broker, tmp_path):
    file = tmp_path / "streamer.toml"
    settings = f'[feed]\naddress = "{daq.address}"\n[mqtt]\nbroker = "{broker.address}"\n'
    file.write_text(settings)

    async def run(*arguments):
        return (await asyncio.to_thread(invoke, *arguments, "--config", file)).stdout

    async with streamer_program("run", "--config", file, "--http", "off") as monitor:
        await monitor.says("Publishing to")
        await run("mark", "fill", "--exclude", "--since", "2026-03-01T12:00")
        await run("mark", "--label", "run", "--since", "10", "--until", "20")
        await run("mark", "fill", "--end", "--until", "2026-03-01T14:00+01:00")
        await run("mark", "transfer", "--edit", "1")
        await run("mark", "--remove", "2")
        (mark,) = map(json.loads, (await run("mark", "--json")).splitlines())
        assert (mark["label"], mark["until"] - mark["since"], mark["exclude"]) == (
            "transfer",
            3600,
            True,
        )
        assert "transfer (all channels, excluded)" in await run("mark")
        file.write_text(settings + "[analysis]\ngain = 2.0")
        assert await run("reload") == "Changed analysis.gain from the default to 2.0\n"
        monitor.process.terminate()
        assert await monitor.exit_status() == 0
