"""What the fault campaign does to a `Lab`. Each mishap waits for the alarm that it must raise.

Those that raise none must leave the results right, which `campaign.check` sees to.
"""

import contextlib
import shutil
import signal
import time

import psutil

from tests.support.campaign_daq import SPEED

CLOCK_PERIOD_S = 30 * 86400.0
"""The clock steps by multiples of this, so that the true time can be told from a timestamp."""


def kill_monitor(lab):
    lab.restart(lab.monitor, away_s=lab.chance.uniform(0.0, 0.2))


def restart_broker(lab):
    # Killed, a broker would itself lose messages that it had confirmed.
    lab.restart(lab.broker, away_s=lab.chance.uniform(0.0, 2.0), gently=True)


def restart_daq(lab):
    lab.restart(lab.daq, away_s=lab.chance.uniform(0.0, 2.0))


def step_clock(lab):
    lab.wait_until_clear("clock")
    with lab.expecting("clock", "stepped"):
        lab.set(offset_s=lab.settings.offset_s + lab.chance.choice([-1, 12]) * CLOCK_PERIOD_S)


def stamp_one_message_wrongly(lab):
    lab.set(outliers=lab.settings.outliers + 1)
    lab.wait_for_peaks()


def stop_clock(lab):
    lab.wait_until_clear("clock")
    with lab.expecting("clock", "stand still"):
        lab.set(clock_stopped=True)
    lab.set(clock_stopped=False)
    lab.wait_until_clear("clock")


def change_sample_rate(lab):
    rate_hz = lab.chance.choice([one for one in (5, 10, 20) if one != lab.settings.rate_hz])
    lab.set(rate_hz=rate_hz)
    restart_daq(lab)
    lab.wait_for(lambda: lab.subscriber.channels["B"]["sample_rate"] == rate_hz)


def switch_range(lab):
    lab.wait_for_references()
    lab.wait_until_clear("noise_low", "gain_shift")
    with lab.doubting_energies():
        with lab.expecting("noise_low"), lab.expecting("gain_shift"):
            lab.set(gain=lab.chance.choice([0.5, 0.1]))
        lab.set(gain=1.0)
        lab.wait_until_clear("noise_low", "gain_shift")


def send_nulls(lab):
    with lab.expecting("stale", "with a value"):
        lab.set(nulls=True)
    lab.wait_for(lambda: lab.http_status("/healthz") != 200)
    lab.set(nulls=False)
    lab.wait_until_clear("stale")


def retire_a_channel(lab):
    lab.set(guest=True)
    lab.wait_for(lambda: "guest" in lab.subscriber.channels)
    lab.set(guest=False)
    lab.wait_for_peaks()
    lab.command(action="retire", channel="guest")
    lab.wait_for(lambda: "guest" not in lab.subscriber.channels)


def lose_broker(lab):
    lab.wait_until_clear("broker_lost")
    with lab.expecting("broker_lost", "refused"):
        lab.broker.end(gently=True)
        lab.wait_for(lambda: lab.page_shows("broker_lost"))
        lab.broker.start()


def deny_topics(lab):
    lab.wait_until_clear("broker_lost")
    with lab.expecting("broker_lost"):
        lab.set_monitors_rights("read")
        lab.wait_for(lambda: lab.page_shows("broker_lost"))
        lab.set_monitors_rights("readwrite")


def stall_console(lab):
    with lab.console.stalled():
        restart_broker(lab)  # It gives the monitor something to log.
        lab.wait_for_peaks()
        assert lab.http_status("/api/alarms") == 200


def suspend_monitor(lab):
    lab.monitor.process.send_signal(signal.SIGSTOP)
    time.sleep(lab.chance.uniform(1.0, 12.0))
    lab.monitor.process.send_signal(signal.SIGCONT)


def delete_data_folder(lab):
    lab.wait_until_clear("store_error")
    with lab.expecting("store_error"), contextlib.suppress(OSError):
        shutil.rmtree(lab.data)
    lab.wait_for_peaks()


def fill_disk(lab):
    lab.wait_until_clear("store_error")
    process = psutil.Process(lab.monitor.process.pid)
    usual = process.rlimit(psutil.RLIMIT_FSIZE)
    with lab.expecting("store_error"):
        process.rlimit(psutil.RLIMIT_FSIZE, (0, usual[1]))
    time.sleep(300 / SPEED)
    process.rlimit(psutil.RLIMIT_FSIZE, usual)
    lab.wait_until_clear("store_error")


def empty_kernel_cache(lab):
    lab.monitor.end()
    lab.chance.choice(sorted(lab.kernel_cache.rglob("*.nb?"))).write_bytes(b"")
    lab.start_monitor()
    lab.wait_for_peaks()


QUICK = [step_clock, stamp_one_message_wrongly, change_sample_rate, retire_a_channel, stall_console]
OTHERS = [
    *QUICK,
    stop_clock,
    switch_range,
    send_nulls,
    lose_broker,
    deny_topics,
    suspend_monitor,
    delete_data_folder,
    fill_disk,
    empty_kernel_cache,
]
