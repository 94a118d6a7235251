"""A program written against the release keeps working. Additions are allowed everywhere."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import daq_sim
import streamer
from tests.release import observe
from tests.release.rig import HERE, ONSETS, RECORDED, read_table, recorded, samples, table
from tests.support.commands import STREAMER, invoke

COMMANDS, PYTHON, LIVE = map(recorded, ["commands", "python", "live"])
PEAK_COLUMNS = PYTHON["fields"]["analysis.peaks"]


def assert_begins_with(now, then, what=""):
    assert list(now)[: len(then)] == list(then), what


def assert_kept(now, then, what=""):
    assert {key: now.get(key) for key in then} == then, what


def assert_types_kept(now, then, what):
    for path, kind in then.items():
        assert path in now, f"{what}: {path} is gone"
        # A whole number is as good as any other in JSON. Without a kind, the release sent null.
        allowed = {"float", "int", "float|int"} if kind == "float" else {kind}
        assert not kind or now[path] in allowed, f"{what}: {path} was {kind}"


@pytest.mark.parametrize("command", COMMANDS)
def test_flags_and_arguments(command):
    now, then = observe.usage(command), COMMANDS[command]
    assert now["flags"].keys() >= then["flags"].keys()
    for flag, choices in then["flags"].items():
        assert not now["flags"][flag] or set(now["flags"][flag]) >= set(choices), flag
    assert set(now["required"]) <= set(then["required"])
    assert len(now["arguments"]) >= len(then["arguments"])
    for new, old in zip(now["arguments"], then["arguments"], strict=False):
        assert new.startswith("[") or not old.startswith("["), f"{old} is now required"
        assert "..." in new or "..." not in old, f"{old} can no longer be repeated"
    assert all(new.startswith("[") for new in now["arguments"][len(then["arguments"]) :])


@pytest.mark.parametrize(
    "command",
    [
        "streamer run --no-such-flag",
        "streamer export -o out.csv --data-dir absent",
        "daq-sim write out.csv --scenario absent",
    ],
)
def test_installed_commands_end_with_2_on_bad_input(command, tmp_path):
    program, *words = command.split()
    script = Path(sys.executable).with_name(program)
    assert subprocess.run([script, *words], cwd=tmp_path).returncode == 2


def test_every_config_key_and_the_columns_of_analyze(tmp_path):
    recording, dead = tmp_path / "run.npz", tmp_path / "dead.csv"
    np.savez(recording, A=samples("A")[:4000], B=samples("B")[:4000])
    flags = ["--config", HERE / "every_key.toml", "--dead-time", dead]
    peaks = table(tmp_path / "peaks.csv", "analyze", recording, *flags)
    assert_begins_with(peaks[0], PEAK_COLUMNS)
    assert_begins_with(read_table(dead)[0], ["channel", "start", "stop", "reason"])
    for name, unit, energy in [("A", "keV", 80), ("B", "eV", 120)]:
        first = next(peak for peak in peaks if peak["channel"] == name)
        assert (first["unit"], float(first["energy"])) == (unit, pytest.approx(energy, rel=0.05))


@pytest.mark.parametrize("variable", ["STREAMER_FEED_SECRET_KEY", "STREAMER_NOTIFY_URLS"])
def test_secrets_come_from_the_environment(variable, tmp_path, monkeypatch):
    # The refusal of a useless value shows that it was read.
    monkeypatch.setenv(variable, "useless")
    flags = ["--feed", f"ipc://{tmp_path}/feed", "--data-dir", tmp_path / "data", "--http", "off"]
    (config := tmp_path / "config.toml").write_text("mqtt.embedded_port = 0")
    ended = subprocess.run(
        [*STREAMER, "run", "--config", config, *flags], capture_output=True, text=True, timeout=120
    )
    assert ended.returncode == 2, ended.stderr


@pytest.mark.parametrize("kind", ["constants", "table"])
def test_a_template_of_format_1_loads(kind, tmp_path):
    path = RECORDED / f"template-{kind}.json"
    np.save(recording := tmp_path / "run.npy", samples("B")[:3000])
    peaks = table(tmp_path / "peaks.csv", "analyze", recording, "--template", path)
    assert [round(float(peak["timestamp"])) for peak in peaks] == ONSETS["B"][:10]
    status, saved = streamer.analyze(samples("B")[:3000], template=path).status, recorded(path.stem)
    assert status.shape_source == "given"
    assert (status.shape.rise_s, status.shape.decay_s) == (saved["rise_s"], saved["decay_s"])
    if kind == "table":
        assert status.shape.table == pytest.approx(saved["values"])
        assert status.shape.table_step_s == saved["step_s"]


def test_python_names():
    for module in (streamer, daq_sim):
        for name in PYTHON["all"][module.__name__]:
            assert name in module.__all__
            assert hasattr(module, name)
    cells = {name: list(one.cells) for name, one in daq_sim.SCENARIOS.items()}
    assert_kept(cells, PYTHON["scenarios"])
    assert streamer.__version__ in invoke("--version").output


@pytest.mark.parametrize("name", PYTHON["parameters"])
def test_python_parameters(name):
    module, attribute = name.split(".")
    now = observe.parameters(getattr(import_module(module), attribute))
    then = PYTHON["parameters"][name]
    in_order = [key for key, (kind, _) in then.items() if kind.startswith("POSITIONAL")]
    assert_begins_with(now, in_order)
    for key, (kind, default) in then.items():
        assert now[key][0] in (kind, "POSITIONAL_OR_KEYWORD"), key
        assert default in ("required", now[key][1]), key
    assert all(now[key][1] != "required" for key in now.keys() - then.keys())


def test_python_results():
    for name, thing in observe.python_objects().items():
        assert_begins_with(observe.field_names(thing), PYTHON["fields"][name], name)
        then = PYTHON["attributes"][name]
        assert {key: observe.python_type(getattr(thing, key)) for key in then} == then, name


def test_analyze_takes_the_settings_as_keywords():
    settings = {"method": "matched", "rate": 10, "rise": 1.1, "decay": 3, "polarity": "positive"}
    settings |= {"gain": 2, "unit": "keV", "threshold": 5, "snr_cut": 5}
    result = streamer.analyze(samples("A")[:4000], channel="A", **settings)
    first = result.peaks[0]
    assert (first.channel, first.unit, round(first.timestamp)) == ("A", "keV", 15)
    assert (first.sample, first.energy) == pytest.approx((150, 80), rel=0.05)
    assert result.live_s + result.dead_s == pytest.approx(400)
    gaps = [(one.start_s, one.stop_s) for one in result.dead_spans if one.reason == "missing"]
    assert gaps == [(300, 303)]
    with pytest.raises(streamer.InputError):
        streamer.analyze(samples("A"), gain=-1)


def test_topics_routes_and_metrics(tmp_path):
    """One test, so that parallel workers do not each start a monitor."""
    now = observe.live(tmp_path / "data")
    for part in ("topics", "replies", "statuses", "metrics"):
        assert_kept(now[part], LIVE[part], part)
    for part in ("payloads", "answers"):
        for name, then in LIVE[part].items():
            assert_types_kept(now[part][name], then, name)
    for route, then in LIVE["columns"].items():
        assert_begins_with(now["columns"][route], then, route)
