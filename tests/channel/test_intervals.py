import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.channel.intervals import Intervals

PAIRS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=5)
GRID = np.arange(-1, 32, 0.5)


def covered(pairs):
    return np.array([any(start <= at < stop for start, stop in pairs) for at in GRID])


@settings(derandomize=True, deadline=None, max_examples=150)
@given(PAIRS, PAIRS)
def test_they_behave_as_sets_of_points(first, second):
    one, other, in_one, in_other = (
        Intervals(first),
        Intervals(second),
        *map(covered, (first, second)),
    )
    for made, expected in (
        (one | other, in_one | in_other),
        (one & other, in_one & in_other),
        (one - other, in_one & ~in_other),
        (~one, ~in_one),
    ):
        assert made.contain(GRID).tolist() == [at in made for at in GRID] == expected.tolist()
    _, starts, stops = one.cut(*np.reshape(other.pairs, (-1, 2)).T.astype(float))
    assert covered(list(zip(starts, stops, strict=True))).tolist() == (in_one & in_other).tolist()
    assert any(one.overlap(*pair) for pair in other.pairs) == (in_one & in_other).any()
