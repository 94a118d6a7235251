import gzip
import shutil
import sys
import wave
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import pytest

from streamer.errors import InputError
from streamer.files.recording import open_recording, source
from tests.support.real_data import real_columns, real_data
from tests.support.recordings import (
    matlab_bytes,
    parquet_bytes,
    read_whole,
    sig_bytes,
    wav_bytes,
    workbook_bytes,
)

COUNTS = np.random.default_rng(0).integers(-100, 100, 250)
SIGNAL = (COUNTS / 8).tolist()
START = datetime(2026, 3, 4, 12, tzinfo=UTC)
MOMENTS = [START.replace(tzinfo=None) + timedelta(seconds=at / 100) for at in range(250)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.raw"


@pytest.fixture
def read(path):
    def read(content, *arguments, **options):
        path.write_bytes(content)
        return read_whole(path, *arguments, **options)

    return read


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_sig_gives_volts_on_unix_time(read, pack):
    recording, time_s, samples = read(pack(sig_bytes(COUNTS)))
    assert samples == {"A": list(COUNTS / 2), "B": list(-2 * COUNTS)}
    assert (recording.rate_hz, time_s, recording.notes) == (100, 1699999998.5, [])


def test_sig_tells_of_an_overload_and_of_missing_samples(read):
    cut, overload = read(sig_bytes(COUNTS, points=300, overload=1))[0].notes
    assert "250 of its 300" in cut
    assert "'B' as overloaded" in overload


def test_the_real_sig_file_gives_the_volts_of_its_csv():
    recording, time_s, samples = read_whole(real_data("he3_lock_in.sig"))
    assert (recording.rate_hz, time_s) == pytest.approx((100.001, 1676931645.113), abs=1e-4)
    averaged = np.reshape(samples["A"], (-1, 10)).mean(axis=1)
    np.testing.assert_allclose(averaged, real_columns("he3_with_heater.csv")[1], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "zero"), [("u1", 128), ("i2", 0), ("i4", 0), ("f4", 0), ("f8", 0)]
)
def test_wav_gives_the_stored_values(read, kind, zero):
    recording, _, samples = read(wav_bytes((np.c_[COUNTS, -COUNTS] + zero).astype(kind)))
    assert (recording.rate_hz, samples) == (100, {"0": list(COUNTS), "1": list(-COUNTS)})


def test_a_wav_of_24_bits_that_is_cut_short_is_read_as_far_as_it_goes(read, path):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 3, 8000, 0, "NONE", ""))
        file.writeframes(b"".join(int(one).to_bytes(3, "little", signed=True) for one in COUNTS))
    recording, _, samples = read(path.read_bytes()[:-149])
    assert samples == {"run": list(COUNTS[:200])}
    assert "shorter than its header" in recording.notes[0]


@pytest.mark.parametrize("times", [MOMENTS, list(map(str, MOMENTS))], ids=["typed", "text"])
def test_parquet_has_dates_in_a_zone_and_nulls(read, times):
    content = parquet_bytes(when=times, A=[None, *SIGNAL[1:]], remark=["ok"] * 250)
    recording, time_s, samples = read(content, time_zone="Europe/Paris")
    np.testing.assert_equal(samples, {"A": [np.nan, *SIGNAL[1:]]})
    assert (recording.rate_hz, time_s) == (100, START.timestamp() - 3600)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_arrays_and_structures(read, compressed):
    run = {"fs": 100, "A": COUNTS.astype("i2"), "by": "someone", "parts": [{"a": 1}, {"a": 2}]}
    recording, _, samples = read(matlab_bytes(compressed, run=run, gain=2.0))
    assert (recording.rate_hz, samples) == (100, {"run/A": list(COUNTS)})


def test_a_matlab_matrix_has_a_channel_in_each_column(read):
    samples = read(matlab_bytes(data=np.c_[COUNTS, -COUNTS], z=1j * COUNTS))[2]
    assert samples == {"data/0": list(COUNTS), "data/1": list(-COUNTS)}


def test_a_matlab_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(source, "FREE_EXPANSION_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        read(matlab_bytes(compressed=True, A=np.zeros(100_000)))


@pytest.mark.parametrize(("start", "size"), [(b"MATLAB 7.3 MAT-file", 512), (b"t,A\n0,1\n", 2**18)])
def test_hdf5_behind_a_user_block_and_without_matlabs_text(path, start, size):
    with h5py.File(path, "w", userblock_size=size) as file:
        file["run/A"], file["run/fs"] = [SIGNAL], [[100.0]]
        file["remark"] = file["#refs#/a"] = np.full((300, 1), ord("x"), "u2")
        file["remark"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(start)
    recording, _, samples = read_whole(path)
    assert (recording.rate_hz, samples) == (100, {"run/A": SIGNAL})


def test_hdf5_that_is_being_written_is_read_up_to_its_shortest_column(path, tmp_path):
    # A copy bears the writer's mark, and is not shared with it inside this process.
    with h5py.File(tmp_path / "open.h5", "w", libver="latest") as file:
        file.create_dataset("time", data=np.arange(240) / 100, maxshape=(None,))
        file.create_dataset("A", data=SIGNAL, maxshape=(None,))
        file.flush()
        with pytest.raises(InputError, match="without SWMR"):
            open_recording(shutil.copy(file.filename, tmp_path / "plain.h5"))
        file.swmr_mode = True
        shutil.copy(file.filename, path)
    recording, _, samples = read_whole(path)
    assert (recording.rate_hz, samples) == (100, {"A": SIGNAL[:240]})
    assert "open for writing" in recording.notes[0]
    # As `analyze` does, which opens a file once to plan and once to read.
    assert read_whole(path)[2] == samples


def test_a_workbook_is_read_from_its_sheet_of_numbers_or_the_named_one(read):
    data = [["Run 5"], [], ["time", "A"], *map(list, zip(MOMENTS, SIGNAL, strict=True))]
    data[5][1] = None
    content = workbook_bytes(Notes=[["B"], [998], [1.002]], Data=data)
    recording, time_s, samples = read(content)
    np.testing.assert_equal(samples, {"A": [*SIGNAL[:2], np.nan, *SIGNAL[3:]]})
    assert (recording.rate_hz, time_s) == (100, START.timestamp())
    assert "sheet 'Data' was read" in recording.notes[0]
    assert read(content, sheet="Notes")[2] == {"B": [998, 1.002]}
    with pytest.raises(InputError, match="--sheet takes 'Notes', 'Data'"):
        read(content, sheet="Run")


def test_an_empty_cell_in_a_lone_column_of_a_sheet_keeps_its_place(read):
    samples = read(workbook_bytes(Data=[["A"], [1.5], [None], [2.5]]))[2]
    np.testing.assert_equal(samples, {"A": [1.5, np.nan, 2.5]})


@pytest.mark.parametrize(
    ("module", "content"),
    [("pyarrow", parquet_bytes(A=[1.0])), ("openpyxl", workbook_bytes(Data=[[1]]))],
    ids=["parquet", "xlsx"],
)
def test_a_missing_extra_names_the_install_command(read, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {module}"):
        read(content)
