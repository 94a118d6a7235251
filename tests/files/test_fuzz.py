"""Valid messages and files, damaged at random, give samples or an `InputError` and nothing else."""

import bz2
import contextlib
import gzip
import lzma
import os
from typing import get_args

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nptdms import ChannelObject, TdmsWriter

from streamer.config import ByteOrder, FeedConfig, LengthPrefix, SampleType
from streamer.errors import InputError
from streamer.feed.formats import decode
from streamer.feed.formats.block import MAX_TIME_S, name_problem
from streamer.files.recording import open_recording
from tests.support.recordings import (
    matlab_bytes,
    parquet_bytes,
    sig_bytes,
    wav_bytes,
    workbook_bytes,
    written,
)

EXAMPLES = int(os.environ.get("STREAMER_FUZZ_EXAMPLES", "60"))
VALUES = np.random.default_rng(0).normal(100, 1, 24)
TOKENS = [b"", b"nan", b"1e999", b"-1e308", b"9" * 30, b"null", b"\xff" * 8, bytes(8), b"\\ud800"]
SPLICES = st.sampled_from(TOKENS + [bytes([c]) for c in b'[]{}",;:.-\n\t ']) | st.binary(max_size=4)


@st.composite
def damaged(draw, original):
    content = bytearray(original)
    for _ in range(draw(st.integers(0, 4))):
        at, splice = draw(st.integers(0, len(content))), draw(SPLICES)
        content[at : at + draw(st.sampled_from([0, 1, len(splice), len(content)]))] = splice
    return bytes(content)


RAW = st.builds(
    FeedConfig,
    format=st.just("raw"),
    sample_type=st.sampled_from(get_args(SampleType)),
    byte_order=st.sampled_from(get_args(ByteOrder)),
    length_prefix=st.sampled_from(get_args(LengthPrefix)),
    channels=st.sampled_from([(), ("A", "B")]),
)
MESSAGES = {
    "json": (b'{"index": 12, "time": 1.7e9, "samples": {"A": [1.5, null], "B": 2}}', {}),
    "named": (b"A 1766188920.0 100.2\nB 99.5\n", {"format": "text"}),
    "numbers": (b"100.2 99.8 101.0", {"format": "text"}),
    "columns": (b"1.7e9 1.5\n1.8e9 2.5", {"format": "text", "channels": "time,A"}),
    "timed": (VALUES.tobytes(), {"format": "raw", "sample_type": "float64", "channels": "time,A"}),
    "raw": (VALUES.tobytes(), None),
    "prefixed": (np.array([24], ">u4").tobytes() + VALUES.astype(">f8").tobytes(), None),
    "shaped": (np.array([2, 12], "<u4").tobytes() + VALUES.astype("<f4").tobytes(), None),
}


@pytest.mark.parametrize("kind", MESSAGES)
@settings(max_examples=EXAMPLES, deadline=None, derandomize=True)
@given(st.data())
def test_a_damaged_message_is_decoded_or_refused(kind, data):
    original, keys = MESSAGES[kind]
    config = data.draw(RAW) if keys is None else FeedConfig(**keys)
    payload = data.draw(damaged(original) | st.binary(max_size=64))
    with contextlib.suppress(InputError):
        for block in decode(payload, data.draw(st.just(b"") | st.binary(max_size=4)), config):
            assert block.time_s is None or abs(block.time_s) < MAX_TIME_S
            for name, values in block.samples.items():
                assert name_problem(name) is None
                assert (values.ndim, values.dtype) == (1, np.float64)
                assert len(values) and not np.isinf(values).any()


def write_hdf5(buffer):
    with h5py.File(buffer, "w") as file:
        file["A"] = VALUES


def write_tdms(buffer):
    with TdmsWriter(buffer) as writer:
        writer.write_segment([ChannelObject("cells", "A", VALUES, {"wf_increment": 0.1})])


def rows(template):
    return "".join(template.format(n=n, t=n / 10, v=v) for n, v in enumerate(VALUES))


CSV = ("time,A\n" + rows("{t},{v:.2f}\n")).encode()
LVM_HEAD = (
    "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n\nChannels\t1\nDelta_X\t0.1\n"
)
FILES = {
    "csv": CSV,
    "dates": ("date;A\n" + rows("2026-03-04T12:00:{n:02}Z;{v:.2f}\n")).encode(),
    "utf16": CSV.decode().encode("utf-16"),
    "lvm": (LVM_HEAD + "***End_of_Header***\nX_Value\tA\n" + rows("{t}\t{v:.2f}\n")).encode(),
    "gzip": gzip.compress(CSV, mtime=0),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "npy": written(lambda buffer: np.save(buffer, VALUES)),
    "npz": written(lambda buffer: np.savez_compressed(buffer, A=VALUES, time=np.arange(24.0))),
    "hdf5": written(write_hdf5),
    "tdms": written(write_tdms),
    "scope": ("X,A,Start,Increment,\nSequence,Volt,-1,0.1,\n" + rows("{n},{v:.2f},\n")).encode(),
    "side": ("Sample Interval,0.1,s,-0.1,99\n" + rows(",,,{t},{v:.2f}\n")).encode(),
    "sig": sig_bytes(VALUES),
    "wav": wav_bytes(VALUES.astype("i2")),
    "matlab": matlab_bytes(run={"A": VALUES, "fs": 10, "by": "me"}),
    "parquet": parquet_bytes(time=np.arange(24.0), A=VALUES),
    "xlsx": workbook_bytes(Data=[[value] for value in VALUES]),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "recording"


@pytest.mark.parametrize("kind", FILES)
@settings(max_examples=EXAMPLES, deadline=None, derandomize=True)
@given(st.data())
def test_a_damaged_file_is_read_or_refused(path, kind, data):
    content = data.draw(damaged(FILES[kind]))
    path.write_bytes(content)
    try:
        recording = open_recording(path)
        pieces = list(recording.pieces())
    except InputError:
        assert content != FILES[kind]
        return
    assert recording.rate_hz is None or 0 < recording.rate_hz < np.inf
    for piece in pieces:
        assert list(piece.samples) == recording.channels
        assert all(values.shape == (len(piece),) for values in piece.samples.values())
