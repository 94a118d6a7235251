import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamer.mqtt.messages import ServiceStatus
from streamer.web.health import health
from streamer.web.metrics import render
from tests.support.bench import Bench
from tests.support.live import pulses

ODD_NAME = 'cell "1"\\ ü'


def overview(bench, **fields):
    defaults = {"online": True, "messages": 1, "channels": len(bench.monitor.channels)}
    service = ServiceStatus(timestamp=bench.now.unix_s, version="1.0", **defaults | fields)
    return bench.monitor.overview(service)


def series(bench):
    families = text_string_to_metric_families(render(overview(bench)).decode())
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


@pytest.fixture
def bench():
    bench = Bench()
    samples = pulses(900, [200, 400, 600])
    samples[5000:5100] = np.nan
    bench.play(**{ODD_NAME: samples, "young": samples[:3]})
    bench.wait(5)
    return bench


def test_metrics_carry_a_channels_figures_under_its_own_name(bench):
    values = series(bench)
    assert values["streamer_channel_peaks_total", ODD_NAME] == 3
    assert values["streamer_channel_missing_samples_total", ODD_NAME] == 100
    assert 10 <= values["streamer_channel_dead_seconds_total", ODD_NAME] < 100
    assert values["streamer_channel_noise_rms", ODD_NAME] == pytest.approx(1, abs=0.1)
    assert values["streamer_data_flowing",] == 1


@pytest.mark.parametrize("connected", [False, True])
def test_a_metric_tells_whether_delivery_to_the_broker_is_proven(connected):
    text = render(overview(Bench(), broker_connected=connected)).decode()
    assert f"\nstreamer_broker_connected {connected:.1f}\n" in text


def test_a_value_that_is_not_known_has_no_series(bench):
    values = series(bench)
    assert values["streamer_channel_samples_total", "young"] == 3
    assert ("streamer_channel_rate_hertz", "young") not in values
    assert not np.isnan(list(values.values())).any()


def test_silence_shows_in_health_and_metrics_until_one_channel_returns(bench):
    assert health(overview(bench), bench.now.unix_s) == (True, "data flows in 2 of 2 channels")
    bench.wait(60)
    assert health(overview(bench), bench.now.unix_s) == (False, "every channel is stale")
    values = series(bench)
    assert (values["streamer_data_flowing",], values["streamer_channels", "stale"]) == (0, 2)
    assert values["streamer_alarm_level", "@monitor", "feed_stale", "active"] == 2
    bench.play(start=3, young=pulses(1, [0]))
    bench.wait(5)
    assert health(overview(bench), bench.now.unix_s) == (True, "data flows in 1 of 2 channels")


def test_a_stopped_stuck_or_unfed_monitor_is_not_healthy(bench):
    now_s = bench.now.unix_s
    assert not health(overview(bench, online=False), now_s)[0]
    assert not health(overview(bench), now_s + 31)[0]
    assert not health(overview(bench, messages=0), now_s)[0]


def test_samples_that_wait_for_the_fit_are_a_flow_and_malformed_ones_are_not():
    bench = Bench()
    assert health(overview(bench, waiting_messages=1), bench.now.unix_s)[0]
    assert not health(overview(bench, malformed_messages=1), bench.now.unix_s)[0]
