"""Writes `recorded/`. It must be run against the release, 0.1.0, and never against later code.

From a folder outside both checkouts:

    PYTHONPATH=RELEASE_CHECKOUT:THIS_CHECKOUT python -m tests.release.record
"""

import json
import socket
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

import daq_sim
import streamer
from tests.release import observe, rig
from tests.release.rig import KILLED, RECORDED, STOPPED, Monitor, wait
from tests.support.commands import invoke

COMMANDS = ["demo", "run", "alarms", "analyze", "export", "replay", "template", "calibrate"]
COMMANDS = ["streamer", *(f"streamer {name}" for name in [*COMMANDS, "validate"])]
COMMANDS += ["daq-sim serve", "daq-sim write"]


def save(name, content):
    """One line for each entry."""
    lines = [f'"{key}":{json.dumps(content[key], separators=",:")}' for key in sorted(content)]
    (RECORDED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_store(folder):
    """A run that stops cleanly, then one that has no broker and is killed."""
    with Monitor(folder) as monitor:
        monitor.send(0, STOPPED)
        ack = {"action": "ack", "channel": "B", "name": "rate_high", "by": "night shift"}
        wait(lambda: monitor.has_counted(STOPPED) and "rate_high" in monitor.http("/api/alarms")[1])
        assert json.loads(monitor.http("/api/command", ack)[1])["ok"]
        monitor.stop()
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with Monitor(folder, deaf.getsockname()[1]) as monitor:
            # The first commit packs samples into chunks. Later ones stay in the journal.
            for start, stop in [(STOPPED, STOPPED + 100), (STOPPED + 100, KILLED)]:
                monitor.send(start, stop)
                wait(lambda stop=stop: monitor.has_counted(stop))
                time.sleep(2)  # For the last fits and their commit.
    with tarfile.open(RECORDED / "data-folder.tar.xz", "w:xz") as archive:
        for path in sorted(folder.glob("streamer.sqlite*")):
            member = tarfile.TarInfo(path.name)
            member.size = path.stat().st_size
            with path.open("rb") as file:
                archive.addfile(member, file)


def record_store(work):
    folder, output = rig.unpack_store(work / "copy"), work / "out.csv"
    store = {
        name: rig.table(output, "export", "--data-dir", folder, *flags)
        for name, flags in rig.EXPORTS.items()
        if name != "samples"  # They are those of the feed.
    }
    heard = rig.resume(folder)
    store["status"] = {name: heard.on(f"streamer/{name}/status")[0] for name in rig.ONSETS}
    store["alarm"] = heard.on("streamer/B/alarm/rate_high")[0]
    stored = {peak["id"] for peak in store["peaks"]}
    store["undelivered"] = [
        [one.topic, one.payload]
        for one in heard
        if set(one.payload.get("peak_ids") or [one.payload.get("id")]) <= stored
    ]
    save("store", store)


def record_python():
    names = {
        f"{one.__name__}.{name}": getattr(one, name)
        for one in (streamer, daq_sim)
        for name in one.__all__
    }
    del names["streamer.InputError"], names["streamer.__version__"], names["daq_sim.SCENARIOS"]
    objects = observe.python_objects()
    python = {
        "all": {one.__name__: one.__all__ for one in (streamer, daq_sim)},
        "parameters": {name: observe.parameters(one) for name, one in names.items()},
        "fields": {name: observe.field_names(one) for name, one in objects.items()},
        "attributes": {
            name: {key: observe.python_type(getattr(one, key)) for key in dir(one) if key[0] != "_"}
            for name, one in objects.items()
        },
        "scenarios": {name: one.cells for name, one in daq_sim.SCENARIOS.items()},
    }
    save("python", python)


def record_templates(work):
    np.save(work / "b.npy", rig.samples("B"))
    for name, method in {"constants": "matched", "table": "wavelet"}.items():
        output = RECORDED / f"template-{name}.json"
        invoke("template", work / "b.npy", "--method", method, "--output", output)
        template = json.loads(output.read_text())
        assert ("values" in template) == (name == "table")
        save(output.stem, template)


if __name__ == "__main__":
    assert streamer.__version__ == "0.1.0"
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        save("commands", {command: observe.usage(command) for command in COMMANDS})
        record_python()
        record_templates(work)
        save("live", observe.live(work / "live"))
        write_store(work / "data")
        record_store(work)
