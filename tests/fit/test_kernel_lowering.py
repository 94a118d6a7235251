"""Compiled indexing, slicing and loops give what plain Python gives."""

import itertools
import sys

import numpy as np
import pytest

from streamer.fit import compiled


def view(values, start, stop):
    return values[start:stop], values[start:], values[:stop]


def swapped(values, one, other):
    result = values.copy()
    result[one], result[other] = values[other], values[one]
    return result


def steps(start, stop, step):
    count = total = 0
    for value in range(start, stop, step):
        count, total = count + 1, 3 * total + value
    return count, total


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_CACHE_FOLDER", str(tmp_path))
    return compiled.kernel


def test_slices_with_any_limits_and_their_references(kernel):
    fast, values = kernel(view), np.arange(5.0)
    references = sys.getrefcount(values)
    for limits in itertools.product(range(-7, 8), repeat=2):
        found, expected = (list(map(list, one(values, *limits))) for one in (fast, view))
        assert found == expected
    assert sys.getrefcount(values) == references


@pytest.mark.parametrize("values", [np.arange(5.0), np.arange(5) % 2 == 0, np.arange(10)[::2]])
def test_items_from_either_end(kernel, values):
    fast = kernel(swapped)
    for places in itertools.product(range(-5, 5), repeat=2):
        assert list(fast(values, *places)) == list(swapped(values, *places))


def test_loops_in_either_direction(kernel):
    fast = kernel(steps)
    for limits in itertools.product(range(-4, 5), range(-4, 5), (-3, -1, 1, 2)):
        assert fast(*limits) == steps(*limits)
