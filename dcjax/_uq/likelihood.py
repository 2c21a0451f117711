"""How well the simulator's inputs explain a measurement."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import gammaincc, ndtri
from jaxtyping import Array, Float

from dcjax._decode.beliefs import Beliefs, Gaussian, Given, with_roots
from dcjax._inputs.reals import as_real
from dcjax._inputs.tables import arranged_inputs
from dcjax._model.float32 import usable
from dcjax._model.model import Model
from dcjax._predict.inference import beliefs_at, normals_for
from dcjax._predict.queries import check_query
from dcjax._runtime.arrays import root
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import collective
from dcjax._uq.measurements import Measurement, measured
from dcjax.gp import dot, factorise


class Whitened(NamedTuple):
    """Some fields, seen through the covariance C of the readings."""

    rows: Float[Array, "k _"]
    """Their inner products are those of the fields in C⁻¹."""
    log_volume: Float[Array, ""]
    """½ log det 2πC."""
    seen: Float[Array, ""]
    """The number of readings."""


def _against_low_rank(rows: Float[Array, "k cells"], factors: Float[Array, "r cells"]) -> tuple[Array, Array]:
    """The rows whitened by I + factorsᵀ factors, and half of its log determinant."""
    if factors.shape[1] <= len(factors):
        triangle = jnp.linalg.qr(jnp.vstack([factors, jnp.eye(rows.shape[1], dtype=rows.dtype)]), mode="r")
        return solve_triangular(triangle.T, rows.T, lower=True).T, jnp.log(jnp.abs(jnp.diag(triangle))).sum()
    identity = jnp.eye(len(factors), dtype=rows.dtype)
    nudge = 4 * len(factors) * jnp.finfo(rows.dtype).eps
    factor = factorise(identity + dot(factors, factors.T) * (1 + nudge * identity))
    weights = cho_solve((factor, True), dot(factors, rows.T)).T
    # Two sums of squares, where Woodbury's usual form is a difference of large numbers.
    return jnp.hstack([rows - dot(weights, factors), weights]), jnp.log(jnp.diag(factor)).sum()


def _discrepancy_factor(discrepancy: Float[Array, "cells cells"], scale: Float[Array, " cells"]) -> Array:
    """The Cholesky factor of the noise and the discrepancy together, in units of the noise."""
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    # A smooth discrepancy is singular to within its rounding, which may be far above the noise.
    nudge = 4 * len(scale) * jnp.finfo(scale.dtype).eps
    return factorise(identity + discrepancy * jnp.outer(scale, scale) * (1 + nudge * identity))


def whitened(measurement: Measurement, field: Gaussian, rows: Float[Array, "k *field"]) -> Whitened:
    """The readings' covariance is that of the noise, the discrepancy and the emulated field together."""
    readings, noise, (variances, basis, matrix) = measurement
    seen = ~jnp.isnan(readings + field.mean)
    independent = jnp.where(seen, field.independent + (0 if variances is None else variances), 0)
    spread = noise * jnp.sqrt(1 + (root(independent) / noise) ** 2)
    factors = field.factors if basis is None else jnp.concatenate([field.factors, basis])
    factors, rows = ((jnp.where(seen, one, 0) / spread).reshape(len(one), seen.size) for one in (factors, rows))
    log_volume = jnp.sum(seen * (jnp.log(spread) + jnp.log(2 * jnp.pi) / 2))
    if matrix is not None:
        factor = _discrepancy_factor(matrix, (seen / spread).ravel())
        factors, rows = (solve_triangular(factor, one.T, lower=True).T for one in (factors, rows))
        log_volume += jnp.log(jnp.diag(factor)).sum()
    rows, more = _against_low_rank(rows, factors)
    return Whitened(rows, log_volume + more, seen.sum(dtype=rows.dtype))


def at_each(model: Model, x: Float[Array, "m inputs"], function: Callable[[Gaussian], Any]) -> Any:
    """A function of the emulated field, with its correlated error, at one input after another."""

    def at_input(beliefs: Beliefs) -> Any:
        return function(model.decoder.gaussian(Given(beliefs, normals_for(model.decoder), correlated=True)))

    return jax.lax.map(at_input, with_roots(beliefs_at(model, model.decoder, x)))


