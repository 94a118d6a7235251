import pytest

from tests.support.campaign import check, run_campaign
from tests.support.mishaps import QUICK, kill_monitor
from tests.support.soak import soak


def test_a_short_fault_campaign_loses_nothing(tmp_path):
    totals = check(run_campaign(tmp_path, seed=1, mishaps=[kill_monitor, *QUICK]))
    assert totals["muons_checked"] >= 3
    assert totals["dead_s"] > 0


def test_a_short_soak_analyses_everything(tmp_path):
    _, _, statuses = zip(*soak(tmp_path, days=0.3, readings=3), strict=True)
    last = statuses[-1]
    assert last["peaks"] == pytest.approx(0.3 * 86400 * 0.054, rel=0.1)
    assert last["dropped_messages"] == last["dropped_peaks"] == last["analysis_errors"] == 0
