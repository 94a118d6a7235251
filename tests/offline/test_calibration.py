import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from streamer.errors import InputError
from streamer.offline.calibration.calibration import PeakEnergies, calibrate
from streamer.offline.calibration.line_choice import KnownLines
from streamer.offline.calibration.text import to_toml

SIGMA_KEV = 0.2


def spectrum_of(kev, scale, rng):
    energies = (kev + rng.normal(0, SIGMA_KEV, len(kev))) * scale
    return PeakEnergies("B", energies, np.full(len(kev), SIGMA_KEV * scale), "raw", gain=1.0)


def cell_b(scale=37.0, weights=(0.1, 0.15, 0.25, 0.4, 0.1)):
    rng = np.random.default_rng(1)
    electrons = rng.choice([1.3, 2.0, 5.6, 7.3, 13.6], 1100, p=weights)
    muons = 62 - 9 * np.log(rng.chisquare(1, 600))
    return spectrum_of(np.concatenate([electrons, muons]), scale, rng)


@pytest.mark.parametrize("scale", [1e-7, 1.0, 37.0, 4000.0])
@pytest.mark.parametrize("energies", [(7.3,), (13.6, 5.6)])
def test_lines_are_found_without_a_hint_at_any_scale(scale, energies):
    result = calibrate(cell_b(scale), KnownLines(energies))
    assert result.gain.value * scale == pytest.approx(1, abs=0.005)
    assert sum(line.broad for line in result.others) == 1
    assert pytest.approx(2.0, abs=0.1) in [line.position.value / scale for line in result.others]


@pytest.mark.parametrize("hint", [{"near": (480.0,)}, {"within": (400.0, 600.0)}])
def test_a_hint_picks_a_weaker_line(hint):
    result = calibrate(cell_b(), KnownLines((13.6,), **hint))
    assert result.gain.value == pytest.approx(1 / 37, rel=0.005)


@pytest.mark.parametrize(("extra", "narrow"), [(11, False), (60, True)])
def test_a_hint_at_the_muons_takes_their_bump_unless_a_real_line_is_there(extra, narrow):
    rng = np.random.default_rng(3)
    muons = 62 - 9 * np.log(chi2.ppf((np.arange(600) + 0.5) / 600, 1))
    spectrum = spectrum_of(np.append(muons, np.full(extra, 66.0)), 1.0, rng)
    result = calibrate(spectrum, KnownLines((67.0,), near=(67.0,)))
    assert result.lines[0].fit.count.value == pytest.approx(extra if narrow else 600, rel=0.2)
    assert [line.broad for line in result.others] == [True] * narrow
    if not narrow:
        assert "broad bump" in result.warnings[0]
        assert result.gain.value == pytest.approx(1, abs=result.gain.error)


def test_peaks_that_are_nearly_calibrated_give_the_nearest_line_and_a_combined_gain():
    spectrum = replace(cell_b(scale=1.08), unit="keV", gain=250.0)
    assert calibrate(spectrum, KnownLines((13.6,))).gain.value == pytest.approx(250 / 1.08, 0.005)


def test_errors_match_the_scatter_over_seeds():
    pulls = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        kev = np.append(np.full(rng.poisson(200), 7.3), rng.uniform(2, 15, 500))
        result = calibrate(spectrum_of(kev, 1.0, rng), KnownLines((7.3,)))
        fit = result.lines[0].fit
        truths = (result.gain, 1), (fit.sigma, SIGMA_KEV), (fit.count, 200)
        pulls.append([(estimate.value - true) / estimate.error for estimate, true in truths])
    assert np.mean(pulls, axis=0) == pytest.approx([0] * 3, abs=0.5)
    assert np.std(pulls, axis=0) == pytest.approx([1] * 3, abs=0.28)


def test_a_line_on_the_shoulder_of_another_does_not_pull_it():
    rng = np.random.default_rng(0)
    kev = np.repeat([6.6, 7.3], [300, 500])
    result = calibrate(spectrum_of(kev, 1.0, rng), KnownLines((7.3,)))
    assert result.gain.value == pytest.approx(1, abs=3 * result.gain.error)
    assert [line.position.value for line in result.others] == [pytest.approx(6.6, abs=0.05)]


@pytest.mark.parametrize(("count", "overstated"), [(250, 3.5), (250, 20), (30, 5), (3000, 4)])
def test_a_line_is_found_though_its_peaks_overstate_their_errors(count, overstated):
    rng = np.random.default_rng(4)
    kev = np.concatenate([np.full(count, 146.0), np.full(500, 66.0), rng.exponential(30, 700)])
    spectrum = spectrum_of(kev, 1.0, rng)
    spectrum.errors[kev > 100] *= overstated
    result = calibrate(spectrum, KnownLines((66.0, 146.0)))
    assert result.gain.value == pytest.approx(1, abs=1e-3)
    assert result.lines[1].fit.count.value == pytest.approx(count, rel=0.1)
    assert result.lines[1].fit.sigma.value == pytest.approx(SIGMA_KEV, rel=0.3)


def test_lines_that_disagree_widen_the_error_with_a_warning():
    right = calibrate(cell_b(), KnownLines((7.3, 13.6)))
    wrong = calibrate(cell_b(), KnownLines((7.3, 13.9), near=(270.0, 500.0)))
    assert not right.warnings
    assert "disagree" in wrong.warnings[0]
    assert wrong.gain.error > 3 * right.gain.error


@pytest.mark.parametrize(
    ("spectrum", "known", "cause"),
    [
        (cell_b(weights=(0, 0, 0.5, 0.5, 0)), KnownLines((7.3,)), r"(?s)ambiguous.*line at 207"),
        (cell_b(), KnownLines((7.3, 9.0)), "no lines stand in the ratio"),
        (cell_b(), KnownLines((7.3,), near=(900.0,)), "no line was found"),
        (cell_b(), KnownLines((7.3, 7.4), near=(270.0, 272.0)), "to the same line"),
        (replace(cell_b(), energies=np.linspace(1, 900, 1700)), KnownLines((7.3,)), "no narrow"),
        (
            PeakEnergies("B", np.ones(5), np.ones(5), "raw", 1.0),
            KnownLines((7.3,)),
            "too few peaks: 5",
        ),
    ],
)
def test_a_doubtful_spectrum_is_refused_with_the_cause(spectrum, known, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(spectrum, known)


def test_any_channel_name_stays_text_in_the_snippet():
    name = 'cell "1".\\ µ\n[feed]\x1b'
    text = to_toml(calibrate(replace(cell_b(), channel=name), KnownLines((7.3,))))
    table = {"gain": pytest.approx(1 / 37, rel=0.005), "unit": "keV"}
    assert tomllib.loads(text) == {"channels": {name: table}}
    assert "\x1b" not in text
