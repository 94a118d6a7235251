import gzip
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nptdms import ChannelObject, TdmsWriter

from streamer.errors import InputError
from streamer.files.recording import open_recording, source

SIGNAL = np.random.default_rng(0).normal(1000, 30, 600).round(4)
TIME_S = np.arange(600) / 10
START = datetime(2026, 3, 4, 23, 59, 30, tzinfo=UTC)


def rows(pattern, time_s=TIME_S, start=START):
    lines = []
    for i, (t, v) in enumerate(zip(time_s, SIGNAL, strict=False)):
        d = (start.astimezone(UTC) + timedelta(seconds=t)).astimezone(start.tzinfo)
        lines.append(pattern.format(i=i, t=t, ms=round(t * 1000), v=v, d=d, u=d.timestamp()))
    return "\n".join(lines) + "\n"


def commas(text):
    return text.replace(".", ",")


CLEAN = "time,A\n" + rows("{t},{v:.4f}")


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "A.dat"
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        recording = open_recording(path, *arguments, **options)
        return recording, list(recording.pieces())

    return read


def assert_clean(recording, pieces, rate_hz=10, count=600):
    assert (recording.channels, recording.rate_hz) == (["A"], rate_hz)
    assert all(piece.index == piece.row for piece in pieces)
    samples = np.concatenate([piece.samples["A"] for piece in pieces])
    np.testing.assert_array_equal(samples, SIGNAL[:count])


FORMS = {
    "decimal commas": commas("time;A\n" + rows("{t};{v}")),
    "quoted decimal commas": commas("time,A\n" + rows('"{t}","{v}"')),
    "thousands": "time\tA\n" + rows("{t}\t{v:,.4f}"),
    "declared separator": "sep=;\ntime;A\n" + rows("{t};{v}"),
    "spaces": "Time (ms)   A\n" + rows("  {ms:8} {v:12}"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Température 1 K\n" + CLEAN).encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "titles": "Run 5,\nRate,10\n\n" + CLEAN + "\nMean,1000.2\nend of run\n",
    "units below": "time,A\nms,mV\n" + rows("{ms},{v}"),
    "units above": "[ms],[mV]\ntime,A\n" + rows("{ms},{v}"),
    "savetxt": "# made on Monday\n# time A\n" + rows("{t:e} {v}"),
    "savetxt with commas": "# time,A\n" + rows("{t:e},{v}"),
    "header again": CLEAN.replace("\n30.0,", "\ntime,A\n# resumed\n30.0,"),
    "no header": rows("{t},{v}"),
    "no header, time last": rows("{v},{t}"),
    "index first": ",time,A\n" + rows("{i},{t},{v}"),
    "status": "A,status,time\n" + rows("{v},in range,{t}"),
    "unix ms": "timestamp,A\n" + rows("1772668{ms:06},{v}"),
    "iso": "when,A\n" + rows("{d:%Y-%m-%dT%H:%M:%S.%f%z},{v}"),
    "date and time": "Date;Time;A\n" + rows("{d:%d.%m.%Y;%H:%M:%S.%f};{v}"),
    "date in spaces": "time A\n" + rows("{d:%Y-%m-%d %H:%M:%S.%f} {v}"),
    "midnight": "time,A\n" + rows("{d:%H:%M:%S.%f},{v}"),
    "twelve hours": "time,A\n" + rows("{d:%d-%b-%Y %I:%M:%S.%f %p},{v}"),
    "whole seconds": "time,A\n" + rows("{d:%Y-%m-%d %H:%M:%S},{v}"),
    "two clocks": "time,A,elapsed\n" + rows("{d:%H:%M:%S},{v},{t}"),
    "cut in a number": CLEAN + "60.0,10",
    "cut in a row": CLEAN + "60",
    "zeros after a power cut": CLEAN + "\0" * 500,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    assert_clean(*read(FORMS[form]))


@pytest.mark.parametrize("header", ["", "A\n"])
def test_a_lone_column_with_decimal_commas_is_one_channel(read, header):
    assert_clean(*read(header + commas(rows("{v:.4f}"))), rate_hz=None)


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        ("time,A\n" + rows("{ms},{v}"), "--time-unit", {"time_unit": "ms"}),
        (
            "time,A\n" + rows("{d:%d/%m/%Y %H:%M:%S.%f},{v}"),
            "--date-order",
            {"date_order": "dmy"},
        ),
        ("5,7\n" + CLEAN, "--header-line", {"header_line": 2}),
    ],
    ids=["unit", "date", "header"],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, flag, options):
    with pytest.raises(InputError, match=flag):
        read(text)
    assert_clean(*read(text, **options))


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("2,5\n2,75\n3,1\n", {"decimal": "comma"}, [2.5]),
        ("2,5\n2,75\n3,1\n", {"delimiter": "comma"}, [2, 5]),
        ("A;B\n1.002;1\n998;2\n", {"decimal": "comma"}, [1002, 1]),
    ],
)
def test_an_ambiguous_mark_is_not_guessed(read, text, options, first):
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    _, (piece,) = read(text, **options)
    assert [samples[0] for samples in piece.samples.values()] == first


