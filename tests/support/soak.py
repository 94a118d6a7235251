"""The whole monitor as a process, fed as fast as it can analyse, with its memory watched."""

import contextlib
import json

import paho.mqtt.client as paho
import psutil
import zmq

import daq_sim
from tests.support.brokers import free_port
from tests.support.campaign import Service, wait_for
from tests.support.campaign_daq import CELLS, EPOCH
from tests.support.commands import STREAMER

RATE_HZ = 10
_BLOCK = 600
_MESSAGES_AHEAD = 400
_SETTINGS = """
mqtt = {{ refresh_s = 0.1, embedded_port = {port} }}
feed = {{ address = "{feed}" }}
"""


def soak(folder, days, readings):
    """Yield the day, the monitor's resident megabytes and its status, `readings` times."""
    port, feed, status = free_port(), f"tcp://127.0.0.1:{free_port()}", {}
    (folder / "streamer.toml").write_text(_SETTINGS.format(port=port, feed=feed))
    run = [*STREAMER, "run", "--config", folder / "streamer.toml", "--data-dir", folder / "data"]
    simulator = daq_sim.Simulator(daq_sim.SCENARIOS["mache3"], seed=1)
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda client, *_: client.subscribe("streamer/status")
    client.on_message = lambda client, _, message: status.update(json.loads(message.payload))
    client.reconnect_delay_set(0.1, 0.5)
    with contextlib.ExitStack() as stack:
        socket = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.XPUB))
        socket.sndhwm, socket.linger = 0, 0
        socket.bind(feed)
        monitor = stack.enter_context(contextlib.closing(Service(run, folder / "monitor.log")))
        client.connect_async("127.0.0.1", port)
        client.loop_start()
        stack.callback(client.loop_stop)
        wait_for(lambda: socket.poll(0))

        def wait_until_analysed(count):
            wait_for(lambda: status.get("messages", 0) - status.get("waiting_messages", 0) >= count)

        per_reading, sent = round(days * 86400 * RATE_HZ / _BLOCK / readings), 0
        for _ in range(readings):
            for _ in range(per_reading):
                wait_until_analysed(sent - _MESSAGES_AHEAD)
                samples = dict(zip(CELLS, simulator.read(_BLOCK).samples.tolist(), strict=True))
                index = sent * _BLOCK
                socket.send_json(
                    {"index": index, "time": EPOCH + index / RATE_HZ, "samples": samples}
                )
                sent += 1
            wait_until_analysed(sent)
            resident_mb = psutil.Process(monitor.process.pid).memory_info().rss / 1e6
            yield sent * _BLOCK / RATE_HZ / 86400, resident_mb, dict(status)
        assert monitor.end(gently=True) == 0
