import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.fit.window import Window


@settings(derandomize=True, max_examples=60)
@given(st.lists(st.integers(0, 40), max_size=30), st.integers(0, 30))
def test_the_window_is_always_the_end_of_the_stream(blocks, back):
    window, end = Window(capacity=16), 0
    for size in blocks:
        window.extend(np.arange(end, end + size, dtype=float))
        end += size
        assert window.values.tolist() == list(range(max(end - 16, 0), end))
        assert window.since(end - back).tolist() == list(range(max(end - min(back, 16), 0), end))
