"""Where the commands put their results, and what they say of their assumptions."""

import csv
import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from streamer.cli.calibrate import calibrate
from streamer.config import load_config
from streamer.errors import InputError
from streamer.files import parquet_writer
from streamer.files.peak_csv import COLUMNS
from streamer.files.table_writer import write_table
from streamer.files.template import read_template
from tests.support.commands import invoke
from tests.support.recordings import wav_bytes
from tests.support.signals import SHAPE_FLAGS, with_pulses
from tests.support.stores import Station

SIGNAL = with_pulses([500, 1500, 2500], 3000, height=200)
ASSUMED = "10 Hz was assumed"


@pytest.fixture(autouse=True)
def in_own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", SIGNAL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("data")
    with Station(path) as station:
        station.send({"-Z": SIGNAL}, 0, 3000, size=500)
        station.stop()
    return path


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def test_analyze_prints_nothing_but_the_peaks_and_says_what_it_assumed():
    outcome = invoke("analyze", "A.npy", *SHAPE_FLAGS, "-o", "-", "--dead-time", "dead.tsv")
    assert [round(float(row["timestamp"])) for row in rows_of(outcome.stdout)] == [50, 150, 250]
    assert ASSUMED in outcome.stderr
    assert "3 peaks" in outcome.stderr
    assert Path("dead.tsv").read_text().startswith("channel\tstart\tstop\treason\n")
    assert not Path("-").exists()


def test_template_and_validate_print_nothing_but_json_and_say_what_they_assumed():
    template = invoke("template", "A.npy", "-o", "-")
    assert json.loads(template.stdout)["decay_s"] == pytest.approx(3, rel=0.1)
    Path("c.toml").write_text("channels.B.gain = 2")
    flags = ["--energy", 50, "--pulses", 1, "--config", "c.toml", "-o", "-"]
    validate = invoke("validate", "A.npy", *SHAPE_FLAGS, *flags)
    assert json.loads(validate.stdout)["format"] == "streamer-injection"
    assert ASSUMED in template.stderr
    assert ASSUMED in validate.stderr
    assert "[channels.B] matches no channel" in validate.stderr


def test_calibrate_says_what_it_assumed(capsys):
    with pytest.raises(InputError, match="too few peaks"):
        calibrate(file=Path("A.npy"), line=[7.3], rise=1.1, decay=3.0)
    assert ASSUMED in capsys.readouterr().err


@pytest.mark.parametrize(("name", "said"), [("A.npy", ASSUMED), ("A.wav", "run --rate 100 --feed")])
def test_replay_tells_the_rate_before_it_waits(monkeypatch, name, said):
    def interrupt(feed):
        raise KeyboardInterrupt

    monkeypatch.setattr("streamer.feed.replay.Replay.wait_for_subscriber", interrupt)
    Path("A.wav").write_bytes(wav_bytes(SIGNAL))
    assert said in invoke("replay", name, "--bind", "inproc://replay").output


def test_a_channels_own_rate_is_no_assumption_and_other_tables_are_named():
    np.savez("run.npz", A=SIGNAL[:300], B=SIGNAL[:300], cell_1=SIGNAL[:300])
    Path("c.toml").write_text("channels.A.rate = 20\nchannels.B.gain = 2\nchannels.cell1.gain = 2")
    told = invoke("analyze", "run.npz", *SHAPE_FLAGS, "--column", "A", "--config", "c.toml").stderr
    assert ASSUMED not in told
    assert "[channels.cell1] matches no channel" in told
    assert "did you mean 'cell_1'" in told


def test_exported_samples_keep_the_settings_of_a_guarded_name(folder):
    exported = invoke("export", "--data-dir", folder, "--samples", "-o", "-").stdout
    assert exported.startswith("time,'-Z\n")
    assert len(exported.splitlines()) == 1 + len(SIGNAL)
    Path("raw.csv").write_text(exported)
    Path("c.toml").write_text("channels.-Z.gain = 2\nchannels.Y.gain = 3")
    for source in ("raw.csv", folder):
        outcome = invoke("analyze", source, *SHAPE_FLAGS, "--config", "c.toml", "-o", "-")
        energies = [float(row["energy"]) for row in rows_of(outcome.stdout)]
        assert energies == pytest.approx([400] * 3, rel=0.01)
        assert "[channels.Y] matches no channel" in outcome.stderr


def test_parquet_has_typed_columns_and_names_as_they_are(folder):
    invoke("export", "--data-dir", folder, "-o", "peaks.parquet")
    peaks = pq.read_table("peaks.parquet")
    assert peaks.column_names == list(COLUMNS)
    assert peaks["channel"].to_pylist() == ["-Z"] * 3
    assert peaks["energy"].to_pylist() == pytest.approx([200] * 3, rel=0.01)
    invoke("export", "--data-dir", folder, "--until", 1, "-o", "none.parquet")
    assert pq.read_schema("none.parquet") == peaks.schema
    assert (peaks["pileup"].type, peaks["chi2"].type) == ("bool", "double")
    invoke("export", "--data-dir", folder, "--alarms", "-o", "alarms.parquet")
    assert pq.read_schema("alarms.parquet").field("action").type == "string"


def test_parquet_is_written_in_row_groups(monkeypatch):
    monkeypatch.setattr(parquet_writer, "_ROW_GROUP_CELLS", 100)
    rows = [["A"], *([None] for _ in range(300)), [np.nan], [2.5]]
    assert write_table(Path("out.parquet"), iter(rows)) == 302
    file = pq.ParquetFile("out.parquet")
    assert file.num_row_groups == 2
    assert file.read()["A"].to_pylist() == [None] * 301 + [2.5]


@pytest.mark.parametrize(
    "command",
    [
        "analyze A.npy -o peaks.xlsx",
        "analyze A.npy --dead-time dead.csv.gz",
        "analyze A.npy --report run.pdf",
        "export --data-dir . -o peaks.H5",
        "template A.npy -o shape.parquet",
        "validate -o figures.csv",
        "calibrate A.npy --line 1 -o gain.json",
    ],
)
def test_a_suffix_of_another_format_is_refused(command):
    with pytest.raises(InputError, match="cannot be written as"):
        invoke(*command.split())
    assert [path.name for path in Path().iterdir()] == ["A.npy"]


def test_two_tables_cannot_share_standard_output():
    with pytest.raises(InputError, match="the same file"):
        invoke("analyze", "A.npy", "-o", "-", "--dead-time", "-")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_and_a_template_are_read_as_windows_saves_them(encoding):
    Path("c.toml").write_text('[analysis]\nunit = "µV"\n', encoding, newline="\r\n")
    Path("t.json").write_text('{"streamer_template": 2, "rise_s": 1, "decay_s": 3}', encoding)
    assert load_config(Path("c.toml")).analysis.unit == "µV"
    assert read_template(Path("t.json")).decay_s == 3


def test_a_config_in_a_code_page_is_refused_with_the_line():
    Path("c.toml").write_text('[analysis]\nunit = "µV"\n', "cp1252")
    with pytest.raises(InputError, match=r"line 2 .* save it as UTF-8"):
        load_config(Path("c.toml"))
