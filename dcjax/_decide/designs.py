"""What is known of some designs, and which is best.

A design's merit is its chance of being feasible, times how far its mean lies below a value that is worse than any.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_ndtr, ndtr

from dcjax._decide.crashes import Points, chances_of_success, checked_failures
from dcjax._model.model import Model
from dcjax._model.padding import padded_model
from dcjax._runtime.arrays import working_dtype
from dcjax._uq.draws import Quantities, screened
from dcjax._uq.quantities import checked_quantity

# The candidates that promise most are drawn jointly, and many times.
SHORTLIST = 64
# An infeasible design counts as worse than the worst one by this share of the objective's range.
PENALTY = 0.1
Moments = Float[np.ndarray, "*draws m quantities"]
"""The objective comes first, and then the constraints."""


class Task(NamedTuple):
    """What is to be designed."""

    emulator: Model
    """The model, padded."""
    quantities: Quantities
    failed: Points
    chances: Callable[[Points], Float[np.ndarray, "levels m"]]


def checked_task(model: Model, minimize: Any, subject_to: Any, failed: Any) -> Task:
    """From the user's arguments."""
    several = isinstance(subject_to, list | tuple)
    named = {f"subject_to[{k}]": one for k, one in enumerate(subject_to)} if several else {"subject_to": subject_to}
    named = {"minimize": minimize} | ({} if subject_to is None else named)
    quantities = tuple(checked_quantity(model, function, name) for name, function in named.items())
    failed = checked_failures(model, failed)
    return Task(padded_model(model), quantities, failed, chances_of_success(model, failed))


def log_feasibility(mean: Moments, deviation: Moments) -> Float[np.ndarray, "*draws m"]:
    """That all constraints hold, if they are independent Gaussians. One that is surely zero holds."""
    excess = mean[..., 1:]
    least = np.finfo(working_dtype()).eps * abs(excess).max(axis=-2, keepdims=True) + 1e-300
    return log_ndtr(np.where(excess == 0, np.inf, -excess / (deviation[..., 1:] + least))).sum(-1)


class Survey(NamedTuple):
    """Of some candidates."""

    x: Points
    mean: Moments
    deviation: Moments
    success: Float[np.ndarray, " m"]
    """The chance that the top level runs to the end."""
    ceiling: float
    """What an infeasible design is worth."""

    @property
    def log_chance(self) -> Float[np.ndarray, " m"]:
        """That a design is feasible, and runs."""
        with np.errstate(divide="ignore"):
            return log_feasibility(self.mean, self.deviation) + np.log(self.success)

    @property
    def log_merit(self) -> Float[np.ndarray, " m"]:
        """As a logarithm, it also ranks designs that are all but sure to be infeasible."""
        return self.log_chance + np.log(np.maximum(self.ceiling - self.mean[:, 0], 1e-300))

    def at(self, rows: Int[np.ndarray, " k"]) -> "Survey":
        """Of some of them."""
        return Survey(self.x[rows], self.mean[rows], self.deviation[rows], self.success[rows], self.ceiling)


def survey(task: Task, x: Points, earlier: Survey | None = None) -> Survey:
    """From a few draws at each candidate. They join those of an earlier survey."""
    parts = x, *screened(task.emulator, task.quantities, x), task.chances(x)[-1]
    x, mean, deviation, success = map(np.concatenate, zip(earlier[:4], parts, strict=True)) if earlier else parts
    span = np.ptp(mean[:, 0]) + deviation[:, 0].mean()
    return Survey(x, mean, deviation, success, mean[:, 0].max() + PENALTY * (span or 1))


def by_promise(surveyed: Survey) -> Int[np.ndarray, " m"]:
    """The best design, and then the others by their expected improvement on it."""
    best = surveyed.log_merit.argmax()
    improvement = surveyed.ceiling - np.exp(surveyed.log_merit[best]) - surveyed.mean[:, 0]
    deviation = surveyed.deviation[:, 0] + 1e-12 * np.ptp(np.r_[surveyed.mean[:, 0], surveyed.ceiling])
    z = improvement / deviation
    near = z.clip(min=-20)
    # Further down, the improvement would underflow, and only its Gaussian factor is kept.
    log_improvement = np.log(near * ndtr(near) + np.exp(-(near**2) / 2) / np.sqrt(2 * np.pi)) - (z**2 - near**2) / 2
    promise = np.log(deviation) + log_improvement + surveyed.log_chance
    promise[best] = np.inf
    return np.argsort(-promise, kind="stable")
