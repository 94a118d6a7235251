import json
from dataclasses import replace
from unittest import mock

from streamer.web import overview as module
from tests.support.live import pulses
from tests.support.stores import Station


def test_a_row_is_encoded_again_only_when_its_status_or_its_alarms_change(tmp_path):
    with Station(tmp_path, alarms={"max_hz": 0.001, "delay_s": 0.0}) as station:
        station.send({"A": pulses(600, range(20, 500, 20)), "B": pulses(600, [])}, 0, 6000)
        station.stop()
        config, overview = station.loop.config, station.loop.overview
    encoder, (a, b) = module.OverviewEncoder(), overview.channels

    def rows(**changes):
        with mock.patch.object(module, "_cell_row", wraps=module._cell_row) as made:
            body = json.loads(encoder.encode(replace(overview, **changes), config, 0.0))
        shown = [(row["peaks"], row["unit"], row["level"]) for row in body["channels"]]
        return shown, made.call_count

    unit = a.unit
    assert rows() == ([(24, unit, 2), (0, unit, 0)], 2)
    assert rows() == ([(24, unit, 2), (0, unit, 0)], 0)
    assert rows(alarms=()) == ([(24, unit, 0), (0, unit, 0)], 1)
    assert rows(alarms=(), channels=(a, replace(b, unit="V"))) == ([(24, unit, 0), (0, "V", 0)], 1)
