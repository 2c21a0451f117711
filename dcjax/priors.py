"""Which terms a kernel has, and the priors, bounds and starts of their hyperparameters.

Inputs lie in [−1, 1] and latents have unit variance, so one prior serves every problem.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax.config import Config
from dcjax.process import Kernel, Terms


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


MEAN = ByTerm(-0.7, -2, 0, -2, 1, -1, 0, -9)
DEVIATION = ByTerm(2, 2, 0.5, 2, 2, 3, 2, 5)
LOWER = ByTerm(-14, -14, -3, -16, -16, -16, -8, -32)
UPPER = ByTerm(9, 6, 3, 10, 12, 12, 8, 1)
# Added to the log precisions and the log noise: a single start can end by explaining everything as noise.
STARTS = ((0, 0), (2, 0), (4, 4))


def prior(inputs: int, features: int, matern: bool, fed: bool, config: Config) -> tuple[Kernel, dict[str, Any]]:
    """A kernel at its prior mean, and the prior and bounds as fields of a `Problem`."""
    trend, bend = "trend" not in config.without, "bend" not in config.without
    active = ByTerm(1, fed, bend, trend, trend and fed, 1, trend, 1).vector(inputs, features)
    # Terms that add up share one budget. The default model's features are scaled to do so already.
    crowd = np.log(max(features, 1)) * ("whole_field" in config.without)
    shared_out = ByTerm(np.log(inputs), crowd, 0, np.log(inputs), 0, 0 if trend else MEAN.amplitude, 0, 0)
    mean, deviation, lower, upper = (values.vector(inputs, features) for values in (MEAN, DEVIATION, LOWER, UPPER))
    mean -= shared_out.vector(inputs, features)
    return Kernel(mean, active, matern), {
        "prior_mean": mean,
        "prior_precision": active * ("priors" not in config.without) / deviation**2,
        "lower": np.where(active > 0, lower, mean),
        "upper": np.where(active > 0, upper, mean),
    }


def starting_points(kernel: Kernel, width: int) -> Float[np.ndarray, "starts p"]:
    """Smooth and exact, then rougher."""
    index = np.arange(len(kernel.theta))
    shifts = np.stack([rough * (index < width) + noisy * (index == index[-1]) for rough, noisy in STARTS])
    return kernel.theta + kernel.active * shifts.astype(kernel.theta.dtype)
