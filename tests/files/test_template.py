import json
import math
from dataclasses import asdict, replace

import numpy as np
import pytest

from streamer.config import AnalysisConfig
from streamer.errors import InputError
from streamer.files.settings import analysis_settings
from streamer.files.template import read_template, write_template
from streamer.fit.template.scatter import PulseScatter
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape

TIME_S = np.arange(-20, 200) / 10
TABLE = np.sqrt(DEFAULT_SHAPE.at(TIME_S[20:100]))
SCATTER = {
    "width": 0.02,
    "misfit": [0.001, 0.002, 0.003, 0.004, 0.005, 0.006, 0.007, 0.008, 0.009],
    "height": 3e-7,
    "width_trend": 0.03,
    "misfit_trend": [0.09, 0.08, 0.07, 0.06, 0.05, 0.04, 0.03, 0.02, 0.0],
}
# Spelt out, since later versions have to go on reading exactly this.
FORMAT_2 = {
    "streamer_template": 2,
    "rise_s": 1.0,
    "decay_s": 2.0,
    "step_s": 1.0,
    "values": [0.0, 0.1, 0.5, 1.0, 0.5, -0.1, 0.0],
    "lead_steps": 2,
    "scatter": SCATTER,
}


def loaded(tmp_path, content):
    (tmp_path / "shape.json").write_text(json.dumps(content))
    return read_template(tmp_path / "shape.json")


@pytest.mark.parametrize("height", [3e-7, math.inf])
@pytest.mark.parametrize(
    "shape",
    [DEFAULT_SHAPE, PulseShape.from_table(TABLE, 0.1), PulseShape.from_table(TABLE, 0.1, 5)],
)
def test_a_saved_shape_reaches_the_engine_unchanged(tmp_path, shape, height):
    shape = replace(shape, scatter=PulseScatter(0.02, (0.01,) * 9, height, 0.03, (0.04,) * 9))
    write_template(tmp_path / "shape.json", shape)
    read = analysis_settings(AnalysisConfig(template=tmp_path / "shape.json")).shape
    np.testing.assert_array_equal(read.at(TIME_S), shape.at(TIME_S))
    np.testing.assert_equal(asdict(read), asdict(shape))


def test_format_2_is_read_and_written_as_documented(tmp_path):
    shape = loaded(tmp_path, FORMAT_2)
    assert shape.at(np.array([-3.0, -1.0, 1.0, 3.0])) == pytest.approx([0, 0.1, 1, -0.1])
    write_template(tmp_path / "again.json", shape)
    assert json.loads((tmp_path / "again.json").read_text()) == FORMAT_2


def test_format_1_starts_at_its_onset_and_may_hold_other_keys(tmp_path):
    shape = loaded(tmp_path, FORMAT_2 | {"streamer_template": 1, "note": "cell B"})
    assert shape.at(np.arange(-1.0, 7)) == pytest.approx([0, *FORMAT_2["values"]])
    assert shape.scatter == PulseScatter()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lead_steps": -1}, "lead_steps"),
        ({"lead_steps": 4}, "onset before the maximum"),
        ({"lead_step": 2}, "lead_step: Extra"),
        ({"values": None}, "need values"),
        ({"values": [0, 1, math.nan, 0]}, "values: 2: .*finite"),
        ({"values": [0, -1, -0.5, 0]}, "positive pulse"),
        ({"step_s": 1e6}, "may span at most"),
        ({"scatter": {}}, "scatter: width: Field required"),
        ({"scatter": SCATTER | {"width": 0}}, "scatter: width"),
        ({"scatter": SCATTER | {"height": -1}}, "scatter: height"),
        ({"scatter": SCATTER | {"width_trend": 1e200}}, "scatter: width_trend"),
        ({"scatter": SCATTER | {"misfit": [0.1] * 8}}, "scatter: misfit: .*9 items"),
        ({"scatter": SCATTER | {"misfit_trend": [-0.1] * 9}}, "scatter: misfit_trend: 0"),
    ],
)
def test_a_damaged_template_of_format_2_is_refused_with_the_cause(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, FORMAT_2 | change)


def test_a_shape_that_could_not_be_read_back_is_not_saved(tmp_path):
    with pytest.raises(InputError, match=r"width: .*finite"):
        write_template(tmp_path / "t.json", replace(DEFAULT_SHAPE, scatter=PulseScatter(math.nan)))
    assert not (tmp_path / "t.json").exists()


def test_an_oversized_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="over 16 MiB"):
        loaded(tmp_path, FORMAT_2 | {"values": [0.123456789] * 1_400_000})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,A", "streamer template"),
        ('{"streamer_template": 3}', "version 3: update"),
        (json.dumps(FORMAT_2)[:-20], "Invalid JSON"),
        ('{"streamer_template": 1, "rise_s": -1, "decay_s": 3}', "rise_s"),
        ('{"streamer_template": 1, "rise_s": 1, "decay_s": 3, "values": [0,1,1,0]}', "step_s"),
    ],
)
def test_a_bad_template_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "shape.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_template(tmp_path / "shape.json")


@pytest.mark.parametrize(("given", "found", "used"), [(20, 5, 20), (None, 5, 5), (None, None, 10)])
def test_the_rate_is_the_given_one_else_the_recordings_else_10_hz(given, found, used):
    assert analysis_settings(AnalysisConfig(rate=given), found).rate_hz == used
