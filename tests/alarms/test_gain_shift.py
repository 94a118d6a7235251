import math

import pytest

from streamer.alarms.gain_shift import GainWatch
from streamer.alarms.height_histogram import BIN_WIDTH, Height
from streamer.saved_state import SavedState
from tests.support.heights import BUMP, ELECTRON, FAINT, HOUR_S, LINE, MUON, SPECTRA, Cell, times

CELL_B = SPECTRA["cell-b"]


def learned(sources, hours=3, **limits):
    cell = Cell(seed=1, **limits)
    assert cell.run(hours, sources) == []
    return cell


def factor_of(cell):
    return math.exp(cell.watch.shift * BIN_WIDTH)


@pytest.mark.parametrize(
    ("spectrum", "factor", "within_h"),
    [
        ("cell-b", 0.5, 0.3),
        ("cell-b", 0.85, 0.6),
        ("cell-b", 10, 0.6),
        ("cell-a", 0.1, 1),
        ("cell-a", 2, 1),
        ("one line", 1.2, 0.5),
        ("one line", 2, 0.5),
        ("continuum", 2, 4),
    ],
)
def test_a_shift_is_raised_in_time_with_its_factor(spectrum, factor, within_h):
    cell = learned(SPECTRA[spectrum])
    (raised,) = cell.run(within_h, SPECTRA[spectrum], gain=factor, until_news=True)
    assert raised.level == 2
    assert float(raised.message.split()[5]) == pytest.approx(factor, rel=0.15)


@pytest.mark.parametrize(
    "change",
    [
        {"sources": times(3, CELL_B)},
        {"sources": [MUON]},
        {"sources": [ELECTRON]},
        {"sources": [*CELL_B, BUMP]},
        {"sources": [*CELL_B, FAINT]},
        {"sources": CELL_B, "noise": 4},
        {"sources": CELL_B, "gain": 1.03},
    ],
    ids=["rate", "lines out", "bump out", "bump in", "faint peaks", "noise", "3 %"],
)
def test_other_changes_are_no_shift(change):
    assert learned(CELL_B).run(2, **change) == []


def test_a_shift_is_seen_after_the_sources_have_changed():
    cell = learned([MUON])
    assert cell.run(3, [MUON, LINE, LINE]) == []
    assert cell.run(0.5, [MUON, LINE, LINE], gain=0.8)
    assert factor_of(cell) == pytest.approx(0.8, rel=0.04)


def test_a_shift_that_grows_is_raised_anew_and_one_that_is_undone_clears():
    cell = learned(CELL_B)
    assert not any(finding.worse for finding in cell.run(1, CELL_B, gain=0.8))
    assert sum(finding.worse for finding in cell.run(1, CELL_B, gain=0.4)) == 1
    assert factor_of(cell) == pytest.approx(0.4, rel=0.04)
    assert [finding.level for finding in cell.run(1, CELL_B)][-1] == 0


def test_a_source_that_goes_during_the_alarm_changes_nothing():
    cell = learned(CELL_B)
    assert cell.run(1, CELL_B, gain=0.85)
    later = cell.run(4, [MUON], gain=0.85)
    assert all(finding.level == 2 and not finding.worse for finding in later)
    assert factor_of(cell) == pytest.approx(0.85, rel=0.07)


def test_a_slow_drift_does_not_take_the_reference_along():
    cell = learned(CELL_B)
    for hour in range(12):
        cell.run(1, CELL_B, gain=1.015**hour)
    assert cell.news[-1][1].level == 2


def test_absurd_heights_do_no_harm_and_the_state_is_small_and_survives_a_restart():
    cell = learned(CELL_B, hours=0.1)
    absurd = [Height(1e300, 0.18, 0.9), Height(1e-300, 0.18, 0.9)]
    cell.watch.update(absurd, 1.0, cell.limits)
    cell.run(3, CELL_B)
    saved = SavedState({})
    saved.touch("gain", cell.watch)
    texts = saved.changes()
    assert len(texts["gain"]) < 5000
    before, cell.watch = cell.watch, SavedState(texts).take("gain", GainWatch)
    assert cell.watch == before
    cell.run(1, CELL_B, gain=2)
    assert 3 * HOUR_S < cell.news[0][0] < 3.5 * HOUR_S


def test_turning_the_check_off_clears_its_alarm():
    cell = learned(CELL_B, hours=1.5)
    assert cell.run(1, CELL_B, gain=2)
    cell.limits = cell.limits.model_copy(update={"gain_factor": math.inf})
    assert [finding.level for finding in cell.run(1, CELL_B, gain=2)] == [0]
