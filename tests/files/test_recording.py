import numpy as np
import pytest

from streamer.errors import InputError
from streamer.files.recording import open_recording
from tests.support.signals import save_csv

NOISE = np.random.default_rng(0).normal(size=40_000)


def whole(recording):
    pieces = list(recording.pieces())
    return {
        name: np.concatenate([piece.samples[name] for piece in pieces])
        for name in recording.channels
    }


def from_text(tmp_path, text, **options):
    path = tmp_path / "run.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return open_recording(path, **options)


def timed(tmp_path, time_s, **options):
    path = save_csv(tmp_path / "run.csv", time_s=time_s, A=NOISE[: len(time_s)])
    return open_recording(path, **options)


def test_a_long_file_comes_in_pieces_with_a_channel_per_column(tmp_path):
    path = save_csv(tmp_path / "run.csv", time_s=np.arange(40_000) / 25 + 7, A=NOISE, B=-NOISE)
    recording = open_recording(path)
    pieces = list(recording.pieces())
    assert (recording.channels, recording.rate_hz) == (["A", "B"], 25.0)
    assert len(pieces) > 1
    assert all(piece.time_s == pytest.approx(7 + piece.index / 25) for piece in pieces)
    assert pieces[0].progress < pieces[-1].progress == 1
    np.testing.assert_array_equal(whole(recording)["B"], -NOISE)
    assert open_recording(path, ["B"]).channels == ["B"]


@pytest.mark.parametrize(
    "text",
    [
        "time,A\n0,1.5\n0.1,\n0.2,3\n",
        '\ufeff"time","A"\r\n0,1.5\r\n0.1,NaN\r\n0.2,3',
        "# cell 1\nTime (ms);A\n\n0;1.5\n100;null\n;\n200;3\n",
        "t\tA\tremark\n0\t1.5\tok\n0.1\t\tlost\n0.2\t3\tok\n",
        "time   A\n 0   1.5\n 0.1 nan\n 0.2 3\n",
        "A,time,\n1.5,0,\n,0.1,\n3,0.2,\n",
        "time,A\n0,1.5\n0.1,\n0.2,3\n0.",
    ],
)
def test_common_spellings_give_the_same_samples(tmp_path, text):
    recording = from_text(tmp_path, text)
    assert (recording.channels, recording.rate_hz) == (["A"], 10)
    np.testing.assert_array_equal(whole(recording)["A"], [1.5, np.nan, 3])


def test_a_bare_column_is_named_after_the_file_and_has_no_rate(tmp_path):
    recording = from_text(tmp_path, "1\n2\n4\n")
    assert recording.rate_hz is None
    assert whole(recording)["run"].tolist() == [1, 2, 4]


@pytest.mark.parametrize(("step", "rate_hz"), [(0.5, 2), (1, None)])
def test_an_unnamed_first_column_that_rises_steadily_is_no_signal(tmp_path, step, rate_hz):
    recording = from_text(tmp_path, "".join(f"{row * step},{NOISE[row]}\n" for row in range(50)))
    assert (recording.channels, recording.rate_hz) == (["run"], rate_hz)
    assert "column '0' was taken for" in recording.notes[0]


def test_a_temperature_is_not_taken_for_time(tmp_path):
    path = save_csv(tmp_path / "run.csv", T=NOISE[:50], A=NOISE[:50])
    assert open_recording(path).channels == ["T", "A"]


@pytest.mark.parametrize("rate_hz", [1, 3, 10, 12.5, 97.65625])
def test_the_rate_is_found_through_rounded_unix_times(tmp_path, rate_hz):
    recording = timed(tmp_path, np.round(1.7e9 + np.arange(5000) / rate_hz, 3))
    assert recording.rate_hz == pytest.approx(rate_hz, rel=5e-5)
    assert len(list(recording.pieces())) == 1


def test_jitter_makes_no_gap(tmp_path):
    jitter_s = np.random.default_rng(1).uniform(-0.03, 0.03, 5000)
    recording = timed(tmp_path, np.arange(5000) / 10 + jitter_s)
    assert (recording.rate_hz, len(list(recording.pieces()))) == (10, 1)


