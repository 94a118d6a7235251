"""The monitor as a program: signals, the console and the event loop."""

import asyncio
import gc
import signal
import sys
from collections.abc import Callable

from rich.console import Console

from streamer.config import Config
from streamer.service.event_loop import EventLoop
from streamer.service.output import unblock_output
from streamer.service.serve import Display, Running, serve
from streamer.service.terminal import log_to, show
from streamer.store.folder import folder_of

# The event loop gives up the interpreter at every socket call. At Python's default 5 ms for
# getting it back from a busy analysis, it could publish only some tens of messages a second.
_THREAD_SWITCH_S = 0.0002
# New objects between two runs of the garbage collector. At Python's default of 700, it would run
# several times for each wide message, and soon look through all channels again.
_OBJECTS_PER_COLLECTION = 20_000


def run_in_foreground(
    config: Config,
    title: str,
    duration_s: float | None = None,
    *displays: Display,
    read_config: Callable[[], Config] | None = None,
) -> None:
    """Monitor until a signal comes or `duration_s` wall seconds have passed."""
    unblock_output()
    console = Console()
    # Rich steers an old Windows console by calls that would go round the queue.
    if not sys.stdout.isatty() or console.legacy_windows:
        console = Console(stderr=True, force_interactive=False)
    log_to(console)
    sys.setswitchinterval(_THREAD_SWITCH_S)
    gc.set_threshold(_OBJECTS_PER_COLLECTION)

    async def display(running: Running) -> None:
        broker, topics = running.broker, f"{config.mqtt.prefix}/+/peak"
        print(f"Feed:   {config.feed.address}")
        print(f"Data:   {folder_of(config)}")
        if running.page_url:
            print(f"Page:   {running.page_url}")
        print(f"Broker: {broker}")
        print(f"Peaks:  mosquitto_sub -h {broker.host} -p {broker.port} -t '{topics}'", flush=True)
        await show(console, running.overview, title)

    async def monitor() -> None:
        stop = asyncio.Event()
        _on_stop_signals(stop.set)
        if duration_s is not None:
            asyncio.get_running_loop().call_later(duration_s, stop.set)
        await serve(config, stop, display, *displays, read_config=read_config)

    with asyncio.Runner(loop_factory=EventLoop) as runner:
        runner.run(monitor())


def _on_stop_signals(stop: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    if sys.platform == "win32":
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))
    else:
        loop.add_signal_handler(signal.SIGINT, stop)
        loop.add_signal_handler(signal.SIGTERM, stop)
        # A closed terminal stops the monitor cleanly, unless it was started with nohup.
        if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
            loop.add_signal_handler(signal.SIGHUP, stop)
