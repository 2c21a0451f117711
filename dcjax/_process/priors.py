"""Which terms a kernel has, and the priors, bounds and starts of their hyperparameters.

Inputs lie in [−1, 1] and latents have unit variance, so one prior serves every problem.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from dcjax._process.kernel import Kernel, Terms
from dcjax._runtime.arrays import as_working
from dcjax.config import Config


class ByTerm(NamedTuple):
    """One value for each kind of hyperparameter, on the scale that `Terms` stores."""

    input_precision: float
    feature_precision: float
    bend: float
    input_slope: float
    feature_slope: float
    amplitude: float
    constant: float
    noise: float

    def vector(self, inputs: int, features: int) -> Float[np.ndarray, " p"]:
        """The values, repeated for each input and feature."""
        counts = [inputs, features]
        precision, slope = np.repeat(self[:2], counts), np.repeat(self[3:5], counts)
        return Terms(precision, np.full(inputs, self.bend), slope, *self[5:]).packed()


# A simulator is expected to be smooth across the box, nearly free of noise, and nearly linear in the level below.
MEAN = ByTerm(-0.7, -2, 0, -2, 1, -1, 0, -9)
DEVIATION = ByTerm(2, 2, 0.5, 2, 2, 3, 2, 5)
# At a bound a term is as good as absent, or swamps all the others.
LOWER = ByTerm(-14, -14, -3, -16, -16, -16, -8, -32)
UPPER = ByTerm(9, 6, 3, 10, 12, 12, 8, 1)
# Added to the log precisions and the log noise: a single start can end by explaining everything as noise.
STARTS = ((0, 0), (2, 0), (4, 4))


class Prior(NamedTuple):
    """Independent normal priors on the hyperparameters, within bounds."""

    mean: Float[Any, " p"]
    precision: Float[Any, " p"]
    lower: Float[Any, " p"]
    upper: Float[Any, " p"]

    def loss(self, theta: Float[Array, " p"]) -> Float[Array, ""]:
        """The negative log density, up to a constant."""
        return (self.precision * (theta - self.mean) ** 2).sum() / 2


def kernel_and_prior(inputs: int, features: int, matern: bool, fed: bool, config: Config) -> tuple[Kernel, Prior]:
    """A kernel at the mean of its prior, and that prior. It uses the features only if it is `fed`."""
    trend, bend = "trend" not in config.without, "bend" not in config.without
    active = ByTerm(1, fed, bend, trend, trend and fed, 1, trend, 1).vector(inputs, features)
    # Terms that add up share one budget. The default model's features are scaled to do so already.
    per_feature = np.log(max(features, 1)) if "whole_field" in config.without else 0
    shared_out = ByTerm(np.log(inputs), per_feature, 0, np.log(inputs), 0, 0 if trend else MEAN.amplitude, 0, 0)
    mean, deviation, lower, upper = (values.vector(inputs, features) for values in (MEAN, DEVIATION, LOWER, UPPER))
    mean -= shared_out.vector(inputs, features)
    precision = active * ("priors" not in config.without) / deviation**2
    prior = Prior(mean, precision, np.where(active > 0, lower, mean), np.where(active > 0, upper, mean))
    return as_working((Kernel(mean, active, matern), prior))


def starting_points(kernel: Kernel, width: int) -> Float[Any, "starts p"]:
    """Smooth and exact, then rougher."""
    index = np.arange(len(kernel.theta))
    shifts = np.stack([rough * (index < width) + noisy * (index == index[-1]) for rough, noisy in STARTS])
    return kernel.theta + kernel.active * shifts.astype(kernel.theta.dtype)
