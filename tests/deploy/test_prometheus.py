import asyncio
import re
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp

from streamer.config.http import DEFAULT_HTTP_PORT
from tests.support.brokers import PATIENCE_S, free_port, system_program, until
from tests.support.live import monitoring, program, pulses
from tests.support.manual import ROOT

FOLDER = ROOT / "deploy/prometheus"


def promtool(*arguments, text=None):
    command = [system_program("promtool"), *arguments]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_promtool_accepts_the_config_and_the_rules_pass_their_tests():
    promtool("check", "config", FOLDER / "prometheus.yml")
    promtool("test", "rules", Path(__file__).with_name("rules_test.yml"))


async def test_prometheus_scrapes_every_metric_that_the_rules_and_docs_name(daq, tmp_path):
    async with monitoring(daq, stale_s=0.5) as running, aiohttp.ClientSession() as http:
        target, address = urlsplit(running.page_url).netloc, f"127.0.0.1:{free_port()}"
        config = (FOLDER / "prometheus.yml").read_text().replace("15s", "1s")
        config = config.replace(f"127.0.0.1:{DEFAULT_HTTP_PORT}", target)
        (tmp_path / "config").write_text(config.replace("rules.yml", str(FOLDER / "rules.yml")))
        await daq.subscribed()
        daq.send({"A": pulses(900, range(100, 800, 50)).tolist()})
        # Silence gives the alarms a series.
        await until(lambda: running.overview().alarms)
        async with http.get(f"http://{target}/metrics") as response:
            promtool("check", "metrics", text=await response.text())
        async with http.get(f"http://{target}/healthz") as response:
            assert response.status == 503
        async with program(
            system_program("prometheus"),
            f"--config.file={tmp_path / 'config'}",
            f"--storage.tsdb.path={tmp_path / 'data'}",
            f"--web.listen-address={address}",
        ) as prometheus:
            await prometheus.says("Server is ready")
            scraped = await first_scrape(http, address)
    assert (scraped["up"], scraped["streamer_channel_peaks_total"]) == (1, 14)
    slow = {"streamer_slow_value"}  # This feed has no slow channel.
    ours = {name for name in scraped if name.startswith("streamer_")}
    assert set(re.findall(r"streamer_\w+", (FOLDER / "rules.yml").read_text())) <= ours
    assert (
        set(re.findall(r"streamer_\w+", (ROOT / "docs/dashboards.md").read_text())) == ours | slow
    )


async def first_scrape(http, address):
    async with asyncio.timeout(PATIENCE_S):
        while True:
            query = {"query": '{job="streamer"}'}
            async with http.get(f"http://{address}/api/v1/query", params=query) as response:
                if result := (await response.json())["data"]["result"]:
                    return {it["metric"]["__name__"]: float(it["value"][1]) for it in result}
            await asyncio.sleep(0.1)
