"""What a scrape of 1000 channels costs: python -m tests.benchmarks.bench_metrics"""

import time
import timeit

from streamer.monitor.channel import ChannelOverview
from streamer.monitor.status import Overview
from streamer.mqtt.messages import ServiceStatus
from streamer.web.health import health
from streamer.web.metrics import render
from tests.support.bench import Bench
from tests.support.live import pulses

CHANNELS = 1000


def main():
    bench = Bench()
    bench.play(A=pulses(3600, range(50, 3500, 50)))
    bench.wait(5)
    status = bench.monitor.channels["A"].status
    channels = [
        ChannelOverview(status.model_copy(update={"channel": f"c{n}"}), None, "keV", False)
        for n in range(CHANNELS)
    ]
    service = ServiceStatus(timestamp=0, online=True, version="0", messages=1, channels=CHANNELS)
    overview = Overview(service, tuple(channels))
    series = sum(not line.startswith(b"#") for line in render(overview).splitlines())
    print(f"{CHANNELS} channels, {series} series")
    for name, work in (
        ("render", lambda: render(overview)),
        ("health", lambda: health(overview, 0)),
    ):
        seconds = timeit.timeit(work, timer=time.process_time, number=20) / 20
        print(f"{name}: {seconds * 1000:.1f} ms of CPU")


if __name__ == "__main__":
    main()
