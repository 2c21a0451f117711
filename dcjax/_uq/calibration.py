"""The likelihood of measurements, given the simulator's inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from dcjax._data.checks import arranged_inputs, as_real
from dcjax._model.float32 import usable
from dcjax._model.model import Model, field_shape, is_linear
from dcjax._predict.beliefs import gaussian_field
from dcjax._predict.mixtures import Beliefs, map_normals, mixture_moments
from dcjax._predict.prediction import DRAWS, beliefs_at
from dcjax._predict.queries import as_field, check_query
from dcjax._predict.views import probed
from dcjax._runtime.arrays import is_traced, root
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import collective, on_host
from dcjax.gp import dot, factorise


def _low_rank_normal(residual: Float[Array, " cells"], factors: Float[Array, "k cells"]) -> Float[Array, ""]:
    """log N(residual | 0, I + factorsᵀ factors), less its 2π term."""
    if factors.shape[1] <= len(factors):
        triangle = jnp.linalg.qr(jnp.vstack([factors, jnp.eye(len(residual), dtype=residual.dtype)]), mode="r")
        white = jax.scipy.linalg.solve_triangular(triangle.T, residual, lower=True)
        return -jnp.sum(white**2) / 2 - jnp.log(jnp.abs(jnp.diag(triangle))).sum()
    identity = jnp.eye(len(factors), dtype=residual.dtype)
    nudge = 4 * len(factors) * jnp.finfo(residual.dtype).eps
    factor = factorise(identity + dot(factors, factors.T) * (1 + nudge * identity))
    weights = cho_solve((factor, True), dot(factors, residual))
    # Two sums of squares, where Woodbury's usual form is a difference of large numbers.
    return (
        -(jnp.sum((residual - dot(weights, factors)) ** 2) + jnp.sum(weights**2)) / 2 - jnp.log(jnp.diag(factor)).sum()
    )


@compiled()
def _log_likelihood(model: Model, x: Array, readings: Array, noise: Array) -> Array:
    top, noise = len(model.levels) - 1, jnp.broadcast_to(noise, readings.shape)

    def at_input(beliefs: Beliefs) -> Array:
        if is_linear(model):
            field = gaussian_field(model, top, beliefs["plain"])
        else:
            field = mixture_moments(model, top, beliefs, map_normals(model, top, None, DRAWS), correlated=True)
        seen = ~jnp.isnan(readings + field.mean)
        spread = noise * jnp.sqrt(1 + (root(jnp.where(seen, field.independent, 0)) / noise) ** 2)
        residual = jnp.where(seen, readings - field.mean, 0) / spread
        factors = jnp.nan_to_num(field.factors) * (seen / spread)[None]
        volume = jnp.sum(seen * (jnp.log(spread) + jnp.log(2 * jnp.pi) / 2))
        return _low_rank_normal(residual.ravel(), factors.reshape(len(factors), -1)) - volume

    return jax.lax.map(at_input, beliefs_at(model, x, top, {}))


@collective
def log_likelihood(model: Model, x: Any, readings: Any, noise: Any, sensors: Any = None) -> Float[Array, "*m"]:
    """The log density of noisy readings of the field, with the emulator's own correlated error included.

    That error is taken as Gaussian, with the mean and the covariance of the model's draws.

    Args:
        model: A fitted model.
        x: One input `(inputs,)`, which gives a scalar, or several `(m, inputs)`.
        readings: One for each sensor, or the whole field. NaN marks a missing reading.
        noise: The standard deviation of the readings: one number, or one for each.
        sensors: The cells that were read, in any form that `probe` takes. By default, all of them.
    """
    model = usable(model) if sensors is None else probed(usable(model), sensors, "sensors")
    x = as_real(arranged_inputs(x, model.plan.schema.inputs, "x"), "x")
    points, bare = check_query(model, x)
    readings, noise = as_field(model, -1, readings, "readings"), as_field(model, -1, noise, "noise")
    shape = field_shape(model)
    if readings.shape != shape:
        raise ValueError(
            f"readings has shape {readings.shape}; pass {shape}, or say which cells were read through sensors."
        )
    if not is_traced(readings) and (np.isinf(read := on_host(readings)).any() or np.isnan(read).all()):
        raise ValueError("readings is infinite somewhere or NaN everywhere; pass numbers, with NaN for a missing one.")
    if noise.shape not in ((), shape) or not (
        is_traced(noise) or np.all(((deviation := on_host(noise)) > 0) & np.isfinite(deviation))
    ):
        raise ValueError(f"noise must be a positive standard deviation: one number, or an array of shape {shape}.")
    values = _log_likelihood(model, points, readings.astype(points.dtype), noise.astype(points.dtype))
    return values[0] if bare or x.shape == (1,) else values
