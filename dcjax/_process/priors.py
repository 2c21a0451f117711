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

    input_precision: Any = 0
    feature_precision: Any = 0
    bend: Any = 0
    input_slope: Any = 0
    feature_slope: Any = 0
    amplitude: Any = 0
    constant: Any = 0
    noise: Any = 0

    def vector(self, inputs: int, features: int) -> Float[np.ndarray, " p"]:
        """The values, repeated for each input and feature."""
        precision = np.repeat([self.input_precision, self.feature_precision], [inputs, features])
        slope = np.repeat([self.input_slope, self.feature_slope], [inputs, features])
        return np.hstack(
            Terms(precision, np.full(inputs, self.bend), slope, self.amplitude, self.constant, self.noise)
        ).astype(float)


# A simulator is expected to be smooth across the box, nearly free of noise, and nearly linear in the level below.
_TABLE = ByTerm(
    # The mean, the deviation, and bounds at which a term is as good as absent, or swamps all the others.
    input_precision=(-0.7, 2, -14, 9),
    feature_precision=(-2, 2, -14, 6),
    bend=(0, 0.5, -3, 3),
    input_slope=(-2, 2, -16, 10),
    feature_slope=(1, 2, -16, 12),
    amplitude=(-1, 3, -16, 12),
    constant=(0, 2, -8, 8),
    noise=(-9, 5, -32, 1),
)
MEAN, DEVIATION, LOWER, UPPER = (ByTerm(*column) for column in zip(*_TABLE, strict=True))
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


def kernel_and_prior(
    inputs: int, features: int, family: int, uses_features: bool, config: Config
) -> tuple[Kernel, Prior]:
    """A kernel at the mean of its prior, and that prior."""
    trend = "trend" not in config.without
    always = ByTerm(input_precision=True, feature_precision=uses_features, amplitude=True, noise=True)
    active = always._replace(
        bend="bend" not in config.without, input_slope=trend, feature_slope=trend and uses_features, constant=trend
    ).vector(inputs, features)
    # Terms that add up share one budget. The default model's features are scaled to do so already.
    shared_out = ByTerm(
        input_precision=np.log(inputs),
        feature_precision=np.log(max(features, 1)) if "whole_field" in config.without else 0,
        input_slope=np.log(inputs),
        amplitude=0 if trend else MEAN.amplitude,
    )
    mean, deviation, lower, upper = (values.vector(inputs, features) for values in (MEAN, DEVIATION, LOWER, UPPER))
    mean -= shared_out.vector(inputs, features)
    precision = active * ("priors" not in config.without) / deviation**2
    prior = Prior(mean, precision, np.where(active > 0, lower, mean), np.where(active > 0, upper, mean))
    return as_working((Kernel(mean, active, family), prior))


def starting_points(kernel: Kernel, width: int) -> Float[Any, "starts p"]:
    """Smooth and exact, then rougher."""
    index = np.arange(len(kernel.theta))
    shifts = np.stack([rough * (index < width) + noisy * (index == index[-1]) for rough, noisy in STARTS])
    return kernel.theta + kernel.active * shifts.astype(kernel.theta.dtype)