@pytest.mark.parametrize("day", [(3, 29), (10, 25)])
def test_summer_time_needs_the_zone_and_then_makes_no_gap(read, day):
    start = datetime(2026, *day, 0, 59, 30, tzinfo=UTC)
    local = start.astimezone(ZoneInfo("Europe/Paris"))
    text = "time,A\n" + rows("{d:%Y-%m-%d %H:%M:%S.%f},{v}", start=local)
    with pytest.raises(InputError, match="--time-zone"):
        read(text)
    recording, pieces = read(text, time_zone="Europe/Paris")
    assert_clean(recording, pieces)
    assert [piece.time_s for piece in pieces] == [start.timestamp()]


@pytest.mark.parametrize("rate_hz", [7, 8, 9, 12, 25, 100])
def test_rounded_times_give_the_rate_and_no_gaps(read, rate_hz):
    assert_clean(*read("time,A\n" + rows("{t:.1f},{v}", np.arange(600) / rate_hz)), rate_hz)


def test_channels_named_like_units_stay_channels(read):
    assert read("D,H,A\n" + rows("{v},{v},{v}"))[0].channels == ["D", "H", "A"]


def test_a_spoilt_first_row_is_told_and_is_no_header(read):
    recording, _ = read("#DIV/0!,2.5\n" + rows("{t},{v}"))
    assert recording.channels == ["A"]
    assert "line 1 does not fit" in recording.notes[0]


def test_cells_that_are_padded_on_the_right_are_read(read):
    values = [float(f"{number % 7 + 1}.{number % 2 * 125}") for number in range(600)]
    cells = (f"{value:.3f}".removesuffix(".000") for value in values)
    _, pieces = read("A;B\n" + "".join(f"{cell:12};{cell:12}\n" for cell in cells))
    assert pieces[0].samples["A"].tolist() == values


def test_a_lone_column_with_spaces_between_thousands_is_one_channel(read):
    assert_clean(*read("A\n" + rows("{v:,.4f}").replace(",", " ")), rate_hz=None)


def test_a_late_stamp_is_no_gap(read):
    time_s = TIME_S.copy()
    time_s[100:103] = [10.25, 10.26, 10.27]
    assert_clean(*read("time,A\n" + rows("{t},{v}", time_s)))


def test_a_skip_in_a_row_number_is_a_gap(read):
    _, pieces = read("n,A\n" + rows("{t:.0f},{v}", np.r_[0.0:100, 150:300]))
    assert [(piece.row, piece.index) for piece in pieces] == [(0, 0), (100, 150)]


