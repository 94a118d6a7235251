import json
import math
from dataclasses import replace

import pytest

import daq_sim
from streamer.channel.processor import ChannelProcessor
from streamer.errors import InputError
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape
from streamer.offline.scoring import score
from streamer.offline.validation.results import Mean, to_json
from streamer.offline.validation.simulated import Study, run_studies
from tests.support.commands import invoke

HOURS = 0.4
GIVEN = {"shape": PulseShape(1.1, 3.0), "polarity": "positive"}


def score_directly(seed, **settings):
    recording = daq_sim.simulate("cell-b", hours=HOURS, seed=seed)
    processor = ChannelProcessor("B", AnalysisSettings(**settings))
    chunks = processor.receive(recording.samples["B"]) + processor.flush()
    peaks = [peak for chunk in chunks for peak in chunk.peaks]
    truth = recording.truth["B"]
    found = [peak.timestamp for peak in peaks], [peak.energy for peak in peaks]
    return score(*found, truth.onset_s, truth.energy_kev)


@pytest.mark.parametrize(("method", "shape_given"), [("matched", False), ("wavelet", True)])
def test_default_figures_are_the_fits_own_averaged_over_seeds(method, shape_given):
    (result,) = run_studies([Study("cell-b", method, (1, 2), shape_given, HOURS, cuts=(4, 20))])
    hints = GIVEN if shape_given else {}
    seeds = [score_directly(seed, method=method, **hints) for seed in (1, 2)]
    overall = result.at_default.overall
    assert overall.found_count == sum(seed.found_count for seed in seeds) > 0
    for figure in ("efficiency", "contamination", "resolution_kev"):
        mean = sum(getattr(seed, figure) for seed in seeds) / 2
        assert getattr(overall, figure).value == pytest.approx(mean)
    assert ("given" in result.shape_sources) == shape_given


def test_each_cut_gives_what_a_fit_set_to_it_would():
    (result,) = run_studies([Study("cell-b", "wavelet", (1,), hours=HOURS, cuts=(20, 1, 3))])
    counts = {point.cut: point.overall.found_count for point in result.cuts}
    assert list(counts) == [1, 3, 5, 20]
    assert counts[1] > counts[5] > counts[20]
    for cut, count in counts.items():
        assert count == score_directly(1, method="wavelet", snr_cut=cut, **GIVEN).found_count


@pytest.mark.long
def test_cells_are_scored_apart_and_alike_in_any_number_of_processes():
    study = Study("mache3", "wavelet", (1, 2), hours=0.2, cuts=(5,))
    studies = [study, replace(study, scenario="cell-a", seeds=(3,))]
    alone = list(run_studies(studies))
    assert [result.cell for result in alone] == ["A", "B", "C", "A"]
    assert all(result.at_default.overall.efficiency.value > 0.4 for result in alone)
    assert to_json(list(run_studies(studies, jobs=2))) == to_json(alone)


def test_stated_energy_errors_give_pulls_of_about_unit_width():
    (result,) = run_studies([Study("cell-b", "matched", (1, 2), hours=2, cuts=(5,))])
    assert result.pull_width.value == pytest.approx(1, abs=0.25)


def test_a_mean_leaves_out_seeds_without_a_figure():
    assert Mean.of([1.0, math.nan, 3.0]) == Mean(2.0, pytest.approx(1.0))
    assert math.isnan(Mean.of([1.0]).error)
    assert math.isnan(Mean.of([math.nan]).value)


def test_the_command_prints_the_figures_that_it_saves(tmp_path):
    path = tmp_path / "figures.json"
    outcome = invoke("validate", "--hours", 0.2, "--seeds", 2, "--cut", 10, "--output", path)
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert (outcome.exit_code, document["version"], len(document["results"])) == (0, 1, 4)
    rows = outcome.output.splitlines()[-4:]
    for row, result in zip(rows, document["results"], strict=True):
        assert result["muon_gain"] is result["muon_delay_s"] is None
        assert result["seeds"] == [1001, 1002]
        assert [point["cut"] for point in result["cuts"]] == [5, 10]
        efficiency = f"{100 * result['cuts'][0]['overall']['efficiency']['value']:.1f}"
        assert row.split()[:4] == [result["scenario"], result["method"], "given", efficiency]


def test_a_readout_is_scored_with_no_hints_after_a_gain_from_the_muons(tmp_path, monkeypatch):
    halved = replace(daq_sim.SCENARIOS["cell-a"], gain=0.5, readouts=(daq_sim.Readout(),))
    monkeypatch.setitem(daq_sim.SCENARIOS, "halved", halved)
    flags = "--hours", HOURS, "--seeds", 1, "--method", "matched", "--cut", 5
    outcome = invoke("validate", "--scenario", "halved", *flags, "-o", tmp_path / "figures.json")
    (result,) = json.loads((tmp_path / "figures.json").read_text())["results"]
    assert not result["shape_given"]
    assert result["muon_gain"]["value"] == pytest.approx(0.5, rel=0.03)
    assert result["cuts"][0]["overall"]["efficiency"]["value"] > 0.8
    assert "Taken from the muons before scoring: gain 0." in outcome.output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--scenario", "cell-z"], "cell-a, cell-b"),
        (["--hours", "nan"], "hours"),
        (["--cut", "1"], "matched must be 3 or more"),
        (["--output", "no/such/folder.json"], "cannot write"),
    ],
)
def test_bad_input_is_refused_with_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        invoke("validate", *arguments)
