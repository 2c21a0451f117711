"""The inputs that explain a measurement."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decide.modes import Mode, Problem, find_modes, tabulated
from dcjax._inputs.tables import with_labels
from dcjax._model.float32 import usable
from dcjax._model.model import Model, input_names
from dcjax._predict.queries import check_count, generator_from, require_known
from dcjax._runtime.arrays import as_working
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import collective, on_host
from dcjax._runtime.reporting import warn
from dcjax._runtime.threads import serial_blas
from dcjax._uq.distributions import laws_for
from dcjax._uq.likelihood import in_deviations
from dcjax._uq.measurements import measured

# Sound readings are this implausible in one calibration of 2,000.
UNEXPLAINED = 3.5


class Calibration(NamedTuple):
    """The posterior of the inputs."""

    draws: Float[np.ndarray, "draws inputs"]
    """In random order. If a category has text, it is an array of objects."""
    r_hat: float
    """The worst split R̂ of the chains, which is near 1 if they have mixed."""
    effective: float
    """How many independent draws they are worth, at worst."""
    implausibility: float
    """Of the input that fits best, with its distance from the prior counted in. It is seldom above 3."""
    names: tuple[str, ...]
    """Of the inputs."""


@compiled()
def _inputs(problem: Problem, u: Float[Array, "m inputs"]) -> Float[Array, "m inputs"]:
    return jax.vmap(problem.inputs)(u)


def _implausibility(modes: list[Mode]) -> float:
    """At a linear model's optimum, the squared misses and prior scores are χ², with one degree for each reading."""
    best = min(modes, key=lambda mode: mode.squares)
    deviations = float(in_deviations(*as_working((best.squares, best.readings))))
    if deviations > UNEXPLAINED:
        warn(
            f"No input explains the readings: the best misses them by {np.sqrt(best.squares / best.readings):.3g} "
            f"times what the noise and the emulator's error allow, an implausibility of {deviations:.3g}. The draws "
            "may be narrow and wrong. Check the units, the sensors, the noise and the prior, or pass a discrepancy."
        )
    return deviations


@collective
def calibrate(
    model: Model,
    readings: Any,
    noise: Any,
    sensors: Any = None,
    *,
    discrepancy: Any = None,
    low: Any = None,
    high: Any = None,
    distributions: Any = None,
    draws: int = 2048,
    key: PRNGKeyArray | None = None,
) -> Calibration:
    """Posterior draws of the inputs, given noisy readings of the field. It needs the `calibrate` extra.

    Args:
        model: A fitted model.
        readings: As in `log_likelihood`.
        noise: As in `log_likelihood`.
        sensors: As in `log_likelihood`.
        discrepancy: As in `log_likelihood`.
        low: The lower bounds of a uniform prior.
        high: Its upper bounds.
        distributions: In place of the bounds, the prior of each input, as in `sobol_indices`. A number fixes one.
        draws: How many to give.
        key: Chooses them. Without it they are fixed.

    Warns:
        UserWarning: If no input explains the readings, or if the chains have not mixed.
    """
    from dcjax._decide.chains import sample_posterior  # It needs the extra.

    model, count, rng = usable(model), check_count(draws, "draws"), generator_from(key)
    require_known(model, (readings, noise, discrepancy), "calibrate", "give dcjax.log_likelihood to a sampler there")
    quantiles = tabulated(laws_for(model, low, high, distributions), len(model.box.centre))
    problem = Problem(*measured(model, readings, noise, sensors, discrepancy), quantiles)
    with serial_blas():
        modes = find_modes(problem, rng)
        implausible = _implausibility(modes)
        found = sample_posterior(problem, modes, count, rng)
    if not found.mixed:
        warn(
            f"The chains have not mixed: R̂ is {found.r_hat:.3g}, and the draws are worth {found.effective:.0f} "
            "independent ones, so they may miss part of the posterior. Ask for more draws, fix the inputs that the "
            "readings cannot tell apart, or check that the noise is not understated."
        )
    x = on_host(_inputs(problem, rng.permutation(np.concatenate(found.u))[:count])).astype(float)
    x = with_labels(x, model.plan.schema.inputs)
    return Calibration(x, found.r_hat, found.effective, implausible, input_names(model))
