import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from daq_sim import SCENARIOS, Simulator, simulate
from daq_sim.errors import ScenarioError
from daq_sim.publisher import Pace, Publisher

ANY_PORT = "tcp://127.0.0.1:*"


@contextmanager
def running(pace, scenario=SCENARIOS["mache3"]):
    simulator = Simulator(scenario, seed=4)
    with Publisher(ANY_PORT, simulator, pace) as publisher:
        thread = threading.Thread(target=publisher.run, daemon=True)
        thread.start()
        try:
            yield publisher.endpoint, simulator
        finally:
            publisher.stop()
            thread.join(30)
            assert not thread.is_alive()


@contextmanager
def subscribed(endpoint):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo, socket.rcvhwm, socket.linger = 30_000, 1, 0
        socket.subscribe(b"")
        socket.connect(endpoint)
        yield socket


def receive(socket, samples):
    messages = []
    while samples > 0:
        messages.append(socket.recv_json())
        samples -= len(messages[-1]["samples"]["A"])
    return messages


def test_a_late_and_slow_subscriber_gets_every_sample_at_full_speed():
    expected = simulate("mache3", hours=20, seed=4).samples
    with running(Pace(speed=0)) as (endpoint, simulator), subscribed(endpoint) as socket:
        socket.poll(30_000)
        held_at = None
        while held_at != simulator.index:
            held_at = simulator.index
            time.sleep(0.25)
        messages = receive(socket, len(expected["A"]))
    assert held_at < len(expected["A"])
    for cell, samples in expected.items():
        received = np.concatenate([message["samples"][cell] for message in messages])
        np.testing.assert_allclose(received, samples, atol=1e-4)


def test_history_ends_now_and_the_feed_goes_on_at_the_set_speed():
    with running(Pace(speed=2, history_s=3601)) as (endpoint, _):
        before = time.time()
        with subscribed(endpoint) as socket:
            history = receive(socket, 36_010)
            after = time.time()
            live = receive(socket, 10)
            finished = time.time()
    assert live[0]["index"] == 36_010
    assert before <= live[0]["time"] <= after
    assert finished - live[0]["time"] > 0.49
    for message in history + live:
        assert message["time"] - history[0]["time"] == pytest.approx(message["index"] / 10, 1e-5)


def test_a_plain_feed_runs_without_a_subscriber():
    simulator = Simulator(SCENARIOS["cell-a"])
    with Publisher(ANY_PORT, simulator, Pace(speed=1e4, duration_s=100.3)) as publisher:
        publisher.run()
    assert simulator.index == 1003


def test_a_waiting_feed_sends_nothing_to_nobody_and_can_be_stopped():
    with running(Pace(speed=0)) as (_, simulator):
        pass
    assert simulator.index <= 600


def test_messages_of_a_thousand_cells_stay_small():
    thousand = SCENARIOS["mache3"].with_cells(1000)
    with running(Pace(speed=0), thousand) as (endpoint, _), subscribed(endpoint) as socket:
        payload = socket.recv()
    assert payload.count(b"[") == 1000
    assert len(payload) < 250_000


def test_a_busy_port_is_refused_with_the_cause():
    with running(Pace()) as (endpoint, _), pytest.raises(ScenarioError, match="in use"):
        Publisher(endpoint, Simulator(SCENARIOS["cell-a"]))
