import math
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.offline.scoring import Alignment, align, isolated_pulls, score


@pytest.mark.parametrize(
    ("onset_s", "energy", "true_energy", "matched"),
    [
        (11.5, 5.0, 5.0, True),
        (8.5, 5.0, 5.0, True),
        (11.51, 5.0, 5.0, False),
        (8.49, 5.0, 5.0, False),
        (10.0, 3.5, 2.0, True),
        (10.0, 3.51, 2.0, False),
        (10.0, 80.0, 100.0, True),
        (10.0, 120.1, 100.0, False),
        (10.0, math.nan, 5.0, False),
    ],
)
def test_a_match_needs_both_onset_and_energy(onset_s, energy, true_energy, matched):
    result = score([onset_s], [energy], [10.0], [true_energy])
    assert (result.efficiency, result.contamination) == (matched, not matched)


def test_a_doubled_peak_counts_once_and_the_closer_one_is_matched():
    result = score([10.9, 10.1], [7.0, 7.0], [10.0], [7.0])
    assert (result.efficiency, result.contamination) == (1.0, 0.5)
    assert result.found_index.tolist() == [1]


def test_one_peak_cannot_stand_for_two_pulses():
    result = score([10.0], [7.0], [10.2, 9.9], [7.0, 7.0])
    assert (result.efficiency, result.contamination) == (0.5, 0.0)
    assert result.true_index.tolist() == [1]


pulses = st.lists(st.tuples(st.integers(0, 8), st.integers(1, 4)), max_size=5)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(pulses, pulses)
def test_no_other_pairing_matches_more(found, true):
    def close(a, b):
        return abs(a[0] - b[0]) <= 1.5 and abs(a[1] - b[1]) <= 1.5

    few, many = sorted((found, true), key=len)
    most = max(sum(map(close, few, order)) for order in permutations(many, len(few)))
    result = score(*np.reshape(found, (-1, 2)).T, *np.reshape(true, (-1, 2)).T)
    pairs = zip(result.found_index, result.true_index, strict=True)
    assert all(close(found[i], true[j]) for i, j in pairs)
    assert len(set(result.found_index)) == len(set(result.true_index)) == most


def test_resolution_is_the_robust_width_about_the_median_error():
    onsets_s, errors = 10 * np.arange(5), np.array([0.9, 1.0, 1.1, 1.2, 9.0])
    result = score(onsets_s, 60 + errors, onsets_s, np.full(5, 60))
    assert result.resolution_kev == pytest.approx(0.14826)


def test_bands_take_efficiency_by_true_energy_and_contamination_by_found_energy():
    result = score([10, 50, 70], [4.8, 2.0, 0.5], [10, 30], [5.6, 7.3])
    low, middle = result.bands[1, 5], result.bands[5, 10]
    assert (low.true_count, low.found_count, low.contamination) == (0, 2, 0.5)
    assert (middle.true_count, middle.found_count, middle.efficiency) == (2, 0, 0.5)
    assert result.contamination == pytest.approx(2 / 3)


def test_figures_with_nothing_to_go_on_are_nan():
    result = score([], [], [10.0], [5.0])
    assert result.efficiency == 0
    assert math.isnan(result.contamination)
    assert math.isnan(result.resolution_kev)
    assert math.isnan(score([10.0], [5.5], [10.0], [5.0]).resolution_kev)


def test_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="one energy"):
        score([1.0, 2.0], [5.0], [], [])


def test_pulls_are_of_pulses_with_no_true_neighbour_found_or_not():
    true_s, true_kev = np.array([0.0, 100.0, 114.0, 200.0]), np.array([10.0, 10.0, 1.0, 10.0])
    found_s, found_kev = np.array([0.0, 100.0, 200.0]), np.array([10.5, 11.0, 9.0])
    pairs = score(found_s, found_kev, true_s, true_kev)
    pulls = isolated_pulls(pairs, found_kev, np.full(3, 0.5), true_s, true_kev)
    assert sorted(pulls) == [-2, 1]


def test_gain_and_delay_come_from_the_muons_despite_splits_and_losses():
    muon_s, muon_kev = 100.0 * np.arange(1, 6), np.array([60.0, 70.0, 80.0, 90.0, 100.0])
    found_s = [102.0, 100.0, 202.0, 302.0, 404.0, 450.0]
    found_kev = [30.0, 4.0, 35.0, 40.0, 80.0, 500.0]
    alignment = align(found_s, found_kev, muon_s, muon_kev)
    assert alignment == Alignment(gain=0.5, delay_s=2.0)
    assert score(*alignment.undo(found_s, found_kev), muon_s, muon_kev).efficiency == 0.6
    assert align([], [], muon_s, muon_kev) == Alignment(gain=1.0, delay_s=0.0)
