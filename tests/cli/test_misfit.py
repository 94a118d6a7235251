"""A shape that does not describe the pulses, from the samples to each output."""

import csv

import pytest

from streamer.fit.template.learner import TemplateLearner
from tests.support.bench import Bench
from tests.support.commands import invoke
from tests.support.live import ANALYSIS, pulses
from tests.support.signals import SHAPE_FLAGS, save_csv, shape_check

SAMPLES = pulses(1500, range(30, 1480, 50), height=200.0)


@pytest.fixture
def recording(tmp_path):
    return save_csv(tmp_path / "a.csv", A=SAMPLES)


def test_analyze_warns_of_a_wrong_given_shape_everywhere(recording, tmp_path):
    report = tmp_path / "r.html"
    outcome = invoke("analyze", recording, "--rise", 1.1, "--decay", 4.5, "--report", report)
    assert "WARNING: Large pulses differ from the template by" in outcome.stdout
    html = report.read_text("utf-8")
    for text in (outcome.stderr, html):
        assert "A: Large pulses differ" in text
        assert "Leave them out to have the shape learned." in text
    assert '"Mean of ' in html
    assert "<b>Shape against energy</b>" in html


def test_the_right_shape_gives_no_warning_and_figures_near_one(recording, tmp_path):
    outcome = invoke("analyze", recording, *SHAPE_FLAGS, "--output", tmp_path / "peaks.csv")
    assert "warning:" not in outcome.output.lower()
    rows = list(csv.DictReader((tmp_path / "peaks.csv").read_text().splitlines()))
    for name, within in (("chi2", 0.8), ("rise_ratio", 0.15), ("decay_ratio", 0.15)):
        assert [float(row[name]) for row in rows] == pytest.approx([1] * 29, abs=within)


def test_template_saves_a_shape_that_fits_badly_and_warns(recording, tmp_path, monkeypatch):
    bad = property(lambda learner: shape_check(0.08), lambda learner, check: None)
    monkeypatch.setattr(TemplateLearner, "check", bad)
    outcome = invoke("template", recording, "--output", tmp_path / "t.json")
    assert "differ from the template by 8.0%. The pulses may be" in outcome.stderr
    assert (tmp_path / "t.json").exists()


def test_the_monitor_raises_the_alarm_and_clears_it_once_the_shape_is_left_out():
    bench = Bench(analysis=ANALYSIS | {"decay": 4.5})
    bench.play(A=SAMPLES)
    assert "Leave them out" in bench.on("A/alarm/shape_mismatch")[-1]["message"]
    bench.restart(analysis={"rate": 10.0})
    bench.play(len(SAMPLES), A=SAMPLES)
    story = [action for name, action in bench.story() if name == "shape_mismatch"]
    assert story == ["raised", "cleared"]
    assert bench.on("A/peak")[-1]["decay_ratio"] == pytest.approx(1, abs=0.1)
