"""The simulator as a ZeroMQ feed."""

import json
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import zmq

from daq_sim.errors import ScenarioError
from daq_sim.files import HitSink, ignore_hits
from daq_sim.simulator import SimulatedBlock, Simulator
from daq_sim.thermometer import THERMOMETER, readings

_MESSAGES_PER_WALL_S = 10
_MAX_BLOCK_SAMPLES = 600
_MAX_MESSAGE_VALUES = 20_000
_MAX_QUEUED_MESSAGES = 200
_STOP_CHECK_MS = 100
_LINGER_MS = 1000
_WAITING_LINGER_MS = 600_000


@dataclass(frozen=True)
class Pace:
    """How fast to publish, and for how long. Lengths are in seconds of sample time.

    `history_s` goes out first at full speed, stamped so that it ends now. Then `duration_s`
    follows (None: no end) at `speed` times real time (0: full speed). With `wait`, the feed
    holds for an absent or slow subscriber, where a real DAQ would lose messages.
    """

    speed: float = 1.0
    history_s: float = 0.0
    duration_s: float | None = None
    wait: bool = False

    def __post_init__(self) -> None:
        lengths = {"speed": self.speed, "history": self.history_s, "length": self.duration_s or 0}
        for name, value in lengths.items():
            if not 0 <= value < math.inf:
                raise ScenarioError(f"the {name} must be zero or more, not {value:g}")

    @property
    def waits(self) -> bool:
        """Whether the feed holds. At full speed it must, or nearly all would be lost."""
        return self.wait or self.history_s > 0 or self.speed == 0


class Publisher:
    """Binds at once; port `*` takes a free one, which `endpoint` then names.

    `run` blocks, so give it a thread or a process. Only `stop` may be called beside it.
    """

    def __init__(
        self, bind: str, simulator: Simulator, pace: Pace | None = None, thermometer: bool = False
    ) -> None:
        """With `thermometer`, the channel `T_mc` comes once a minute, in messages of its own."""
        self._has_thermometer = thermometer
        self._simulator = simulator
        self._pace = pace or Pace()
        self._stopping = threading.Event()
        self._subscriptions: set[bytes] = set()
        self._linger_ms, self._read_until_s = 0, 0.0
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.setsockopt(zmq.SNDHWM, _MAX_QUEUED_MESSAGES)
        self._socket.setsockopt(zmq.SNDTIMEO, _STOP_CHECK_MS)
        self._socket.setsockopt(zmq.XPUB_NODROP, int(self._pace.waits))
        try:
            self._socket.bind(bind)
        except zmq.ZMQError as error:
            self.close()
            raise ScenarioError(
                f"cannot bind {bind!r}: {zmq.strerror(error.errno or 0)}. "
                "Give a free port of this machine, as in tcp://127.0.0.1:5555"
            ) from error
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def run(self, on_hits: HitSink = ignore_hits) -> None:
        """Publish until the end or until `stop`. `on_hits` gets the truth of what was sent."""
        pace, simulator = self._pace, self._simulator
        rate_hz = simulator.scenario.mean_rate_hz
        history = round(pace.history_s * rate_hz)
        end = math.inf if pace.duration_s is None else history + round(pace.duration_s * rate_hz)
        self._await_subscriber()
        began_s, first_time = time.monotonic(), time.time() - history / rate_hz
        is_polled = simulator.scenario.polling is not None
        while simulator.index < end:
            in_history = simulator.index < history
            speed = 0.0 if in_history else pace.speed
            left = (history if in_history else end) - simulator.index
            block = simulator.read(int(min(self._block_size(speed), left)))
            if speed:
                # A block is due when its last sample is taken. Due times never drift.
                taken_s = block.time_s[-1] if is_polled else simulator.index / rate_hz
                due_s = began_s + (taken_s - history / rate_hz) / speed
                self._stopping.wait(min(due_s - time.monotonic(), threading.TIMEOUT_MAX))
            if not all(map(self._send, self._messages(block, first_time))):
                return
            on_hits(block.hits)
        self._linger_ms = _WAITING_LINGER_MS if pace.waits else _LINGER_MS

    def stop(self) -> None:
        """Make `run` return soon."""
        self._stopping.set()

    def close(self) -> None:
        """Free the port. A feed that ran to its end first hands over what is queued."""
        self._context.destroy(linger=self._linger_ms)

    def _block_size(self, speed: float) -> int:
        scenario = self._simulator.scenario
        if scenario.polling:  # A message has one time.
            return 1
        largest = min(_MAX_BLOCK_SAMPLES, _MAX_MESSAGE_VALUES // len(scenario.channels))
        wanted = scenario.rate_hz * speed / _MESSAGES_PER_WALL_S if speed else largest
        return max(1, round(min(wanted, largest)))

    def _messages(self, block: SimulatedBlock, first_time: float) -> Iterator[bytes]:
        yield self._encode(block, first_time)
        if self._has_thermometer:
            start_s, self._read_until_s = self._read_until_s, float(block.time_s[-1])
            times_s, values = readings(self._simulator.scenario, start_s, self._read_until_s)
            for time_s, value in zip(times_s.tolist(), values.round(4).tolist(), strict=True):
                message = {"time": first_time + time_s, "samples": {THERMOMETER: [value]}}
                yield json.dumps(message).encode()

    def _encode(self, block: SimulatedBlock, first_time: float) -> bytes:
        scenario = self._simulator.scenario
        rows = block.samples.round(scenario.decimals).astype(object)
        rows[np.isnan(block.samples)] = None
        message = {
            "index": block.index,
            "time": first_time + float(block.time_s[0]),
            "samples": dict(zip(scenario.channels, rows.tolist(), strict=True)),
        }
        if scenario.polling:
            del message["index"]
        return json.dumps(message, separators=(",", ":")).encode()

    def _send(self, payload: bytes) -> bool:
        """False if the feed was stopped before the message went out."""
        while self._await_subscriber():
            try:
                self._socket.send(payload)
            except zmq.Again:
                continue
            return True
        return False

    def _await_subscriber(self) -> bool:
        """Follow who is listening and, if the feed waits, hold for someone. False if stopped."""
        while not self._stopping.is_set():
            holding = self._pace.waits and not self._subscriptions
            if self._socket.poll(_STOP_CHECK_MS if holding else 0):
                notice = self._socket.recv()
                if notice.startswith(b"\x01"):
                    self._subscriptions.add(notice[1:])
                else:
                    self._subscriptions.discard(notice[1:])
            elif not holding:
                return True
        return False
