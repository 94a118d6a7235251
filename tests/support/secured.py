"""The Mosquitto configs of deploy/, run on loopback with the certificates that the docs make."""

import contextlib
import getpass
import re
import shutil
import subprocess

from streamer.config import BrokerAddress
from tests.support.brokers import free_port, system_program
from tests.support.live import program
from tests.support.manual import ROOT, examples

PASSWORDS = {user: f"hush-{user}-pässword" for user in ("streamer", "operator", "viewer")}


def make_credentials(folder):
    """Certificates, the broker's password file and ACL, and a password file for each user."""
    system_program("openssl")
    commands, _installation = examples("security.md", "sh")
    subprocess.run(["sh", "-ec", commands], cwd=folder, check=True, capture_output=True)
    shutil.copy(ROOT / "deploy/mosquitto/acl", folder)
    (folder / "passwords").touch(0o600)
    for user, password in PASSWORDS.items():
        add_user = [system_program("mosquitto_passwd"), "-b", folder / "passwords"]
        subprocess.run([*add_user, user, password], check=True)
        (folder / user).write_text(password + "\n", "utf-8")
    return folder


@contextlib.asynccontextmanager
async def secured_mosquitto(folder, name="mosquitto.conf", client_certificates=False):
    """Yields the plain and the TLS address. Only paths, ports and interfaces are changed."""
    ports = {"1883": free_port(), "8883": free_port()}
    text = (ROOT / "deploy/mosquitto" / name).read_text()
    text = re.sub(r"listener (\d+) \S+", lambda m: f"listener {ports[m[1]]} 127.0.0.1", text)
    text = re.sub(r" /\S+/", f" {folder}/", text)
    if client_certificates:
        text = text.replace("require_certificate false", "require_certificate true")
    (folder / name).write_text(f"user {getpass.getuser()}\n{text}")
    async with program(system_program("mosquitto"), "-c", folder / name) as broker:
        await broker.says(" running")
        yield (
            BrokerAddress("127.0.0.1", ports["1883"]),
            BrokerAddress("localhost", ports["8883"], tls=True),
        )
