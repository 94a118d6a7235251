"""The two ways to run `streamer`: as a child process, and in this one."""

import sys

from typer.testing import CliRunner

from streamer.cli.main import app

STREAMER = [sys.executable, "-m", "streamer"]


def invoke(*arguments):
    """Run a command in this process, and return its outcome. An `InputError` is raised."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
