import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.errors import InputError
from streamer.feed.formats import decode_json


def test_the_documented_message_is_read():
    block = decode_json(
        b'{"index": 1200, "time": 1766188920.0, "samples": {"A": [100.2, 99.8], "B": [101, 103.9]}}'
    )
    assert (block.index, block.time_s, block.problem) == (1200, 1766188920.0, None)
    assert {name: list(values) for name, values in block.samples.items()} == {
        "A": [100.2, 99.8],
        "B": [101.0, 103.9],
    }


def test_a_bare_number_is_a_block_of_one_and_unknown_fields_are_ignored():
    block = decode_json(b'{"samples": {"A": 3, "B": []}, "run": "17"}')
    assert (block.index, block.time_s) == (None, None)
    assert list(block.samples) == ["A"]
    assert list(block.samples["A"]) == [3.0]


@pytest.mark.parametrize("value", ["null", "NaN", "Infinity", "-1e999", "9" * 5000], ids=len)
def test_what_is_not_a_finite_number_is_a_missing_sample(value):
    block = decode_json(f'{{"samples": {{"A": [1, {value}], "B": {value}}}}}'.encode())
    np.testing.assert_array_equal(block.samples["A"], [1.0, np.nan])
    np.testing.assert_array_equal(block.samples["B"], [np.nan])


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not JSON"),
        (b"\x80\x04\x95", "not JSON"),
        (b"[" * 100_000, "nested"),
        (b"[1, 2]", "expected an object"),
        (b'{"samples": [1, 2]}', "expected an object"),
        (b'{"samples": {}, "index": -1}', "index"),
        (b'{"samples": {}, "index": 1.5}', "index"),
        (b'{"samples": {}, "index": true}', "index"),
        (b'{"samples": {}, "index": 1e300}', "index"),
        (b'{"samples": {}, "time": "noon"}', "time"),
        (b'{"samples": {}, "time": NaN}', "time"),
        (b'{"samples": {}, "time": 1766188920000}', "in seconds"),
    ],
    ids=lambda value: value[:30],
)
def test_a_malformed_message_is_refused_with_its_cause(payload, cause):
    with pytest.raises(InputError, match=cause):
        decode_json(payload)


@pytest.mark.parametrize(
    "bad",
    [{"B": "1.0"}, {"B": [True]}, {"B": [[1.0]]}, {"": 1}, {"x" * 129: 1}, {"\x1b[2J": 1}],
)
def test_a_bad_channel_is_left_out_and_the_others_are_kept(bad):
    block = decode_json(json.dumps({"samples": {"A": 1, **bad, "C": 2}}).encode())
    assert {name: list(values) for name, values in block.samples.items()} == {"A": [1], "C": [2]}
    assert block.problem.isprintable()


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.dictionaries(st.text(), JSON_VALUES, max_size=3), st.none() | JSON_VALUES)
def test_any_json_gives_usable_samples_or_an_input_error(samples, index):
    with contextlib.suppress(InputError):
        block = decode_json(json.dumps({"samples": samples, "index": index}).encode())
        for values in block.samples.values():
            assert values.ndim == 1
            assert len(values) > 0
            assert not np.isinf(values).any()
