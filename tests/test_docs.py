"""The manual, held against the code."""

import csv
import json
import re
import shlex
import tomllib
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import daq_sim.cli
import streamer.cli.main
from streamer.config import Config, load_config
from streamer.config import alarm_guidance as guidance
from streamer.config.alarms import BandConfig
from streamer.feed.formats import decode_json
from tests.support.manual import PAGES, ROOT, examples, prose_of, quoted, table_under, text_of

APPS = {"streamer": streamer.cli.main.app, "daq-sim": daq_sim.cli.app}
COMMANDS = {
    (program, name): command
    for program, app in APPS.items()
    for name, command in get_command(app).commands.items()
}
QUICK = [["daq-sim", "write"], ["streamer", "analyze"], ["streamer", "template"]]
# Their Python needs a peer: see tests/service/test_manual.py and tests/feed/test_curve.py.
# That of the store needs a stored week: see tests/store/test_questions.py.
RUN_ELSEWHERE = ("first-day.md", "security.md", "store.md")
TABLES = {
    name: field.annotation
    for name, field in Config.model_fields.items()
    if not get_args(field.annotation)
} | {"alarms.bands.NAME": BandConfig}


def having(language, but=()):
    return [page for page in PAGES if examples(page, language) and page not in but]


def command_lines(page):
    blocks = examples(page, "sh") + examples(page, "text")
    lines = "\n".join(blocks).replace("\\\n", " ").splitlines()
    ours = (line for line in lines if line.startswith(("streamer ", "daq-sim ")))
    return [shlex.split(line.removesuffix("&"), comments=True) for line in ours]


def quick_lines(page):
    """Those that work on the manual's one small recording, in this process."""
    return [
        words
        for words in command_lines(page)
        if words[:2] in QUICK and words[2] == "run.csv" and not {"--jobs", "--scheduler"} & {*words}
    ]


def flags_of(command):
    return {flag for one in command.params for flag in one.opts + one.secondary_opts}


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links_of(page):
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page))


@pytest.fixture(autouse=True)
def _in_own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", having("python", but=RUN_ELSEWHERE))
def test_python_examples_run(page):
    names = {}
    for code in examples(page, "python"):
        exec(compile(code, page, "exec"), names)


@pytest.mark.parametrize("page", having("toml"))
def test_toml_examples_load(page):
    for text in examples(page, "toml"):
        Path("streamer.toml").write_text(text, "utf-8")
        assert load_config(Path("streamer.toml")) != Config()


def test_the_json_example_is_a_feed_message():
    (text,) = examples("daq.md", "json")
    samples = decode_json(text.encode()).samples
    assert {name: block.tolist() for name, block in samples.items()} == json.loads(text)["samples"]


@pytest.mark.parametrize("page", [page for page in PAGES if command_lines(page)])
def test_command_lines_are_understood(page):
    for program, name, *arguments in command_lines(page):
        assert COMMANDS[program, name].make_context(name, arguments).args == []


