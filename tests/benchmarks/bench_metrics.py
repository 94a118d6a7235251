"""What a scrape of 1000 cells costs: python -m tests.benchmarks.bench_metrics"""

import time
import timeit

from streamer.mqtt.messages import ServiceStatus
from streamer.service.terminal import CellView, Overview
from streamer.web.metrics import health, render
from tests.support.desk import BudgetedExecutor
from tests.support.live import pulses

CELLS = 1000


def main():
    desk = BudgetedExecutor()
    desk.play(A=pulses(3600, range(50, 3500, 50)))
    desk.wait(5)
    status = desk.monitor.views()[0].status
    cells = [CellView(status.model_copy(update={"channel": f"c{n}"}), None) for n in range(CELLS)]
    service = ServiceStatus(timestamp=0, online=True, version="0", messages=1, channels=CELLS)
    overview = Overview(service, tuple(cells))
    series = sum(not line.startswith(b"#") for line in render(overview).splitlines())
    print(f"{CELLS} cells, {series} series")
    for name, work in (
        ("render", lambda: render(overview)),
        ("health", lambda: health(overview, 0)),
    ):
        seconds = timeit.timeit(work, timer=time.process_time, number=20) / 20
        print(f"{name}: {seconds * 1000:.1f} ms of CPU")


if __name__ == "__main__":
    main()
