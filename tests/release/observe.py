"""What the public interface looks like. The same code records it and checks it."""

import dataclasses
import inspect
import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from unittest import mock

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import daq_sim
import streamer
from tests.release.rig import END, STOPPED, Monitor, listen, samples, wait
from tests.support.commands import invoke

DAQ_SIM = [sys.executable, "-m", "daq_sim"]
ROUTES = [
    "/api/overview",
    "/api/peaks?channel=A&limit=5",
    "/api/spectrum?channel=A&span=3600&top=200",
    "/api/alarms?channel=B&limit=5",
]
CSV_ROUTES = ["/api/peaks.csv?channel=A&span=3600", "/api/spectrum.csv?channel=A"]
COMMANDS = [
    {"action": "ack", "channel": "B", "name": "rate_high"},
    {"action": "shelve", "channel": "A", "name": "rate_low", "duration": 600},
    {"action": "list"},
    {"action": "history"},
    {"action": "unshelve", "channel": "A", "name": "rate_low"},
    {"action": "accept", "channel": "B", "name": "rate_high"},
]


def usage(command):
    """The flags of a command with their choices, and what it requires, from its help."""
    program, *words = command.split()
    with mock.patch.dict(os.environ, COLUMNS="250"):
        if program == "streamer":
            text = invoke(*words, "--help").output
        else:
            text = subprocess.check_output([*DAQ_SIM, *words, "--help"], text=True)
    text = re.sub(r"\x1b\[[\d;]*m", "", text)
    flags, required = {}, []
    # Only at the start of a row, since descriptions mention flags too.
    for mark, names, kind in re.findall(
        r"^([│ *]{1,6})((?:--?[a-z][\w-]*[, ]+)+)(\S*)", text, re.M
    ):
        for name in re.findall(r"[\w-]+", names):
            flags[name] = kind[1:-1].split("|") if re.fullmatch(r"<.*\|.*>", kind) else []
            required += [name] if "*" in mark else []
    return {
        "flags": flags,
        "required": required,
        "arguments": re.search(r"\[OPTIONS\](.*)", text)[1].split(),
    }


def parameters(function):
    """The kind and default of each. A default that is no plain value is only noted."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | None) else "optional"

    found = inspect.signature(function).parameters.values()
    return {one.name: [one.kind.name, default(one.default)] for one in found}


def python_objects():
    """One of each thing that the Python interface returns."""
    analysis = streamer.analyze(samples("A")[:4000])
    recording = daq_sim.simulate("cell-b", hours=0.1, faults=[daq_sim.Fault("spike", 60.0)])
    simulator = daq_sim.Simulator(daq_sim.SCENARIOS["cell-b"])
    return {
        "analysis": analysis,
        "analysis.peaks": analysis.peaks[0],
        "analysis.status": analysis.status,
        "analysis.status.shape": analysis.status.shape,
        "analysis.dead_spans": analysis.dead_spans[0],
        "recording": recording,
        "recording.truth": recording.truth["B"],
        "recording.truth.faults": recording.truth["B"].faults[0],
        "scenario": simulator.scenario,
        "scenario.background": simulator.scenario.background,
        "simulator": simulator,
        "simulator.read": simulator.read(100),
    }


def python_type(value):
    for kind in (bool, int, float, str, list, tuple, dict, np.ndarray):
        if isinstance(value, kind):
            return kind.__name__
    return "callable" if callable(value) else "object"


def field_names(thing):
    return (
        [one.name for one in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    )


def json_types(payloads):
    """The types at each path. A null is a value that is not known yet, and has none."""
    found = defaultdict(set)

    def visit(path, value):
        found[path] |= set() if value is None else {type(value).__name__}
        if isinstance(value, dict):
            for key, inner in value.items():
                visit(f"{path}.{key}", inner)
        elif isinstance(value, list):
            for inner in value:
                visit(f"{path}[]", inner)

    for payload in payloads:
        for key, value in payload.items():
            visit(key, value)
    return {path: "|".join(sorted(kinds)) for path, kinds in found.items()}


def live(folder):
    """Topics, routes and metrics of one new monitor with its embedded broker."""
    with Monitor(folder) as monitor, listen(monitor.broker_port) as (client, heard):
        statuses = {"health before samples": monitor.http("/healthz")[0]}
        monitor.send(0, STOPPED)
        wait(lambda: monitor.has_counted(STOPPED))
        wait(lambda: any(one["active"] for one in heard.on("streamer/B/alarm/rate_high")))
        # Previews are skipped during a backlog, so go on in small steps.
        indices = iter(range(STOPPED, END, 10))

        def is_complete():
            index = next(indices)
            monitor.send(index, index + 10, size=10)
            ends = ["A/preview", "B/preview", "A/noise", "B/noise", "coincidence"]
            return all(heard.on(f"streamer/{end}") for end in ends)

        wait(is_complete)
        wait(lambda: '"rate_high"' in monitor.http("/api/overview")[1])
        wait(lambda: '"rate_high"' in monitor.http("/api/alarms")[1])
        wait(lambda: "streamer_alarm_level{" in monitor.http("/metrics")[1])
        answers = {route: monitor.http(route) for route in [*ROUTES, *CSV_ROUTES, "/metrics"]}
        answers["command"] = monitor.http("/api/command", {"action": "list", "id": "one"})
        answers["bad input"] = monitor.http("/api/peaks?channel=A&limit=many")
        answers["wrong token"] = monitor.http("/api/command", COMMANDS[0], token="wrong")
        statuses |= {route: monitor.http(route)[0] for route in ("/", "/healthz")}
        statuses |= {name: status for name, (status, _) in answers.items()}

        def ask(command):
            action = command["action"]
            client.publish("streamer/command", json.dumps(command | {"id": action, "by": "me"}))
            topic = "streamer/command/reply"
            reply = wait(lambda: [one for one in heard.on(topic) if one["id"] == action])[0]
            return [reply["ok"], sorted(one["state"] for one in reply["alarms"])]

        replies = {command["action"]: ask(command) for command in COMMANDS}
        # A late subscriber gets what is retained, and then the reply to its own command.
        with listen(monitor.broker_port) as (late_client, late):
            late_client.publish("streamer/command", json.dumps({"action": "list"}))
            wait(lambda: late.on("streamer/command/reply"))
        monitor.stop()
    topics = {one.topic: one.qos for one in heard if one.topic != "streamer/command"}
    retained = {one.topic for one in late if one.retained}
    texts = {name: text for name, (_, text) in answers.items()}
    return {
        "topics": {
            topic: {"qos": qos, "retained": topic in retained} for topic, qos in topics.items()
        },
        "payloads": {topic: json_types(heard.on(topic)) for topic in topics},
        "replies": replies,
        "statuses": statuses,
        "answers": {
            name: json_types([json.loads(texts[name])])
            for name in [*ROUTES, "command", "bad input", "wrong token"]
        },
        "columns": {route: texts[route].splitlines()[0].split(",") for route in CSV_ROUTES},
        "metrics": {
            sample.name: [family.type, *sorted(sample.labels)]
            for family in text_string_to_metric_families(texts["/metrics"])
            for sample in family.samples
        },
    }
