import shutil
import sqlite3
import sys
from contextlib import closing

import pytest

from streamer.config import StoreConfig
from streamer.errors import InputError
from streamer.feed.subscriber import Moment
from streamer.store import copying, recorder
from streamer.store.folder import FILE_NAME, LOCK_NAME, open_to_write
from streamer.store.held_folder import HeldFolder
from streamer.store.writer import Writer
from tests.support.live import pulses
from tests.support.page import lab
from tests.support.stores import Station, stored_peaks

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="open files cannot be taken away")

SIGNALS = {"A": pulses(900, [100, 400, 700])}


def replace_by_other_file(folder):
    (folder / "other").write_text("Somebody's file")
    (folder / "other").replace(folder / FILE_NAME)


def overwrite(folder):
    (folder / FILE_NAME).write_text("Somebody's file")


MISHAPS = {
    "folder deleted": shutil.rmtree,
    "folder moved": lambda folder: folder.rename(folder.with_name("moved")),
    "file deleted": lambda folder: (folder / FILE_NAME).unlink(),
    "file replaced": replace_by_other_file,
    "file overwritten while the log has everything": overwrite,
    "log deleted": lambda folder: (folder / f"{FILE_NAME}-wal").unlink(),
    "lock deleted": lambda folder: (folder / LOCK_NAME).unlink(),
}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "data"


def onsets_s(folder):
    return [round(peak.sample / 10) for peak in stored_peaks(folder)]


def store_error(station):
    station.loop._note_health(Moment.now())
    return station.monitor.alarms.table.alarms["@monitor", "store_error"]


def run_through(folder, mishap):
    """One peak before the mishap, one after it, and one after a kill. Gives what was delivered."""
    with Station(folder) as station:
        station.send(SIGNALS, 0, 3000)
        station.command("shelve", channel="A", name="rate_low", duration=1000)
        mishap(station)
        station.send(SIGNALS, 3000, 6000)
        station.commit()
        alarm = store_error(station)
        assert alarm.state == "active"
        with pytest.raises(InputError, match="another monitor"):
            Writer(folder, StoreConfig())
    with Station(folder) as station:
        assert station.monitor.alarms.table.alarms["A", "rate_low"].state == "shelved"
        station.send(SIGNALS, 6000, 9000)
        assert station.loop.relearned == []
        assert station.channels["A"].processor.totals.peaks == 3
        return alarm.message, [round(peak["sample"] / 10) for peak in station.deliver()]


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_store_that_is_taken_away_raises_an_alarm_and_is_copied_back(folder, mishap):
    message, delivered = run_through(folder, lambda _: MISHAPS[mishap](folder))
    assert "all of its data" in message or "no data was lost" in message
    assert delivered == onsets_s(folder) == [100, 400, 700]
    foreign = [path.read_text() for path in folder.glob("set-aside-*/*")]
    assert foreign == ["Somebody's file"] * mishap.startswith(("file replaced", "file overwritten"))


def test_a_file_that_is_moved_without_its_log_is_complete(folder, tmp_path):
    run_through(folder, lambda _: (folder / FILE_NAME).rename(tmp_path / FILE_NAME))
    assert onsets_s(tmp_path) == [100]


def test_an_overwritten_store_is_set_aside_and_the_channels_go_on(folder):
    def empty_the_log_and_overwrite(station):
        station.writer._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        overwrite(folder)

    message, delivered = run_through(folder, empty_the_log_and_overwrite)
    assert "older data is lost" in message
    assert "undelivered peaks and alarms are lost" in message
    assert delivered == onsets_s(folder) == [400, 700]
    assert [path.read_text() for path in folder.glob("set-aside-*/*")] == ["Somebody's file"]


def test_a_store_that_another_program_touches_or_checkpoints_stays(folder):
    with Station(folder) as station:
        (folder / FILE_NAME).touch()
        station.send(SIGNALS, 0, 3000)
        with closing(sqlite3.connect(folder / FILE_NAME)) as other:
            other.execute("PRAGMA wal_checkpoint(FULL)")
        station.send(SIGNALS, 3000, 6000)
        assert store_error(station).state == "ok"


def test_a_copy_that_runs_out_of_time_says_so_and_the_channels_go_on(folder, monkeypatch):
    monkeypatch.setattr(copying, "_LONGEST_COPY_S", -1.0)
    message, _ = run_through(folder, lambda _: shutil.rmtree(folder))
    assert "older data is lost" in message
    assert onsets_s(folder) == [400, 700]


def test_on_a_full_disk_the_deleted_file_is_closed_first_to_make_room(folder, monkeypatch):
    def delete(station):
        deleted = station.writer._db
        monkeypatch.setattr(HeldFolder, "free_bytes", lambda held: 10**9 * (held.db != deleted))
        shutil.rmtree(folder)

    assert run_through(folder, delete)[1] == [100, 400, 700]


def test_a_folder_that_cannot_be_made_again_is_tried_until_it_can(folder, monkeypatch):
    monkeypatch.setattr(recorder, "_RETRY_S", 0.0)
    with Station(folder) as station:
        station.send(SIGNALS, 0, 3000)
        shutil.rmtree(folder)
        folder.write_text("In the way")
        station.send(SIGNALS, 3000, 6000)
        assert "no new ones can be made" in store_error(station).message
        assert station.loop.recorder.loss().startswith("3000 samples, 1 peaks")
        station.command("ack", channel="*", name="*")
        folder.unlink()
        station.commit()
        alarm = store_error(station)
        assert (alarm.state, station.loop.recorder.loss()) == ("active", None)
        assert "all of its data" in alarm.message
    assert onsets_s(folder) == [100, 400]


def test_samples_given_up_on_a_full_disk_are_counted_in_the_log(folder, monkeypatch, caplog):
    monkeypatch.setattr(recorder, "_RETRY_S", 0.0)
    monkeypatch.setattr(recorder, "_MAX_UNSTORED_SAMPLE_BYTES", 1)
    with Station(folder) as station:
        station.writer._db.execute("PRAGMA max_page_count = 1")
        station.send(SIGNALS, 0, 3000)
        station.writer._db.execute("PRAGMA max_page_count = 100000")
        station.commit()
    assert "Lost while the store failed: 3000 samples" in caplog.text


def test_commits_and_checkpoints_ask_macos_for_a_full_sync(tmp_path):
    with closing(open_to_write(tmp_path)) as db:
        for name in ("fullfsync", "checkpoint_fullfsync"):
            assert db.execute(f"PRAGMA {name}").fetchone() == (1,)


async def test_the_page_follows_to_the_new_store_and_shows_the_alarm(daq, folder):
    async with lab(daq, store={"directory": folder}) as page:
        page.send(A=SIGNALS["A"][:3000])
        await page.get("/api/peaks", lambda body: body["peaks"], channel="A")
        folder.rename(folder.with_name("moved"))
        page.send(A=SIGNALS["A"][3000:6000])
        await page.get("/api/peaks", lambda body: len(body["peaks"]) == 2, channel="A")
        await page.get(
            "/api/overview", lambda body: "store_error" in [one["name"] for one in body["alarms"]]
        )
