import pytest

from tests.support.campaign import check, run_campaign
from tests.support.mishaps import QUICK, kill_monitor


@pytest.mark.long
def test_a_short_fault_campaign_loses_nothing(tmp_path):
    totals = check(run_campaign(tmp_path, seed=1, mishaps=[kill_monitor, *QUICK]))
    assert totals["muons_checked"] >= 3
    assert totals["dead_s"] > 0