LINES = CLEAN.splitlines(keepends=True)
FAULTS = {
    "runs backwards": LINES[0] + "".join(LINES[:0:-1]),
    "out of order": "".join([*LINES[:50], LINES[55], *LINES[50:55], *LINES[56:]]),
    "come again": "".join(LINES[:300] + LINES[200:]),
    "no longer advances": "t,A\n" + rows("{t},{v}", np.r_[0:400, 400:560:0.8] / 10),
    "one column per channel": "time,cell,A\n" + rows("{t},x,{v}\n{t},y,{v}"),
    "in bursts": "t,A\n" + rows("{t},{v}", TIME_S // 1 + TIME_S % 1 / 100),
    "one sample per line": ",".join(map(str, SIGNAL)) + "\n",
    "both to part columns": commas(rows("{t},1.5{i:03}")),
    "semicolons": commas(CLEAN),
    "line 301: it has 1 fields": "".join([*LINES[:300], "29.9\n", *LINES[301:]]),
    "damaged": gzip.compress(CLEAN.encode())[:-8] + bytes(8),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_what_cannot_be_trusted_is_refused(read, cause):
    with pytest.raises(InputError, match=cause):
        read(FAULTS[cause])


def test_irregular_times_are_resampled_on_request_and_gaps_kept(read):
    time_s = np.cumsum(np.random.default_rng(1).exponential(0.1, 20_000))
    time_s[9000:] += 50
    text = "time,A\n" + "".join(f"{t},{np.sin(t / 20)}\n" for t in time_s)
    recording, pieces = read(text, resample=True)
    assert recording.rate_hz == 10
    assert sum(map(len, pieces)) == pytest.approx((time_s[-1] - 50) * 10, rel=0.005)
    for piece in pieces:
        grid_s = time_s[0] + (piece.index + np.arange(len(piece))) / 10
        np.testing.assert_allclose(piece.samples["A"], np.sin(grid_s / 20), atol=1e-3)


def test_a_cut_archive_is_read_as_far_as_it_goes(read):
    recording, pieces = read(gzip.compress(CLEAN.encode())[:-500])
    assert_clean(recording, pieces, count=len(pieces[0]))
    assert "cut short" in recording.notes[0]


def test_an_archive_that_grows_without_end_is_refused(read, monkeypatch):
    monkeypatch.setattr(source, "FREE_EXPANSION_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks to over"):
        read(gzip.compress(b"1\n" * 1_000_000))


def lvm(x_columns, segments):
    text = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n"
    text += f"X_Columns\t{x_columns}\n***End_of_Header***\t\n"
    for clock, x0, samples in segments:
        text += f"\t\nChannels\t1\t\nDate\t2026/03/04\t\nTime\t{clock}\t\nX_Dimension\tTime\t\n"
        text += f"X0\t{x0}\t\nDelta_X\t0.100000\t\n***End_of_Header***\t\t\nX_Value\tA\tComment\n"
        for row, value in enumerate(samples):
            text += ("" if x_columns == "No" else f"{x0 + row / 10:f}") + f"\t{value:f}\n"
    return commas(text)


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("x0", [0, 30])
def test_lvm_segments_join_whether_or_not_x_starts_anew(read, x_columns, x0):
    segments = [("10:00:00.1234567891", 0, SIGNAL[:300]), ("10:00:30.1234567", x0, SIGNAL[300:])]
    assert_clean(*read(lvm(x_columns, segments)))


def test_a_pause_between_lvm_segments_is_a_gap(read):
    _, pieces = read(lvm("No", [("10:00:00", 0, SIGNAL[:300]), ("10:01:00", 0, SIGNAL[300:])]))
    assert [piece.index for piece in pieces] == [0, 600]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    "clock",
    [
        {"time_s": TIME_S},
        {"fs": 10},
        {"stamp": np.datetime64("2026-03-04") + np.arange(600) * np.timedelta64(100, "ms")},
    ],
)
def test_npz_arrays_are_columns(read, tmp_path, save, clock):
    with (tmp_path / "A.dat").open("wb") as file:
        save(file, A=SIGNAL, gains=[1, 2, 3], settings=np.array({}), **clock)
    assert_clean(*read(None))


def test_hdf5_takes_the_rate_from_an_attribute(read, tmp_path):
    with h5py.File(tmp_path / "A.dat", "w") as file:
        file.attrs["sample_rate"] = 10
        file.create_dataset("A", data=SIGNAL, compression="gzip")
        file["slow/pressure"] = SIGNAL[:50]
    recording, pieces = read(None)
    assert_clean(recording, pieces)
    assert "slow/pressure" in recording.notes[0]
    assert len(read(None, ["slow/pressure"])[1][0]) == 50


def test_tdms_waveforms_give_rate_and_start(read, tmp_path):
    facts = {"wf_increment": 0.1, "wf_start_time": np.datetime64("2026-03-04T23:59:30", "us")}
    with TdmsWriter(tmp_path / "A.dat") as writer:
        for part in np.split(SIGNAL, 3):
            writer.write_segment([ChannelObject("run", "A", part, facts)])
    recording, pieces = read(None)
    assert_clean(recording, pieces)
    assert pieces[0].time_s == START.timestamp()


@pytest.mark.parametrize(("module", "start"), [("h5py", b"\x89HDF\r\n\x1a\n"), ("nptdms", b"TDSm")])
def test_a_missing_extra_names_the_install_command(read, monkeypatch, module, start):
    with pytest.raises(InputError):
        read(start + bytes(50))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {module}"):
        read(start)


WORDS = ["time", "A", "1", "20", "0.5", "nan", "inf", "12:00:01", "2026-03-04", *'\n\n\n,,; \t"#-']


@settings(
    max_examples=400,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.sampled_from(WORDS), max_size=30))
def test_any_text_is_read_or_refused_but_never_crashes(read, words):
    with suppress(InputError):
        recording, pieces = read("".join(words))
        assert recording.channels
        assert all(list(piece.samples) == recording.channels for piece in pieces)
