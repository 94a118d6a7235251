import asyncio
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import get_args

import pytest
import yaml

from streamer.config import Config, load_config
from streamer.config.section import Section
from tests.support.brokers import system_program
from tests.support.live import streamer_program
from tests.support.manual import ROOT
from tests.support.secured import PASSWORDS, make_credentials, secured_mosquitto

DEPLOY = ROOT / "deploy"
EXAMPLE = (DEPLOY / "streamer.toml").read_text()
UNIT = (DEPLOY / "streamer.service").read_text()

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="systemd is for Linux")


def keys_of(section):
    for key, field in section.model_fields.items():
        yield key
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from keys_of(kind)


def keys_in(table):
    for key, value in table.items():
        yield key
        for one in value if isinstance(value, list) else [value]:
            if isinstance(one, dict):
                yield from keys_in(one)


def test_the_example_config_shows_the_defaults():
    but_address = {"feed": {"address"}}
    shown = load_config(DEPLOY / "streamer.toml").model_dump(exclude=but_address)
    assert shown == Config().model_dump(exclude=but_address)


def test_the_example_config_names_every_key_with_a_valid_value(tmp_path):
    text = re.sub(r"^# (?=\w+ = |\[)", "", EXAMPLE, flags=re.MULTILINE)
    assert set(keys_of(Config)) - set(keys_in(tomllib.loads(text))) == set()
    (tmp_path / "all.toml").write_text(text)
    assert load_config(tmp_path / "all.toml", {"feed": {"format": "raw"}}).mqtt.user == "streamer"


@linux_only
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = tmp_path / "streamer.service"
    unit.write_text(
        UNIT.replace("/opt/streamer/bin/streamer", sys.executable).replace("#Load", "Load")
    )
    command = [system_program("systemd-analyze"), "verify", unit]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "streamer.service" not in result.stdout + result.stderr


@linux_only
async def test_the_units_command_logs_in_feeds_the_watchdog_and_stops(daq, tmp_path, monkeypatch):
    line = re.search(r"^ExecStart=\S+ (.*)", UNIT, re.MULTILINE)[1]
    arguments = [re.sub("^/(etc|var/lib)/streamer", str(tmp_path), x) for x in shlex.split(line)]
    (tmp_path / "broker").mkdir()
    with (
        tempfile.TemporaryDirectory() as short,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        systemd.bind(f"{short}/notify")
        systemd.setblocking(False)
        monkeypatch.setenv("WATCHDOG_USEC", "2000000")
        monkeypatch.setenv("STREAMER_MQTT_PASSWORD", PASSWORDS["streamer"])
        async with secured_mosquitto(make_credentials(tmp_path / "broker")) as (_, broker):
            # Only now, since Mosquitto would report to it too.
            monkeypatch.setenv("NOTIFY_SOCKET", f"{short}/notify")
            login = f'[mqtt]\nuser = "streamer"\nca_file = "{tmp_path}/broker/ca.crt"\n'
            (tmp_path / "streamer.toml").write_text(EXAMPLE.replace("[mqtt]\n", login))
            flags = ["--feed", daq.address, "--mqtt", broker]
            async with streamer_program(*arguments, *flags) as monitor:
                await monitor.says(f"Publishing to {broker}")
                for expected in (b"READY=1", b"WATCHDOG=1"):
                    assert await asyncio.get_running_loop().sock_recv(systemd, 100) == expected
                monitor.process.send_signal(signal.SIGTERM)
                assert await monitor.exit_status() == 0
    assert "hush" not in monitor.output


def test_the_container_files_name_what_exists():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    mounts = [each.split(":")[0] for it in compose["services"].values() for each in it["volumes"]]
    for source in mounts:
        made_by_user = source.startswith("./secrets/")
        assert source in compose["volumes"] or made_by_user or (DEPLOY / source).is_file()
    mqtt = load_config(DEPLOY / "compose.toml").mqtt
    assert mqtt.password_file in [Path("/run/secrets", name) for name in compose["secrets"]]

    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    copies = re.findall(r"^COPY (?!--)(.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    assert copies
    for source in " ".join(copies).split():
        assert (ROOT / source).exists()
        assert f"!{source}" in allowed
