import contextlib
import pickle
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.config import FeedConfig, load_config
from streamer.errors import InputError
from streamer.feed.formats import decode
from streamer.feed.subscriber import Feed
from tests.support.feeds import next_arrivals, read_until

TEXT = {"format": "text"}
GNU_RADIO = {"format": "raw", "sample_type": "float32"}
LABVIEW = {**GNU_RADIO, "sample_type": "float64", "byte_order": "big", "length_prefix": "values"}
INT16 = {"format": "raw", "sample_type": "int16"}
AB = {"channels": "A,B"}
T0 = 1766188920.0
READINGS = np.random.default_rng(0).normal(100, 1, 20)

GOLDEN = {
    "one number": (TEXT, [b"100.2\r\n"], [(None, {"signal": [100.2]})]),
    "a row": (TEXT, [b"B\0", b"1.5, -2e-7,,nan;4\0"], [(None, {"B": [1.5, -2e-7, None, None, 4]})]),
    "a column": (TEXT, [b"B", b"1\n2\n"], [(None, {"B": [1, 2]})]),
    "a table": (TEXT | AB, [b"1\t2\n3\t4"], [(None, {"A": [1, 3], "B": [2, 4]})]),
    "topic and columns": (TEXT | AB, [b"mc", b"1,2"], [(None, {"mc/A": [1], "mc/B": [2]})]),
    "a time column": (TEXT | {"channels": "time,A"}, [b"1766188920 7"], [(T0, {"A": [7]})]),
    "name time value": (
        TEXT,
        [b"ignored", b"A 1766188920.0 100.2\nB 1766188920.5 inf\nC 3"],
        [(T0, {"A": [100.2]}), (T0 + 0.5, {"B": [None]}), (None, {"C": [3]})],
    ),
    "GNU Radio": (
        GNU_RADIO,
        [b"B", bytes.fromhex("0000c03f 000020c1")],
        [(None, {"B": [1.5, -10]})],
    ),
    "LabVIEW 1D": (
        LABVIEW,
        [bytes.fromhex("00000002 3ff8000000000000 c024000000000000")],
        [(None, {"signal": [1.5, -10]})],
    ),
    "LabVIEW 2D": (
        LABVIEW | AB | {"sample_type": "int16", "length_prefix": "shape"},
        [bytes.fromhex("00000002 00000003 0001 0002 0003 0004 0005 ffff")],
        [(None, {"A": [1, 2, 3], "B": [4, 5, -1]})],
    ),
    "interleaved": (
        INT16 | AB | {"length_prefix": "bytes"},
        [bytes.fromhex("08000000 0100 0200 0300 feff")],
        [(None, {"A": [1, 3], "B": [2, -2]})],
    ),
}


def plain(blocks):
    def listed(values):
        return [None if np.isnan(value) else value for value in values]

    return [(b.time_s, {name: listed(v) for name, v in b.samples.items()}) for b in blocks]


@pytest.mark.parametrize("name", GOLDEN)
def test_a_golden_message_is_read_from_a_socket(daq, name):
    keys, frames, expected = GOLDEN[name]
    config = FeedConfig(**keys)
    with contextlib.closing(Feed(daq.address, config)) as feed:
        read_until(feed, daq.has_new_subscriber)
        daq.send_frames(*frames)
        (arrival,) = next_arrivals(feed)
    assert plain(decode(arrival.payload, arrival.topic, config)) == expected


