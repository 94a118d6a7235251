"""The fault campaign's DAQ, as a process. A file of settings tells it how to misbehave."""

import json
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

import zmq

import daq_sim

SPEED, BLOCK_S = 100, 2
CELLS = "ABC"
EPOCH = 1_700_000_000.0
# Every other sample is sent, or all or every fourth, so all rates have the same pulses.
SCENARIO = replace(daq_sim.SCENARIOS["mache3"], rate_hz=20.0)


@dataclass
class Settings:
    rate_hz: int = 10
    """Read only at the start."""
    offset_s: float = 0.0
    outliers: int = 0
    """Each time that it grows, one message is stamped a day ahead."""
    clock_stopped: bool = False
    gain: float = 1.0
    nulls: bool = False
    guest: bool = False
    """Whether a fourth channel is sent."""

    def save(self, path):
        path.with_suffix(".new").write_text(json.dumps(vars(self)))
        path.with_suffix(".new").replace(path)


def publish(address, seed, began_s, path):
    """Send the cells from wherever they have got to by now, counting from zero like a new DAQ."""
    simulator, last = (
        daq_sim.Simulator(SCENARIO, seed=seed),
        Settings(**json.loads(path.read_text())),
    )
    rate_hz, length = last.rate_hz, round(BLOCK_S * SCENARIO.rate_hz)
    block = first = int((time.time() - began_s) * SPEED / BLOCK_S)
    if first:
        simulator.read(first * length)
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.bind(address)
        while True:
            time.sleep(max(began_s + (block + 1) * BLOCK_S / SPEED - time.time(), 0))
            now = Settings(**json.loads(path.read_text()))
            values = now.gain * simulator.read(length).samples[:, :: length // (BLOCK_S * rate_hz)]
            rows = [[None] * values.shape[1]] * len(CELLS) if now.nulls else values.tolist()
            samples = dict(zip(CELLS, rows, strict=True)) | (
                {"guest": rows[0]} if now.guest else {}
            )
            if not now.clock_stopped:
                time_s = EPOCH + block * BLOCK_S + now.offset_s
            stamp_s = time_s + 86400 * (now.outliers > last.outliers)
            index = (block - first) * BLOCK_S * rate_hz
            socket.send_json({"index": index, "time": stamp_s, "samples": samples})
            block, last = block + 1, now


if __name__ == "__main__":
    publish(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
