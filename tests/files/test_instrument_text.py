"""Text as oscilloscopes and loggers write it."""

import numpy as np
import pytest

from streamer.errors import InputError
from streamer.files.recording import open_recording
from tests.support.recordings import read_whole

RANDOM = np.random.default_rng(0)
SIGNAL = RANDOM.normal(0, 1, 120).round(3).tolist()
NEGATED = [-value for value in SIGNAL]


def rows(pattern, start=0, stop=120):
    return "".join(
        pattern.format(i=i, n=i + 50, t=i / 100, ms=10 * i, v=SIGNAL[i], w=NEGATED[i]) + "\n"
        for i in range(start, stop)
    )


def beside(*settings, then):
    return "".join(rows(one, at, at + 1) for at, one in enumerate(settings)) + rows(
        then, len(settings)
    )


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_whole(path, *arguments, **options)

    return read


# The text, its channels, and the time of its first row.
FORMS = {
    "increment": ("X,CH1,Start,Increment,\nSequence,Volt,-2,1e-2,\n" + rows("{i},{v},"), "CH1", -2),
    "increment from row 50": (
        "X,CH1,CH2,Start,Increment\nSequence,VOLT,VOLT,-2,1E-2\n" + rows("{n},{v},{w}"),
        "CH1,CH2",
        -1.5,
    ),
    "increment among the names": ("CH1V,t0 =-2s, tInc = 1e-02,\n" + rows("{v},,"), "CH1V", -2),
    "settings beside": (
        beside("Length,120,,{t},{v},", ",,,{t},{v},", "Source,CH1,,{t},{v},", then=",,,{t},{v},"),
        "CH1",
        0,
    ),
    "settings beside each channel": (
        beside(
            '"Length",120,"Points",{t},{v},,"Length",120,"Points",{t},{w}',
            "Source,A,,{t},{v},,Source,B,,{t},{w}",
            then=",,,{t},{v},,,,,{t},{w}",
        ),
        "A,B",
        0,
    ),
    "settings on the right": (
        "t,A,,By,me\n" + beside("{t},{v},,Gain,5", then="{t},{v},,,"),
        "A",
        0,
    ),
    "rate above": ("#Sample rate: 0.1\u00a0kHz\n#Samples: 120\nA\n" + rows("{v}"), "A", None),
    "rate and no names": ("Sample rate,100\n" + rows("{v},{w}"), "0,1", None),
    "interval above": ("Interval (ms),10,10\nA,B\n" + rows("{v},{w}"), "A,B", None),
    "interval gives the unit": ("dt = 0.01 s\ntime,A\n" + rows("{ms},{v}"), "A", 0),
    "times win over a setting": ("Rate,50\ntime,A\n" + rows("{t},{v}"), "A", 0),
    "delimiter at the end": (",A,B\nSecond,Volt,Volt\n" + rows("{t},{v},{w}, "), "A,B", 0),
    "delimiter at the end, quoted": ('"time","A"\n' + rows("{t},{v},"), "A", 0),
    "same names under others": ("Data,A,B\nTime (s),U,U\n" + rows("{t},{v},{w}"), "A,B", 0),
    "same names alone": ("time,U,U\n" + rows("{t},{v},{w}"), "U_1,U_2", 0),
    "time beside each": ("time,A,time,B\n" + rows("{t},{v},{t},{w}"), "A,B", 0),
    "unnamed time beside each": ("x,A,x,B\n" + rows("{t},{v},{t},{w}"), "A,B", 0),
    "zeros before lines": ("t\tA\r\n\0s\t( mV )\r\n\0" + rows("{t}\t{v}"), "A", 0),
    "zeros that pad cells": ("t\0\0\0,A\0\0\0\n" + rows("{t}\0,{v}\0\0"), "A", 0),
    "guarded names": ("time,'-Z,''=Y\n" + rows("{t},{v},{w}"), "-Z,'=Y", 0),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_its_channels_at_100_hz(read, form):
    text, names, start_s = FORMS[form]
    recording, time_s, samples = read(text)
    assert samples == dict(zip(names.split(","), [SIGNAL, NEGATED], strict=False))
    assert (recording.rate_hz, time_s) == (100, start_s)


def test_a_title_over_several_columns_tells_them_apart(read):
    text = ",A,,B,\ntime,X,Y,X,Y\n" + rows("{t},{v},{v},{w},{w}")
    assert read(text)[0].channels == ["A X", "A Y", "B X", "B Y"]


@pytest.mark.parametrize(
    "above", ["Interval: 100", "Rate: 5 K/min", "Rate: 1,000", "Rate: 10 Hz\ndt: 0.5", "fs,10,20"]
)
def test_a_doubtful_setting_gives_no_rate(read, above):
    assert read(f"{above}\nA;B\n" + rows("{v};{w}"))[0].rate_hz is None


@pytest.mark.parametrize(("header", "row", "step"), [("chunk;", "0;", 600), ("", "", 600_000)])
def test_ticks_are_not_taken_for_unix_time(read, header, row, step):
    text = f"{header}timestamp;value\n"
    text += "".join(f"{row}{17 * 10**11 + step * i};{v}\n" for i, v in enumerate(SIGNAL))
    with pytest.raises(InputError, match=r"--time-unit.*--tick-rate"):
        read(text)
    recording, _, samples = read(text, tick_rate=60e6)
    assert (recording.rate_hz, samples) == (60e6 / step, {"value": SIGNAL})


def test_the_rows_around_a_block_of_zeros_are_not_joined(tmp_path):
    path = tmp_path / "run.csv"
    path.write_text("A\n" + rows("{v}", 0, 50) + "12" + "\0" * 4096 + "34.5\n" + rows("{v}", 50))
    recording, _, samples = read_whole(path)
    assert samples == {"A": SIGNAL}
    assert "rows may be lost" in recording.notes[0]


BINARY = {
    "small": RANDOM.normal(0, 30, 3000).astype("<i2"),
    "printable": RANDOM.normal(0x4150, 8, 3000).astype("<i2"),
    "with line ends": RANDOM.normal(0x0A40, 8, 3000).astype("<i2"),
    "bytes": RANDOM.normal(128, 5, 300).astype("u1"),
    "floats": RANDOM.normal(0, 1, 3000).astype("f4"),
    "whole floats": RANDOM.integers(90, 110, 50).astype("f8"),
    "zeros": np.zeros(3000),
}


@pytest.mark.parametrize("kind", BINARY)
def test_binary_data_after_a_header_is_refused_before_anything_is_read(tmp_path, kind):
    path = tmp_path / "run.dat"
    path.write_bytes(b"points 3000\nstep 0.01\ngain 5\nrange 2\n" + BINARY[kind].tobytes())
    with pytest.raises(InputError, match="binary"):
        open_recording(path)


def test_binary_data_after_many_rows_is_no_footer(read):
    with pytest.raises(InputError, match="from line 1201 on it is neither text"):
        read(rows("{v}").encode() * 10 + bytes(range(1, 9)))


def lvm(delta_x):
    header = f"LabVIEW Measurement\t\nX_Columns\tNo\nX0\t0\nDelta_X\t{delta_x}\nX_Value\tA\n"
    return header + rows("\t{v}")


@pytest.mark.parametrize(
    ("delta_x", "rounded"),
    [("0.000977", True), ("0,000020", True), ("0.001000", False), ("0.000125", False)],
)
def test_a_rounded_delta_x_gets_a_note(read, delta_x, rounded):
    assert any("Delta_X is rounded" in note for note in read(lvm(delta_x))[0].notes) == rounded


def test_a_given_rate_replaces_a_rounded_delta_x(read, monkeypatch):
    monkeypatch.setattr("streamer.files.recording.table._BLOCK_ROWS", 100)
    recording, *_ = read(lvm("0.000977"), rate_hz=1024)
    assert [piece.time_s for piece in recording.pieces()] == [0, 100 / 1024]
    assert not recording.notes