FLATTENED = struct.pack(">i20d", 20, *READINGS)
REFUSED = [
    ({}, b"A 1766188920.0 100.2", "--format text"),
    ({}, b"100.2", "--format text"),
    ({}, FLATTENED, "--format raw --sample-type float64 --byte-order big --length-prefix values"),
    ({}, READINGS.astype("<f4").tobytes(), "--sample-type float32 --byte-order little"),
    ({}, pickle.dumps([1.0]), "pickle"),
    (TEXT, b'{"samples": {"A": 1}}', "--format json"),
    (TEXT, FLATTENED, "--format raw"),
    (TEXT, b"100,2", "decimal commas"),
    (TEXT | AB, b"100,2\t99,8", "decimal commas"),
    (TEXT, b"A 100,2", "decimal commas"),
    (TEXT, b"1 2\n3 4", "--channels"),
    (TEXT, b"1766188920.0 100.2", "--channels time,A"),
    (TEXT, b"1 2 volts", "'volts' is not a number"),
    (TEXT, b"A 1766188920000 1", "in seconds"),
    (TEXT | AB, b"1 2 3", "among 2"),
    (GNU_RADIO, b'{"samples": {"A": 1.0}} ', "--format json"),
    (INT16, b"100.25 99.75 101.5", "--format text"),
    (GNU_RADIO, READINGS.astype(">f4").tobytes(), "Try --sample-type float32 --byte-order big"),
    (GNU_RADIO, READINGS.astype("<f8").tobytes(), "Try --sample-type float64 --byte-order little"),
    (GNU_RADIO, struct.pack("<i20f", 20, *READINGS), "Try .* --length-prefix values"),
    (GNU_RADIO, struct.pack("<HBQQf", 0x5FF0, 1, 0, 0, 1.5), "Pass Tags"),
    (LABVIEW | {"length_prefix": "none"}, FLATTENED, "Try .* --length-prefix values"),
    (LABVIEW, FLATTENED[:-8], "says 20, but 19 follow"),
    (LABVIEW | AB | {"length_prefix": "shape"}, struct.pack(">2i2d", 1, 2, 1, 2), "1 by 2"),
]


@pytest.mark.parametrize(("keys", "payload", "advice"), REFUSED, ids=[case[2] for case in REFUSED])
def test_a_message_in_another_form_is_refused_with_advice(keys, payload, advice):
    with pytest.raises(InputError, match=advice):
        decode(payload, b"", FeedConfig(**keys))


def test_a_bad_line_costs_no_other():
    *good, last = decode(b"A 1 2\nB 1 oops\nC 1 3", b"", FeedConfig(**TEXT))
    assert plain(good) == [(1, {"A": [2]}), (1, {"C": [3]})]
    assert "oops" in last.problem


@pytest.mark.parametrize("values", [[0, 0], [1e-12, 2e-12], [1, 9.9e37], [np.nan, 1], [3e9, 1]])
def test_unusual_readings_are_not_taken_for_a_wrong_layout(values):
    sent = np.array(values, "<f4")
    (block,) = decode(sent.tobytes(), b"", FeedConfig(**GNU_RADIO))
    np.testing.assert_array_equal(block.samples["signal"], sent)


@pytest.mark.parametrize(
    ("keys", "fix"),
    [
        ({"format": "raw"}, "needs --sample-type"),
        ({"byte_order": "big"}, "needs --format raw"),
        (GNU_RADIO | {"sample_type": "double"}, "--sample-type: .*float64"),
        (GNU_RADIO | {"channels": "time,A"}, "float64"),
        (TEXT | {"channels": "A,A"}, "--channels: .*different"),
        (AB, "JSON names its own"),
    ],
)
def test_settings_that_do_not_fit_the_format_are_refused(keys, fix):
    with pytest.raises(InputError, match=fix):
        load_config(overrides={"feed": keys})


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.sampled_from([{}, *(keys for keys, _, _ in GOLDEN.values())]),
    st.binary(max_size=40) | st.text("0123456789.,;-e Anif\n", max_size=20).map(str.encode),
    st.just(b"") | st.binary(max_size=3),
)
def test_any_bytes_give_usable_samples_or_a_printable_error(keys, payload, topic):
    try:
        blocks, text = decode(payload, topic, FeedConfig(**keys)), ""
    except InputError as error:
        blocks, text = [], str(error)
    assert text.isprintable()
    for name, values in (item for block in blocks for item in block.samples.items()):
        assert name.isprintable()
        assert values.shape >= (1,)
        assert not np.isinf(values).any()
