import numpy as np
import pytest

from streamer.config import AnalysisConfig
from streamer.errors import InputError
from streamer.files.template import analysis_settings, read_template, write_template
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape

TIME_S = np.arange(200) / 10


@pytest.mark.parametrize(
    "shape", [DEFAULT_SHAPE, PulseShape.from_table(np.sqrt(DEFAULT_SHAPE.at(TIME_S[:80])), 0.1)]
)
def test_a_saved_shape_reaches_the_engine_unchanged(tmp_path, shape):
    write_template(tmp_path / "shape.json", shape)
    loaded = analysis_settings(AnalysisConfig(template=tmp_path / "shape.json")).shape
    np.testing.assert_array_equal(loaded.at(TIME_S), shape.at(TIME_S))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,A", "streamer template"),
        ('{"streamer_template": 2}', "version 2"),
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
