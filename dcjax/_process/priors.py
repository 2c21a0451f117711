"""Which terms a kernel has, and the priors, bounds and starts of their hyperparameters.

Inputs lie in [−1, 1] and latents have unit variance, so one prior serves every problem.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._process.kernel import Kernel, Terms
from dcjax._runtime.arrays import as_working, namespace
from dcjax.config import Config

# A bend that stopped at the edge of the box would be a kink that the error bars know nothing of.
BEND_REACH = 2.0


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
    input_precision=(-0.7, 3, -14, 9),
    feature_precision=(-2, 2, -14, 6),
    bend=(0, 0.5, -3, 3),
    input_slope=(-2, 2, -16, 10),
    feature_slope=(1, 2, -16, 12),
    amplitude=(-1, 5, -16, 12),
    constant=(0, 2, -8, 8),
    noise=(-9, 5, -32, 1),
)
MEAN, DEVIATION, LOWER, UPPER = (ByTerm(*column) for column in zip(*_TABLE, strict=True))
# Added to the log precisions and the log noise: a single start can end by explaining everything as noise.
STARTS = ((0, 0), (2, 0), (4, 4))


class Prior(NamedTuple):
    """A normal prior within bounds. Its inverse covariance is diag(precision) − sharedᵀ shared."""

    mean: Float[Any, " p"]
    precision: Float[Any, " p"]
    shared: Float[Any, "kinds p"]
    lower: Float[Any, " p"]
    upper: Float[Any, " p"]

    def gradient(self, theta: Float[Any, "*batch p"]) -> Float[Any, "*batch p"]:
        """Of the `loss`."""
        distance = theta - self.mean
        by_kind = (self.shared * distance[..., None, :]).sum(-1, keepdims=True)
        return self.precision * distance - (self.shared * by_kind).sum(-2)

    def loss(self, theta: Float[Any, "*batch p"]) -> Float[Any, "*batch"]:
        """The negative log density, up to a constant."""
        return (self.gradient(theta) * (theta - self.mean)).sum(-1) / 2


class Form(NamedTuple):
    """Which terms a kernel has, and how freely its axes may differ."""

    family: int
    curved_in_features: bool = False
    linear_in_features: bool = False
    tied: float = 0
    """The share of the prior variance of a log precision, or of a log slope, that all the axes have in common."""


def kernel_and_prior(
    relevance: Float[Any, " inputs"], features: int, form: Form, config: Config
) -> tuple[Kernel, Prior]:
    """A kernel at the mean of its prior, and that prior."""
    xp, inputs, trend = namespace(relevance), len(relevance), "trend" not in config.without
    active = ByTerm(
        input_precision=True,
        feature_precision=form.curved_in_features,
        bend="bend" not in config.without,
        input_slope=trend,
        feature_slope=trend and form.linear_in_features,
        amplitude=True,
        constant=trend,
        noise=True,
    ).vector(inputs, features)
    mean, deviation, lower, upper = (values.vector(inputs, features) for values in (MEAN, DEVIATION, LOWER, UPPER))
    # Terms that add up share one budget. The default model's features are scaled to do so already.
    mean -= ByTerm(
        feature_precision=np.log(max(features, 1)) if "whole_field" in config.without else 0,
        amplitude=0 if trend else MEAN.amplitude,
    ).vector(inputs, features)
    by_input = ByTerm(input_precision=True, input_slope=True).vector(inputs, features) > 0
    mean = mean + by_input * xp.log(relevance)[(np.cumsum(by_input) - 1) % inputs]

    kinds = ByTerm(*range(len(MEAN))).vector(inputs, features) == np.arange(len(MEAN))[:, None]
    tied, own = kinds * (1 - ByTerm(bend=True).vector(inputs, features)), 1 - form.tied
    # Within a kind the correlation is form.tied + own · I, whose inverse is Sherman and Morrison's formula.
    scale = active / deviation / np.sqrt(own) * ("priors" not in config.without)
    shared = tied * scale * np.sqrt(form.tied / (own + form.tied * tied.sum(1, keepdims=True)))
    prior = Prior(mean, scale**2, shared, xp.where(active > 0, lower, mean), xp.where(active > 0, upper, mean))
    return as_working((Kernel(mean, active, form.family, BEND_REACH), prior))


def starting_points(kernels: Kernel, width: int) -> Float[Any, "kernels starts p"]:
    """Smooth and exact, then rougher."""
    index = np.arange(kernels.theta.shape[1])
    shifts = np.stack([rough * (index < width) + noisy * (index == index[-1]) for rough, noisy in STARTS])
    return kernels.theta[:, None] + kernels.active[:, None] * shifts[None].astype(kernels.theta.dtype)
