import json
from pathlib import Path

import numpy as np
import pytest

import daq_sim
from streamer.config import load_config
from streamer.errors import InputError
from tests.support.commands import invoke

COUNTS_PER_KEV = 40.0


def run(*arguments):
    outcome = invoke(*arguments)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


@pytest.fixture(autouse=True)
def in_own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def save_cell(hours):
    np.save("B.npy", COUNTS_PER_KEV * daq_sim.simulate("cell-b", hours=hours, seed=3).samples["B"])


def save_peaks(*groups, tail=""):
    rows = ["channel,energy,energy_error,unit,flags"]
    for channel, centre, count, flags in groups:
        energies = np.random.default_rng(count).normal(centre, 1, count)
        rows += [f"{channel},{energy},1.0,raw,{flags}" for energy in energies]
    Path("peaks.csv").write_text("\n".join([*rows, tail]))


def gain_of(channel):
    analysis = load_config(Path("gain.toml")).analysis_for(channel)
    assert analysis.unit == "keV"
    return analysis.gain


def test_a_recording_and_its_peaks_give_one_gain_whatever_was_applied():
    save_cell(hours=4)
    lines = ("--line", 7.3, "--line", 5.6)
    text = run("calibrate", "B.npy", *lines, "--gain", 3)
    Path("gain.toml").write_text(text, encoding="utf-8")
    direct = gain_of("B")
    assert direct == pytest.approx(1 / COUNTS_PER_KEV, rel=0.01)
    assert text.count("Hz, for") == 2

    run("analyze", "B.npy", "--gain", 0.5, "--unit", "mV", "--output", "peaks.csv")
    with pytest.raises(InputError, match=r"in 'mV' already.*--gain"):
        run("calibrate", "peaks.csv", *lines)
    run("calibrate", "peaks.csv", *lines, "--gain", 0.5, "--output", "gain.toml")
    assert gain_of("B") == pytest.approx(direct, rel=1e-3)


def test_flagged_peaks_a_poor_channel_and_a_half_written_row_spoil_nothing():
    save_peaks(("A", 9, 3, ""), ("'-B", 73, 200, ""), ("'-B", 99, 900, "clipped"), tail="A,1")
    with pytest.raises(InputError, match="channel 'A': too few peaks"):
        run("calibrate", "peaks.csv", "--line", 7.3, "--output", "gain.toml")
    assert gain_of("-B") == pytest.approx(0.1, rel=0.005)
    assert "900 flagged" in run("calibrate", "peaks.csv", "--line", 7.3, "--channel=-B")


def test_validate_prints_and_saves_what_became_of_injected_pulses():
    save_cell(hours=1)
    text = run("validate", "B.npy", "--pulses", 10, "--output", "curve.json")
    document = json.loads(Path("curve.json").read_text(), parse_constant=pytest.fail)
    (curve,) = document["results"]
    faint, *_, large = curve["points"]
    assert (document["format"], curve["shape_source"]) == ("streamer-injection", "learned")
    assert faint["efficiency"]["value"] < 0.4 < 0.8 < large["efficiency"]["value"]
    assert large["energy"] == pytest.approx(100 * COUNTS_PER_KEV, rel=0.1)
    assert f"{100 * large['efficiency']['value']:.1f} ±" in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("calibrate peaks.csv --line -1", "above zero"),
        ("calibrate peaks.csv --line 1 --range 5 2", "lowest"),
        ("calibrate peaks.csv --line 1 --channel Z", "no peaks of channel 'Z'"),
        ("calibrate peaks.csv --line 1", "line 32"),
        ("calibrate peaks.csv --line 1 --output peaks.csv", "overwrite"),
        ("calibrate none.csv --line 1", "cannot read"),
        ("validate --energy 3", "needs a recording"),
        ("validate B.npy --hours 3", "simulated data"),
        ("validate B.npy --energy nan", "above zero"),
    ],
)
def test_bad_input_is_refused_with_the_cause(arguments, cause):
    save_peaks(("A", 9, 30, ""), tail="A,many,1,raw,")
    with pytest.raises(InputError, match=cause):
        run(*arguments.split())
