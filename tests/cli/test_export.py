import csv

import pytest

from streamer.alarms.monitor_health import ServiceHealth
from streamer.errors import InputError
from tests.support.brokers import subscribe, until, with_mosquitto_only
from tests.support.commands import invoke
from tests.support.live import pulses, streamer_program
from tests.support.signals import SHAPE_FLAGS
from tests.support.stores import EPOCH, Station, stored_peaks

SIGNALS = {"A": pulses(600, [100, 300, 500]), "cell, 2": pulses(600, [200])}


@pytest.fixture
def table(tmp_path):
    """Runs a command beside a monitor that holds the folder, and returns the rows written."""

    def run(*arguments, output="out.csv"):
        assert invoke(*arguments, "--output", tmp_path / output).exit_code == 0
        with (tmp_path / output).open() as file:
            return list(csv.DictReader(file))

    with Station(tmp_path) as station:
        station.send(SIGNALS, 0, 3500)
        station.send(SIGNALS, 3700, 6000)
        station.monitor.alarms.note_health(ServiceHealth(store_error="full"), EPOCH, 0.0)
        station.stop()
        yield run


def test_peaks_come_by_time_and_can_be_filtered(table, tmp_path):
    export = ["export", "--data-dir", tmp_path]
    assert [row["channel"] for row in table(*export)] == ["A", "cell, 2", "A", "A"]
    (row,) = table(*export, "--channel", "A", "--since", "2023-11-14T22:16", "--until", EPOCH + 400)
    assert float(row["sample"]) == pytest.approx(3000, abs=3)


def test_the_folder_and_its_exported_samples_give_the_same_peaks(table, tmp_path):
    stored = table("export", "--data-dir", tmp_path)
    again = table("analyze", tmp_path, *SHAPE_FLAGS)
    assert sorted(again, key=lambda row: row["timestamp"]) == stored
    assert len(table("export", "--data-dir", tmp_path, "--samples", output="raw.csv")) == 5800
    from_file = table("analyze", tmp_path / "raw.csv", *SHAPE_FLAGS)
    assert {(r["id"], r["energy"]) for r in from_file} == {(r["id"], r["energy"]) for r in stored}


def test_live_and_dead_time_add_up_to_the_range(table, tmp_path):
    limits = ["--channel", "A", "--since", EPOCH + 50, "--until", EPOCH + 550]
    rows = table("export", "--data-dir", tmp_path, "--live-time", *limits)
    assert sum(float(row["seconds"]) for row in rows) == pytest.approx(500)
    assert 20 <= sum(float(row["seconds"]) for row in rows if row["state"] == "dead") < 40


def test_the_alarm_history_is_exported(table, tmp_path):
    (row,) = table("export", "--data-dir", tmp_path, "--alarms")
    assert "full" in row["message"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--channel", "C"], "no channel 'C'"),
        (["--since", "noon"], "--since"),
        (["--samples", "--alarms"], "only one"),
        (["--data-dir", "."], "not a monitor's data folder"),
    ],
)
def test_bad_requests_name_the_cause_and_write_nothing(table, tmp_path, flags, cause):
    with pytest.raises(InputError, match=cause):
        table("export", "--data-dir", tmp_path, *flags)
    assert not (tmp_path / "out.csv").exists()


@with_mosquitto_only
@pytest.mark.long
async def test_a_killed_monitor_resumes_where_it_was(daq, broker, tmp_path):
    run = ["run", "--feed", daq.address, "--mqtt", broker.address, "--data-dir", tmp_path]
    async with subscribe(broker.address) as heard:
        async with streamer_program(*run, *SHAPE_FLAGS):
            await daq.subscribed()
            daq.send({"A": SIGNALS["A"][:3020].tolist()}, index=0)
            await heard.first("streamer/A/peak")
        async with streamer_program(*run, *SHAPE_FLAGS):
            await daq.subscribed()
            daq.send({"A": SIGNALS["A"][3020:].tolist()}, index=3020)
            await until(lambda: len({peak["id"] for peak in heard.on("streamer/A/peak")}) == 3)
    peaks = stored_peaks(tmp_path)
    assert [peak.sample for peak in peaks] == pytest.approx([1000, 3000, 5000], abs=3)
    assert not any(peak.flags for peak in peaks)
