import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import daq_sim
from streamer.config import load_config
from streamer.errors import InputError
from streamer.files.template import write_template
from streamer.fit.template.shape import DEFAULT_SHAPE
from tests.support.commands import invoke
from tests.support.recordings import parquet_bytes, workbook_bytes
from tests.support.signals import with_pulses
from tests.support.stores import Station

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
    with pytest.raises(InputError, match="no peaks of channel 'Z'"):
        run("calibrate", "peaks.csv", "--line", 7.3, "--channel=Z")


def printed_gain(*arguments):
    (table,) = tomllib.loads(run("calibrate", *arguments, "--line", 7.3))["channels"].values()
    return table["gain"]


def test_a_config_in_another_unit_is_not_the_one_that_made_the_peaks():
    save_peaks(("A", 73, 40, ""))
    gain = printed_gain("peaks.csv", "-o", "gain.toml")
    assert gain == pytest.approx(0.1, rel=0.01)
    assert printed_gain("peaks.csv", "--config", "gain.toml", "-o", "-") == gain
    assert printed_gain("peaks.csv", "--config", "gain.toml", "--gain", 2) == pytest.approx(
        2 * gain
    )
    Path("peaks.csv").write_text(Path("peaks.csv").read_text().replace("raw", "mV"))
    with pytest.raises(InputError, match="in 'mV' already"):
        printed_gain("peaks.csv", "--config", "gain.toml")


def test_peaks_give_the_same_gain_however_they_were_saved():
    save_peaks(("#1", 73, 40, ""), ("#1", 99, 50, "clipped"))
    text, gain = Path("peaks.csv").read_text(), printed_gain("peaks.csv")
    assert gain == pytest.approx(0.1, rel=0.01)
    header, *rows = (line.split(",") for line in text.splitlines())
    rows = [[name, float(energy), float(error), *rest] for name, energy, error, *rest in rows]
    for content in (
        f"Run 5\n{text.replace(',', ';').replace('.', ',')};7890,1;;;\n".encode("utf-16"),
        text.replace("energy_error", "Energy Error").encode(),
        workbook_bytes(Peaks=[header, *rows]),
        parquet_bytes(**dict(zip(header, zip(*rows, strict=True), strict=True))),
    ):
        Path("resaved").write_bytes(content)
        assert printed_gain("resaved") == gain
    with pytest.raises(InputError, match="holds peaks, not samples"):
        run("analyze", "resaved")


def test_a_data_folder_gives_the_gain_whatever_its_peaks_were_published_with():
    signal = with_pulses(range(200, 9000, 300), 9000, height=73)
    shape = {"rate": 10.0, "rise": 1.1, "decay": 3.0, "polarity": "positive"}
    for start, stop, own in [(0, 4500, {}), (4500, 9000, {"gain": 0.11, "unit": "keV"})]:
        with Station(Path("data"), analysis=shape | own) as station:
            station.send({"A": signal}, start, stop, size=500)
            station.stop()
    text = run("calibrate", "data", "--line", 7.3)
    assert "Also seen" not in text
    assert "(that gain is 0.11)\n" in text
    assert tomllib.loads(text)["channels"]["A"]["gain"] == pytest.approx(0.1, rel=0.005)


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


@pytest.mark.parametrize(
    "command", ["validate B.npy --output b.json", "analyze B.npy --output sweep.csv"]
)
def test_no_output_replaces_a_file_that_the_config_names(command):
    Path("lab.toml").write_text(
        "[channels.B]\ntemplate = 'b.json'\n"
        "[wires.W]\nx = 'X'\ny = 'Y'\ndrive = 1\nfrequency = 512\nsweep = 'sweep.csv'\n"
    )
    np.save("B.npy", np.zeros(100))
    write_template(Path("b.json"), DEFAULT_SHAPE)
    Path("sweep.csv").write_text("frequency,x,y,drive\n")
    with pytest.raises(InputError, match="would overwrite an input"):
        run(*command.split(), "--config", "lab.toml")
