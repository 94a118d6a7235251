"""The state of a fit is plain data, which a checkpoint can encode from the annotations alone."""

import dataclasses
import types
from typing import Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import pytest

from daq_sim import Fault, simulate
from streamer.fit.preprocessing import start_fit
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.learner import TemplateLearner
from streamer.fit.window import Window


def rebuilt(value, kind):
    """A copy made from public fields only, each of which must have exactly its annotated type."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        return None if value is None else rebuilt(value, arguments[0])
    if origin is Literal:
        assert value in arguments
        return value
    if isinstance(value, np.ndarray):
        return value.copy()
    assert type(value) is (origin or kind)
    if origin in (list, tuple):
        return origin(rebuilt(item, arguments[0]) for item in value)
    if kind in (bool, int, float, str, Window):
        return value
    assert dataclasses.is_dataclass(kind) or issubclass(kind, tuple)
    assert not hasattr(kind, "__post_init__")
    hints = get_type_hints(kind)
    assert not any(name.startswith("_") for name in hints)
    return kind(**{name: rebuilt(getattr(value, name), hint) for name, hint in hints.items()})


def results(samples, settings, restore):
    learner, raw, settled = TemplateLearner.open(settings, 8192), Window(), []
    raw.extend(samples[:3000])
    choice = learner.look(raw, *start_fit(settings, *learner.first_choice, 0), final=True)
    preprocessor, method = start_fit(settings, *choice, 0)
    while (due := preprocessor.raw_position(method.due)) < len(samples):
        learner, preprocessor, method = map(restore, (learner, preprocessor, method))
        raw.extend(samples[raw.end : due])
        if choice := learner.look(raw, preprocessor, method, final=False):
            method.use_shape(choice.shape)
        settled.append(preprocessor.fit(method, raw, due, final=False))
        learner.note(method, settled[-1])
    return settled


@pytest.mark.parametrize("method", ["matched", "wavelet"])
def test_a_fit_rebuilt_from_its_fields_at_every_hop_gives_the_same_results(method):
    faults = [Fault("jump", 500), Fault("heater", 900), Fault("nan", 1400), Fault("noise", 2000)]
    samples = simulate("rough", hours=1, seed=5, faults=faults).samples["B"]
    settings = AnalysisSettings(method=method)
    steady = results(samples, settings, lambda state: state)
    assert results(samples, settings, lambda state: rebuilt(state, type(state))) == steady
    assert sum(len(result.pulses) for result in steady) > 20
