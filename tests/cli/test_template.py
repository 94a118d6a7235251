"""A template that is learned from one recording, saved, and used on another."""

import csv
from dataclasses import asdict

import numpy as np
import pytest

import streamer
from daq_sim import simulate
from streamer.files.template import read_template
from streamer.offline.scoring import align, score
from tests.support.commands import invoke


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lock-in")
    np.save(folder / "first.npy", simulate("lock-in", hours=1, seed=31).samples["B"])
    invoke("template", folder / "first.npy", "--output", folder / "shape.json")
    return folder


def test_all_that_was_learned_is_saved(folder):
    learned = streamer.analyze(np.load(folder / "first.npy")).status.shape
    assert learned.lead_steps > 0
    assert np.isfinite(learned.scatter.height)
    np.testing.assert_equal(asdict(read_template(folder / "shape.json")), asdict(learned))


# The saved scatter names a height, which is far off once the amplifier's gain has changed.
@pytest.mark.parametrize("gain", [1e-3, -1e3])
@pytest.mark.parametrize(("method", "efficiency"), [("matched", 0.88), ("wavelet", 0.8)])
def test_it_fits_another_recording(folder, tmp_path, method, efficiency, gain):
    recording = simulate("lock-in", hours=1, seed=32)
    np.save(second := tmp_path / "second.npy", gain * recording.samples["B"])
    flags = "--template", folder / "shape.json", "--method", method
    outcome = invoke("analyze", second, *flags, "--output", tmp_path / "peaks.csv")
    assert "warning" not in outcome.output.lower()
    rows = list(csv.DictReader((tmp_path / "peaks.csv").read_text().splitlines()))
    found = [[float(row[name]) for row in rows] for name in ("timestamp", "energy")]
    truth = recording.truth["B"]
    muons = truth.kind == "muon"
    alignment = align(*found, truth.onset_s[muons], truth.energy_kev[muons])
    result = score(*alignment.undo(*found), truth.onset_s, truth.energy_kev)
    assert result.efficiency > efficiency
    assert result.contamination < 0.05


@pytest.mark.parametrize("shape", ["rise = 0.1\ndecay = 9", "template = 'again.json'"])
def test_a_shape_in_the_config_file_is_learned_anew(folder, tmp_path, shape):
    (tmp_path / "lab.toml").write_text(f"[channels.first]\n{shape}\n")
    flags = "--config", tmp_path / "lab.toml", "--output", tmp_path / "again.json"
    invoke("template", folder / "first.npy", *flags)
    assert (tmp_path / "again.json").read_text() == (folder / "shape.json").read_text()
