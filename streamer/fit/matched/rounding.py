"""The least noise that the fit may assume of a converter whose own noise is below one count."""

import numpy as np

from streamer.fit.matched.model import Model
from streamer.fit.noise import NoiseModel
from streamer.fit.quantisation import HEIGHT_ERROR_COUNTS
from streamer.fit.sampling import FitSampling
from streamer.fit.template.shape import PulseShape


def rounding_model(shape: PulseShape, sampling: FitSampling, step: float) -> Model:
    """White noise of two values a `step` apart, inflated until a stair is no pulse."""
    noise = NoiseModel(np.ones(1), step / 2, step / 2)
    inflation = HEIGHT_ERROR_COUNTS * step / height_error(Model(shape, sampling, noise))
    return Model(shape, sampling, noise, max(inflation, 1.0))


def height_error(model: Model) -> float:
    """Of a lone pulse, in signal units."""
    return model.sigma / float(np.linalg.norm(model.templates.optimal_filter))


def above_rounding(model: Model, step: float) -> Model:
    """The model, or that of rounding if it promises heights finer than rounding allows."""
    if step == 0 or height_error(model) > 0.99 * HEIGHT_ERROR_COUNTS * step:
        return model
    return rounding_model(model.shape, model.sampling, step)