def _residuals(model: Model, x: Float[Array, "m inputs"], measurement: Measurement) -> tuple[Array, Array, Array]:
    """At each input, the squared Mahalanobis distance of the readings, and the rest of `Whitened`."""

    def of_field(field: Gaussian) -> tuple[Array, Array, Array]:
        rows, log_volume, count = whitened(measurement, field, (measurement.readings - field.mean)[None])
        return jnp.sum(rows**2), log_volume, count

    return at_each(model, x, of_field)


@compiled()
def log_likelihoods(model: Model, x: Float[Array, "m inputs"], measurement: Measurement) -> Float[Array, " m"]:
    """`log_likelihood` of checked arguments."""
    squares, log_volumes, _ = _residuals(model, x, measurement)
    return jnp.where(jnp.isinf(model.loss), -jnp.inf, -squares / 2 - log_volumes)


@compiled()
def in_deviations(squares: Float[Array, "*m"], count: Float[Array, "*m"]) -> Float[Array, "*m"]:
    """The size of one normal error that is as unlikely as this sum of the squares of many."""
    tail, least = gammaincc(count / 2, squares / 2), jnp.finfo(squares.dtype).tiny ** 0.5
    # Where the tail underflows, the signed root of the deviance is as good.
    far = root(squares - count - count * jnp.log(jnp.maximum(squares / count, 1)))
    return jnp.where(tail > least, abs(ndtri(jnp.maximum(tail, least) / 2)), far)


@compiled()
def _implausibilities(model: Model, x: Float[Array, "m inputs"], measurement: Measurement) -> Float[Array, " m"]:
    squares, _, counts = _residuals(model, x, measurement)
    return jnp.where(jnp.isinf(model.loss), 0, in_deviations(squares, counts))


def _answer(program: Callable[..., Array], model: Model, x: Any, *given: Any) -> Float[Array, "*m"]:
    model, measurement = measured(usable(model), *given)
    x = as_real(arranged_inputs(x, model.plan.schema.inputs, "x"), "x")
    points, bare = check_query(model, x)
    values = program(model, points, measurement)
    return values[0] if bare or x.shape == (1,) else values


@collective
def log_likelihood(
    model: Model, x: Any, readings: Any, noise: Any, sensors: Any = None, *, discrepancy: Any = None
) -> Float[Array, "*m"]:
    """The log density of noisy readings of the field, with the emulator's own correlated error included.

    That error is taken as Gaussian, with the mean and the covariance of the model's draws. Far from the truth it has
    local maxima wherever the error is large, so use `calibrate`, or start an optimiser from a least-squares fit.

    Args:
        model: A fitted model.
        x: One input `(inputs,)`, which gives a scalar, or several `(m, inputs)`.
        readings: One for each sensor, or the whole field. NaN marks a missing reading.
        noise: The standard deviation of the readings: one number, or one for each.
        sensors: The cells or the positions that were read, in any form that `probe` takes. By default, all cells. Where
            a shape that changes leaves a sensor outside, it reads the nearest point.
        discrepancy: The covariance of the difference between the real system and the simulator, as in Kennedy and
            O'Hagan (2001). It is a variance, one variance for each reading, a matrix `(sensors, sensors)`, or a basis
            `(k, *readings.shape)` of patterns that each have a standard normal weight. It may be traced, so a sampler
            can infer its size too.
    """
    return _answer(log_likelihoods, model, x, readings, noise, sensors, discrepancy)


@collective
def implausibility(
    model: Model, x: Any, readings: Any, noise: Any, sensors: Any = None, *, discrepancy: Any = None
) -> Float[Array, "*m"]:
    """How far the readings lie from the prediction at each input, for history matching. Above 3 rules an input out.

    For one reading it is the miss in standard deviations of the noise, the discrepancy and the emulator together. For
    many it is the miss of one reading that would be as unlikely as their Mahalanobis distance, so the same cut serves.
    The arguments are those of `log_likelihood`.
    """
    return _answer(_implausibilities, model, x, readings, noise, sensors, discrepancy)