def test_a_gap_in_time_advances_the_index_but_not_the_row(tmp_path):
    recording = timed(tmp_path, np.r_[0:100, 101:200, 500:600] / 10)
    places = [(piece.row, piece.index) for piece in recording.pieces()]
    assert places == [(0, 0), (100, 101), (199, 500)]


def test_a_row_written_twice_is_read_once(tmp_path):
    recording = from_text(tmp_path, "t,A\n0,5\n1,6\n2,7\n2,7\n3,8\n4,9\n5,3\n")
    assert whole(recording)["A"].tolist() == [5, 6, 7, 8, 9, 3]
    assert [(piece.row, piece.index) for piece in recording.pieces()] == [(0, 0), (4, 3)]


def test_irregular_stamps_that_do_not_wander_are_refused_unless_a_rate_is_given(tmp_path):
    time_s = np.arange(500) / 10 + np.random.default_rng(2).uniform(0, 0.14, 500)
    with pytest.raises(InputError, match=r"irregular.*--rate"):
        timed(tmp_path, time_s)
    assert len(whole(timed(tmp_path, time_s, rate_hz=10))["A"]) == 500


def test_a_given_rate_wins_and_the_conflict_is_told(tmp_path):
    recording = timed(tmp_path, np.arange(100) / 10, rate_hz=20)
    assert recording.rate_hz == 20
    assert "says 10 Hz" in recording.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no data"),
        ("time,A\n", "no samples"),
        ("time\n0\n1\n", "no column of samples"),
        ("a,b\nx,y\n", "no column holds numbers"),
        ("t,A,t,B\n0,1,5,2\n", "two columns are named 't', and their times differ"),
        ("A\n1\n2\noops\n3\n", "line 4: 'oops'"),
        ("A\n1\n#DIV/0!\n3\n", "line 3: '#DIV/0!'"),
        ("time,A\nnoon,1\nlater,2\n", "time column 'time' holds no number"),
        ("t,A\n0,1\n1,2,5\n", "line 3: it has 3 fields"),
        ("t,A\n0,1\n,2\n2,3\n", "row 1, counted from 0, has no time"),
        ('A\n1\n"2\n3\n', "line 3: .* is not a number"),
        (bytes(range(256)), "neither text nor"),
        pytest.param("1" * 2**21, "line 1 is over", id="endless line"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"run\.csv: .*{cause}"):
        whole(from_text(tmp_path, text))


def test_an_unknown_column_is_refused_with_the_choices(tmp_path):
    with pytest.raises(InputError, match="no channel 'C'; --column takes 'A', 'B'"):
        from_text(tmp_path, "A,B\n1,2\n", columns=["C"])


@pytest.mark.parametrize(
    ("array", "channels"),
    [
        (NOISE, ["run"]),
        (NOISE[:, None], ["run"]),
        (np.stack([-NOISE, NOISE]), ["0", "1"]),
        (np.stack([-NOISE, NOISE], axis=1).astype(">f8"), ["0", "1"]),
        (np.rec.fromarrays([np.arange(40_000) / 10, NOISE], names="time,A"), ["A"]),
    ],
)
def test_npy_arrays_are_read_in_any_layout(tmp_path, array, channels):
    np.save(tmp_path / "run.npy", array)
    samples = whole(open_recording(tmp_path / "run.npy"))
    assert list(samples) == channels
    np.testing.assert_array_equal(samples[channels[-1]], NOISE)


@pytest.mark.parametrize(
    "array", [np.array([{}, 1]), np.ones(3, complex), np.ones((2, 2, 2)), np.ones(0), np.array(1.0)]
)
def test_npy_files_without_samples_are_refused(tmp_path, array):
    np.save(tmp_path / "run.npy", array)
    with pytest.raises(InputError, match=r"run\.npy"):
        open_recording(tmp_path / "run.npy")
