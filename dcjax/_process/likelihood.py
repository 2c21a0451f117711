"""The marginal likelihood of one process. JAX differentiates it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax import gp
from dcjax._process.derivatives import Tangents, are_derivatives, between
from dcjax._process.kernel import NoisyKernel, jitter
from dcjax._process.priors import Prior
from dcjax._runtime.arrays import ratio
from dcjax._runtime.padding import padded

# The fall in the loss, for each target value, that is worth another step. A typical error moves by about as much.
TOLERANCE = 0.0001


class TrainingSet(NamedTuple):
    """What one kernel is trained on. Rows that are not `live` are padding, with targets of zero."""

    points: Float[Any, "n width"]
    targets: Float[Any, "n columns"]
    live: Float[Any, " n"]
    known_noise: Float[Any, " n"]
    weights: Float[Any, " columns"]
    """Of each column's likelihood; zero for a latent that has another kernel."""
    prior: Prior
    tangents: Tangents = None

    @property
    def by_row(self) -> dict[str, Any]:
        """The fields that have an entry for each row."""
        return {name: getattr(self, name) for name in ("points", "targets", "live", "known_noise", "tangents")}

    def some(self, rows: Any, size: int) -> "TrainingSet":
        """These rows of a stack, padded to a size."""
        return self._replace(**jax.tree.map(lambda leaf: padded(leaf[:, rows], len(leaf), size), self.by_row))


class Process(NamedTuple):
    """One process, or a stack of those that have one structure."""

    kernel: NoisyKernel
    data: TrainingSet

    def at(self, theta: Float[Any, "*batch p"]) -> "Process":
        """With these hyperparameters."""
        return self._replace(kernel=self.kernel.at(theta))


def learned_noise(process: Process) -> Float[Array, " n"]:
    """The variance of each row's own error."""
    kernel, data = process
    if data.tangents is None or (error := kernel.derivative_error) is None:
        return jnp.broadcast_to(jnp.exp(kernel.log_noise), data.live.shape)
    squares = ratio(data.targets**2 @ data.weights, data.weights.sum())
    of_derivatives = jnp.exp(error.log_noise) + jnp.exp(error.log_relative_noise) * squares
    return jnp.where(are_derivatives(data.tangents), of_derivatives, jnp.exp(kernel.log_noise))


def smooth_covariance(kernel: NoisyKernel, a: TrainingSet, b: TrainingSet) -> Float[Array, "n m"]:
    """Between two sets of rows, with the bias of their derivatives and without their noise."""
    matrix = between(kernel, (a.points, a.tangents), (b.points, b.tangents))
    if a.tangents is None or b.tangents is None:
        return matrix
    both = are_derivatives(a.tangents)[:, None] & are_derivatives(b.tangents)[None]
    return matrix * jnp.where(both, 1 + kernel.bias, 1)


def observed_covariance(process: Process) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The kernel matrix with all its noise, and that noise. Padding has the rows of an identity matrix."""
    kernel, data, live = *process, process.data.live
    matrix, on_diagonal = smooth_covariance(kernel, data, data) * jnp.outer(live, live), jnp.eye(len(live), dtype=bool)
    variances = jnp.where(on_diagonal, matrix, 0).sum(1)
    noise = (learned_noise(process) + jitter(matrix.dtype, len(live)) * variances + data.known_noise) * live
    return matrix + jnp.where(on_diagonal, (noise + (1 - live))[:, None], 0), noise


def log_likelihood(data: TrainingSet, matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The weighted sum over the columns, for an `observed_covariance`."""
    # The transpose is the same matrix, already in LAPACK's layout.
    each = jax.vmap(gp.log_marginal_likelihood, (None, 1))(matrix.T, data.targets)
    return data.weights @ (each + (1 - data.live).sum() * jnp.log(2 * jnp.pi) / 2)


def _false_certainty(matrix: Float[Array, "n n"], noise: Float[Array, " n"]) -> Float[Array, ""]:
    """No run is more certain than its noise, unless rounding has left the matrix nearly singular.

    The determinant would reward that, and the predictions suffer. Only single precision has so little jitter.
    """
    if matrix.dtype != jnp.float32:
        return jnp.zeros((), matrix.dtype)
    precision = (gp.invert(gp.factorise(matrix)) ** 2).sum(0)
    return jnp.log(jnp.maximum(precision * noise, 1)).sum()


def differentiated(process: Process) -> tuple[Float[Array, ""], Float[Array, " p"], Float[Array, "n n"]]:
    """The loss, its gradient and the kernel matrix. They are infinite and zero where the factorisation fails."""

    def loss(theta: Float[Array, " p"]) -> tuple[Array, Array]:
        matrix, noise = observed_covariance(process.at(theta))
        penalty = process.data.weights.sum() * _false_certainty(*jax.lax.stop_gradient((matrix, noise)))
        return process.data.prior.loss(theta) - log_likelihood(process.data, matrix) + penalty, matrix

    (value, matrix), gradient = jax.value_and_grad(loss, has_aux=True)(process.kernel.theta)
    sound = jnp.isfinite(value + gradient.sum())
    return jnp.where(sound, value, jnp.inf), jnp.where(sound, gradient, 0), matrix


def loss_and_gradient(process: Process) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """The negative log posterior, which training minimises."""
    return differentiated(process)[:2]


def worthwhile_fall(data: TrainingSet) -> Float[Any, "*batch"]:
    """The least fall in the loss that is worth another step."""
    return TOLERANCE * data.weights.sum(-1) * data.live.sum(-1)
