"""The likelihood of measurements, given the simulator's inputs."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from dcjax._decode.beliefs import Beliefs, Given, with_roots
from dcjax._inputs.names import arrangement, names_of
from dcjax._inputs.reals import as_real
from dcjax._inputs.tables import arranged_inputs
from dcjax._labels.cells import at_sensors
from dcjax._model.float32 import usable
from dcjax._model.model import Model, field_shape, legend_for
from dcjax._predict.inference import beliefs_at, normals_for
from dcjax._predict.queries import as_field, check_query
from dcjax._predict.requests import are_positions
from dcjax._predict.views import chosen_cells, probed
from dcjax._runtime.arrays import is_traced, root, working_dtype
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import collective, on_host
from dcjax._runtime.reporting import warn
from dcjax.gp import dot, factorise


def _low_rank_normal(residual: Float[Array, " cells"], factors: Float[Array, "k cells"]) -> Float[Array, ""]:
    """log N(residual | 0, I + factorsᵀ factors), less its 2π term."""
    if factors.shape[1] <= len(factors):
        triangle = jnp.linalg.qr(jnp.vstack([factors, jnp.eye(len(residual), dtype=residual.dtype)]), mode="r")
        white = solve_triangular(triangle.T, residual, lower=True)
        return -jnp.sum(white**2) / 2 - jnp.log(jnp.abs(jnp.diag(triangle))).sum()
    identity = jnp.eye(len(factors), dtype=residual.dtype)
    nudge = 4 * len(factors) * jnp.finfo(residual.dtype).eps
    factor = factorise(identity + dot(factors, factors.T) * (1 + nudge * identity))
    weights = cho_solve((factor, True), dot(factors, residual))
    # Two sums of squares, where Woodbury's usual form is a difference of large numbers.
    return (
        -(jnp.sum((residual - dot(weights, factors)) ** 2) + jnp.sum(weights**2)) / 2 - jnp.log(jnp.diag(factor)).sum()
    )


def _discrepancy_factor(discrepancy: Float[Array, "cells cells"], scale: Float[Array, " cells"]) -> Array:
    """The Cholesky factor of the noise and the discrepancy together, in units of the noise."""
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    # A smooth discrepancy is singular to within its rounding, which may be far above the noise.
    nudge = 4 * len(scale) * jnp.finfo(scale.dtype).eps
    return factorise(identity + discrepancy * jnp.outer(scale, scale) * (1 + nudge * identity))


@compiled()
def _log_likelihood(model: Model, x: Array, readings: Array, noise: Array, discrepancy: Array | None) -> Array:
    decoder, noise = model.decoder, jnp.broadcast_to(noise, readings.shape)

    def at_input(beliefs: Beliefs) -> Array:
        field = decoder.gaussian(Given(beliefs, normals_for(decoder), correlated=True))
        seen = ~jnp.isnan(readings + field.mean)
        spread = noise * jnp.sqrt(1 + (root(jnp.where(seen, field.independent, 0)) / noise) ** 2)
        residual = jnp.where(seen, readings - field.mean, 0) / spread
        factors = jnp.nan_to_num(field.factors) * (seen / spread)[None]
        volume = jnp.sum(seen * (jnp.log(spread) + jnp.log(2 * jnp.pi) / 2))
        residual, factors = residual.ravel(), factors.reshape(len(factors), -1)
        if discrepancy is not None:
            factor = _discrepancy_factor(discrepancy, (seen / spread).ravel())
            residual = solve_triangular(factor, residual, lower=True)
            factors = solve_triangular(factor, factors.T, lower=True).T
            volume += jnp.log(jnp.diag(factor)).sum()
        return _low_rank_normal(residual, factors) - volume

    return jnp.where(jnp.isinf(model.loss), -jnp.inf, jax.lax.map(at_input, with_roots(beliefs_at(model, decoder, x))))


def _check_discrepancy(model: Model, given: Any) -> Float[Any, "sensors sensors"]:
    """A covariance matrix, in the order of the sensors if both have names."""
    count, matrix = prod(field_shape(model)), as_real(given, "discrepancy")
    if matrix.shape != (count, count):
        raise ValueError(
            f"discrepancy has shape {matrix.shape}; pass a covariance between the {count} sensors, {(count, count)}."
        )
    names = model.plan.schema.fields[-1]
    entries = arrangement(names_of(given), names, "discrepancy").entries if len(names.dims) == 1 else ()
    if entries and (order := entries[-1]):
        matrix = matrix[order][:, order]
    if is_traced(matrix):
        return matrix
    if not np.isfinite(matrix).all():
        raise ValueError(
            "discrepancy has NaN or infinite values; pass a finite covariance, even for a missing reading."
        )
    # As a correlation, so that sensors in small units are checked too.
    deviation = np.sqrt(np.where(np.diag(matrix) == 0, 1, abs(np.diag(matrix))))
    correlation = matrix / np.outer(deviation, deviation)
    rounding = 4 * count * np.finfo(matrix.dtype if matrix.dtype == np.float32 else working_dtype()).eps
    if abs(correlation - correlation.T).max() > rounding**0.5 or np.linalg.eigvalsh(correlation)[0] < -rounding:
        raise ValueError(
            "discrepancy is not symmetric and positive semi-definite; pass a covariance, such as one of dcjax.kernels "
            "at the sensors' positions."
        )
    return matrix.astype(float) + np.diag(np.diag(matrix)) * rounding


@collective
def log_likelihood(
    model: Model, x: Any, readings: Any, noise: Any, sensors: Any = None, *, discrepancy: Any = None
) -> Float[Array, "*m"]:
    """The log density of noisy readings of the field, with the emulator's own correlated error included.

    That error is taken as Gaussian, with the mean and the covariance of the model's draws.

    Args:
        model: A fitted model.
        x: One input `(inputs,)`, which gives a scalar, or several `(m, inputs)`.
        readings: One for each sensor, or the whole field. NaN marks a missing reading.
        noise: The standard deviation of the readings: one number, or one for each.
        sensors: The cells or the positions that were read, in any form that `probe` takes. By default, all cells. Where
            a shape that changes leaves a sensor outside, it reads the nearest point.
        discrepancy: The covariance `(sensors, sensors)` of the difference between the real system and the simulator,
            as in Kennedy and O'Hagan (2001). It may be traced, so a sampler can infer its size too.
    """
    model = usable(model)
    if sensors is not None and are_positions(sensors):
        model = probed(model, sensors, "sensors")
        if not is_traced(model.decoder.like) and np.isnan(model.decoder.like).any():
            warn("Some sensors lie outside the body, and their readings are ignored; check their positions and units.")
    elif sensors is not None:
        cells, legend = chosen_cells(model, sensors, "sensors"), legend_for(model)
        if not is_traced(cells):
            readings, noise = at_sensors(readings, legend, cells, "readings"), at_sensors(noise, legend, cells, "noise")
        model = probed(model, cells, "sensors")
    x = as_real(arranged_inputs(x, model.plan.schema.inputs, "x"), "x")
    points, bare = check_query(model, x)
    readings, noise = as_field(model, -1, readings, "readings", np.nan), as_field(model, -1, noise, "noise")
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
    discrepancy = None if discrepancy is None else _check_discrepancy(model, discrepancy).astype(points.dtype)
    values = _log_likelihood(model, points, readings.astype(points.dtype), noise.astype(points.dtype), discrepancy)
    return values[0] if bare or x.shape == (1,) else values
