import sys

import psutil
import pytest

from tests.support.brokers import subscribe, with_mosquitto_only
from tests.support.live import pulses, streamer_program
from tests.support.signals import SHAPE_FLAGS
from tests.support.stores import stored_peaks


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit another process's files")
@with_mosquitto_only
async def test_a_full_disk_raises_an_alarm_and_loses_only_what_a_stop_names(daq, broker, tmp_path):
    run = ["run", "--feed", daq.address, "--mqtt", broker.address, "--data-dir", tmp_path]
    async with subscribe(broker.address) as heard, streamer_program(*run, *SHAPE_FLAGS) as monitor:
        await daq.subscribed()
        daq.send({"A": pulses(300, [100]).tolist()})
        await heard.first("streamer/A/peak")
        process = psutil.Process(monitor.process.pid)
        usual = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (0, usual[1]))
        daq.send({"B": pulses(300, [100]).tolist()})
        await heard.first("streamer/B/peak")
        await heard.first("streamer/@monitor/alarm/store_error", active=True)
        assert len(stored_peaks(tmp_path)) == 1
        process.rlimit(psutil.RLIMIT_FSIZE, usual)
        await monitor.says("Storing again")
        process.rlimit(psutil.RLIMIT_FSIZE, (0, usual[1]))
        daq.send({"C": pulses(300, [100]).tolist()})
        await heard.first("streamer/C/peak")
        monitor.process.terminate()
        assert await monitor.exit_status() == 1
    assert "error: cannot store in" in monitor.output
    assert "lost: 3000 samples, 1 peaks" in monitor.output
    assert len(stored_peaks(tmp_path)) == 2
