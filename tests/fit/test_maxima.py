import numpy as np
import pytest
from scipy.signal import find_peaks, lfilter, peak_widths

from streamer.fit.arrays import median, noise_phase
from streamer.fit.maxima import find_maxima
from streamer.fit.recursive_filter import filtered


@pytest.mark.parametrize("reach", [10, 100, 5000])
@pytest.mark.parametrize("seed", range(4))
def test_maxima_and_their_widths_are_those_of_scipy(seed, reach):
    random = np.random.default_rng(seed)
    values = np.cumsum(random.normal(size=3000)) + seed * random.normal(size=3000)
    tops, known = find_peaks(values, prominence=4.0, width=0, wlen=2 * reach + 1)
    bases = known["prominences"], known["left_bases"], known["right_bases"]
    found = find_maxima(values, 4.0, reach, 0.15)
    assert len(tops) > 20 and found["top"].tolist() == tops.tolist()
    expected = [known[name] for name in ("prominences", "left_ips", "right_ips")]
    expected += peak_widths(values, tops, 0.15, bases)[2:]
    assert np.array(found.tolist()).T[1:] == pytest.approx(np.array(expected))


@pytest.mark.parametrize(("values", "tops"), [([], []), ([1, 1, 1], []), ([0, 5, 5, 5, 0], [3])])
def test_a_flat_top_is_one_maximum(values, tops):
    assert find_maxima(np.array(values, float), 1.0, 10, 0.1)["top"].tolist() == tops


@pytest.mark.parametrize("count", [1, 2, 500])
@pytest.mark.parametrize("denominator", [[1.0, -0.9], [2.0, -3.6, 1.62]])
def test_the_filter_is_that_of_scipy(denominator, count):
    values, numerator = np.random.default_rng(0).normal(size=count), [0.5, 0.2, -0.1]
    assert filtered(numerator, denominator, values) == pytest.approx(
        lfilter(numerator, denominator, values)
    )


@pytest.mark.parametrize("count", [1, 2, 101, 1000])
def test_the_median_is_that_of_numpy(count):
    values = np.random.default_rng(count).normal(size=count)
    assert median(values) == np.median(values)


def test_the_phase_of_noise_is_even_and_does_not_depend_on_the_readout():
    rows = np.random.default_rng(0).normal(size=(400, 64))
    phases = [noise_phase(row) for row in rows]
    assert np.histogram(phases, 4, (0, 1))[0].min() > 70
    assert [noise_phase(7 - 1e-3 * row) for row in rows] == phases
