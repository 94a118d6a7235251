import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from daq_sim import SCENARIOS, Fault, Simulator, simulate
from daq_sim.cli import app
from daq_sim.errors import ScenarioError
from daq_sim.faults import FAULT_KINDS, parse_faults
from daq_sim.publisher import Publisher
from daq_sim.response import unit_pulse

TIME_S = np.arange(9000) / 10


def run(*faults):
    return simulate("cell-b", hours=0.25, seed=2, faults=faults)


def change(*faults):
    return run(*faults).samples["B"] - run().samples["B"]


def pulse(onset_s, width_factor=1.0):
    return unit_pulse(np.maximum(TIME_S - onset_s, 0), 1.1 * width_factor, 3.0 * width_factor)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (Fault("jump", 100, -7), -7.0 * (TIME_S >= 100)),
        (Fault("spike", 100), 50.0 * (TIME_S == 100)),
        (Fault("wrong-sign", 100.03), -60 * pulse(100.03)),
        (Fault("huge", 100.03), 1000 * pulse(100.03, width_factor=1.05)),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_fault_adds_its_form_and_nothing_else(fault, expected):
    np.testing.assert_allclose(change(fault), expected, atol=1e-9)


def test_a_heater_step_rises_and_falls_with_the_decay_time():
    added = change(Fault("heater", 100, 10, 200))
    assert added[[999, 1030, 2900, 3030, 5000]] == pytest.approx([0, 6.32, 10, 3.68, 0], abs=0.01)


def test_the_readout_clips_sticks_and_drops_out():
    clean = run().samples["B"]
    faults = Fault("stuck", 100), Fault("flat", 300), Fault("nan", 500), Fault("clip", 600, 1)
    expected = clean.copy()
    expected[1000:2200], expected[3000:4200], expected[5000:5300] = clean[999], 0, np.nan
    expected[6000:] = np.minimum(clean[6000:], 101)
    np.testing.assert_array_equal(run(*faults).samples["B"], expected)


def test_noise_doubles():
    quiet = replace(SCENARIOS["cell-b"], sources=())
    samples = simulate(quiet, hours=0.25, faults=[Fault("noise", 450)]).samples["B"]
    noise = [np.diff(half).std() / np.sqrt(2) for half in np.split(samples, 2)]
    assert noise == pytest.approx([1, 2], rel=0.05)


def test_a_burst_adds_true_pulses_and_keeps_the_others():
    clean, burst = run().truth["B"], run(Fault("burst", 100)).truth["B"]
    added = np.setdiff1d(burst.onset_s, clean.onset_s)
    assert len(added) == len(burst.onset_s) - len(clean.onset_s)
    assert len(added) == pytest.approx(99 * 0.031 * 120, rel=0.2)
    assert added.min() >= 100
    assert added.max() < 220


def test_each_pulse_has_the_time_constants_that_the_drift_has_reached():
    truth = run().truth["B"]
    expected = sum(
        energy * (pulse(onset_s, np.interp(onset_s, [100, 700], [1, 1.5])) - pulse(onset_s))
        for onset_s, energy in zip(truth.onset_s, truth.energy_kev, strict=True)
    )
    np.testing.assert_allclose(change(Fault("drift", 100, 1.5, 600)), expected, atol=1e-6)


def test_a_fault_in_one_cell_leaves_the_others_and_is_in_its_truth():
    fault = Fault("huge", 100, cell="B")
    clean, hit = (simulate("mache3", hours=0.1, faults=faults) for faults in ([], [fault]))
    np.testing.assert_array_equal(hit.samples["A"], clean.samples["A"])
    assert (hit.truth["A"].faults, hit.truth["B"].faults) == ((), (fault,))
    assert "huge" in hit.truth["B"].kind


def test_the_faulty_scenario_has_every_kind_and_ignores_block_size():
    whole, scenario = simulate("faulty"), SCENARIOS["faulty"]
    assert {fault.kind for fault in whole.truth["B"].faults} == set(FAULT_KINDS)
    blocks = Simulator(scenario).blocks(scenario.sample_count, size=333)
    np.testing.assert_array_equal(np.hstack([b.samples[0] for b in blocks]), whole.samples["B"])


def test_a_written_file_has_faults_gain_and_offset_at_full_precision(tmp_path):
    file, listed = tmp_path / "run.csv", tmp_path / "faults.csv"
    flags = "--hours 0.25 --seed 2 --gain -1e-7 --offset 0.5 --fault nan:10 --fault"
    arguments = [*flags.split(), "spike:100,size=9,count=2,every=50", "--fault-truth", str(listed)]
    assert CliRunner().invoke(app, ["write", str(file), *arguments]).exit_code == 0
    expected = run(Fault("nan", 10), Fault("spike", 100, 9), Fault("spike", 150, 9)).samples["B"]
    volts = np.loadtxt(file, delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose((volts - 0.5) / -1e-7, expected, atol=1e-4)
    rows = csv.DictReader(listed.read_text().splitlines())
    assert [(row["kind"], float(row["at_s"])) for row in rows] == [
        ("nan", 10),
        ("spike", 100),
        ("spike", 150),
    ]


def test_the_feed_sends_null_for_a_missing_sample():
    simulator = Simulator(replace(SCENARIOS["cell-b"], faults=(Fault("nan", 0.1),)))
    with Publisher("tcp://127.0.0.1:*", simulator) as publisher:
        samples = json.loads(publisher._encode(simulator.read(2), 0.0))["samples"]["B"]
    assert samples == [pytest.approx(100, abs=5), None]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("quake:1", "choose from jump"),
        ("jump", "KIND:S"),
        ("jump:1,height=3", "size="),
        ("spike:1,count=3", "every="),
        ("spike:1,for=3", "takes no duration"),
        ("stuck:1,size=3", "takes no size"),
        ("jump:-1", "zero or more"),
        ("noise:1,size=0", "positive"),
        ("burst:1,size=1e9", "from 1 to 1000"),
        ("jump:1,cell=Z", "names cell 'Z'"),
    ],
)
def test_a_bad_fault_is_refused_with_its_cause(text, cause):
    with pytest.raises(ScenarioError, match=cause):
        run(*parse_faults(text))
