"""What one refresh of the page's trace costs: `python -m tests.benchmarks.bench_trace`."""

import json
from timeit import repeat

from streamer.plots import trace_figure
from tests.support.plots import live_trace

if __name__ == "__main__":
    trace = live_trace()
    jobs = {"fit of 3000 samples": live_trace, "JSON": lambda: json.dumps(trace_figure(trace))}
    for name, job in jobs.items():
        print(f"{name}: {100 * min(repeat(job, number=10, repeat=10)):.1f} ms")
