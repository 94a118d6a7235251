"""The commands that read a recording take a wire's channel as they take any other."""

import json

import numpy as np
import pytest

from tests.support.commands import invoke
from tests.support.live import pulses


@pytest.fixture
def flags(tmp_path):
    width_hz = 20 + pulses(2400, range(40, 2400, 60)) / 100
    np.savez(tmp_path / "run.npz", X=8 / width_hz, Y=0 * width_hz)
    (tmp_path / "wire.toml").write_text(
        '[wires.B]\nx = "X"\ny = "Y"\ndrive = 1.0\nfrequency = 512.0\n'
        "resonance_hz = 512.0\nwidth_hz = 21.0\namplitude = [8.0, 0.0]\n"
    )
    return tmp_path / "run.npz", "--config", tmp_path / "wire.toml", "--rate", 10


def test_template(flags):
    saved = json.loads(invoke("template", *flags, "-o", "-").stdout)
    assert saved["rise_s"] + saved["decay_s"] == pytest.approx(4.1, rel=0.1)


def test_calibrate(flags):
    printed = invoke("calibrate", *flags, "--line", 764, "--no-source-rate").stdout
    assert float(printed.split("gain = ")[1].split()[0]) == pytest.approx(764 / 0.5, rel=0.03)


def test_validate(flags):
    printed = invoke("validate", *flags, "--energy", 0.2, "--pulses", 10, "-o", "-").stdout
    (result,) = json.loads(printed)["results"]
    assert result["channel"] == "B"
    assert result["points"][0]["efficiency"]["value"] > 0.9  # Some fall on a recorded pulse.