@pytest.mark.parametrize("page", [page for page in PAGES if quick_lines(page)])
def test_quick_command_lines_run(page):
    for program, *arguments in [["daq-sim", "write", "run.csv", "--hours=1"], *quick_lines(page)]:
        outcome = CliRunner().invoke(APPS[program], arguments, catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output


def test_a_helium_3_user_gets_from_a_sweep_and_a_log_to_kev():
    page = "helium-3.md"
    wire, numbers, gain = examples(page, "toml")[:3]

    def run(program, *arguments):
        outcome = CliRunner().invoke(APPS[program], arguments, catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    write, sweep, calibrate, analyze = command_lines(page)[:4]
    run(*write)
    printed, shown = tomllib.loads(run(*sweep)), tomllib.loads(numbers)["wires"]["B"]
    assert all(shown[key] == pytest.approx(value, abs=1e-5) for key, value in printed.items())
    Path("cell.toml").write_text(wire, "utf-8")
    printed_gain = run(*calibrate)
    gains = [tomllib.loads(text)["channels"]["B"]["gain"] for text in (printed_gain, gain)]
    assert gains[0] == pytest.approx(gains[1], rel=0.01)
    Path("cell.toml").write_text(wire + printed_gain, "utf-8")
    run(*analyze)
    peaks = list(csv.DictReader(Path("peaks.csv").read_text("utf-8").splitlines()))
    energies_kev = np.array([float(peak["energy"]) for peak in peaks])
    assert {peak["unit"] for peak in peaks} == {"keV"}
    assert np.median(energies_kev[energies_kev > 500]) == pytest.approx(764, rel=0.02)
    assert "Energy (keV)" in Path("spectrum.html").read_text("utf-8")


@pytest.mark.long
def test_the_calibration_example_is_what_its_command_prints():
    for program, *arguments in command_lines("calibration.md"):
        outcome = CliRunner().invoke(APPS[program], arguments, catch_exceptions=False)
    printed, shown = outcome.stdout.strip(), examples("calibration.md", "toml")[0].strip()
    number = re.compile(r"\d+(?:\.\d+)?")
    assert number.sub("N", shown) == number.sub("N", printed)
    # Another processor may change a last digit, and errors are shown with only one or two.
    assert list(map(float, number.findall(shown))) == pytest.approx(
        list(map(float, number.findall(printed))), rel=0.1
    )


def test_the_messages_of_the_troubleshooting_page_are_in_the_source():
    paths = [path for suffix in ("py", "js") for path in (ROOT / "streamer").rglob(f"*.{suffix}")]
    source = "".join(path.read_text("utf-8") for path in paths)
    messages = re.findall(r"^\| `([^`]* [^`]*)` \|", prose_of("troubleshooting.md"), re.MULTILINE)
    assert len(messages) > 20
    assert [message for message in messages if message not in source] == []


def test_every_picture_is_shown():
    shown = {Path(path).name for page in PAGES for path, _ in links_of(page) if "pictures/" in path}
    assert shown == {path.name for path in (ROOT / "docs" / "pictures").iterdir()}


def test_every_command_and_flag_is_in_the_manual():
    listed = [name for row in table_under("settings.md", "Commands") for name in quoted(row[0])]
    assert sorted(listed) == sorted(map(" ".join, COMMANDS))
    named = set(re.findall(r"--[a-z-]+", " ".join(map(text_of, PAGES))))
    for name, command in COMMANDS.items():
        for one in command.params:
            flags = {*one.opts, *one.secondary_opts}
            assert one.param_type_name == "argument" or flags & named, (name, flags)


@pytest.mark.parametrize("page", PAGES)
def test_the_flags_and_files_that_a_page_names_exist(page):
    known = {"--help"}.union(*map(flags_of, COMMANDS.values()))
    for span in quoted(prose_of(page)):
        if span.startswith(("--", "streamer ", "daq-sim ")):
            assert set(re.findall(r"--[a-z-]+", span)) <= known, span
        if re.fullmatch(r"(streamer|daq_sim|tests|deploy)/[\w/]*(/|\.\w+)", span):
            assert (ROOT / span).exists(), span


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in links_of(page):
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target.name), f"{path}#{anchor}"


def test_the_readme_lists_every_page_once():
    listed = re.findall(r"\(docs/(\S+)\)", str(table_under("README.md", "Documentation")))
    assert sorted(["README.md", *listed]) == sorted(PAGES)


@pytest.mark.parametrize("table", TABLES)
def test_the_settings_have_every_key_with_its_default_and_flag(table):
    fields, rows = TABLES[table].model_fields, table_under("settings.md", f"`[{table}]`")
    keys = [key for row in rows for key in quoted(row[0])]
    for key in fields.keys() - keys:
        assert f"`[{table}.{key}.NAME]`" in prose_of("settings.md"), f"{key} is missing"
    assert set(keys) <= fields.keys()
    for names, default, *rest in rows:
        shown = tomllib.loads(f"x = {default[1:-1]}")["x"] if default[:1] == "`" else None
        for key in quoted(names):
            true = None if fields[key].is_required() else fields[key].default
            assert shown == json.loads(json.dumps(true)), key
        assert set(quoted(" ".join(rest[:-1]))) <= flags_of(COMMANDS["streamer", "run"])


def test_every_alarm_is_described():
    rows = table_under("alarms.md", "The alarms")
    described = {name for row in rows for name in quoted(row[0])}
    assert described == guidance.GUIDANCE.keys()


def test_the_packages_are_listed_in_the_order_that_is_enforced():
    linter = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]
    rows = [quoted(row[0] + row[2]) for row in table_under("architecture.md", "Packages")]
    assert [package for package, _ in rows] == linter["contracts"][0]["layers"]
    assert all((ROOT / "streamer" / package / start).exists() for package, start in rows)
