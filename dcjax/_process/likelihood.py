"""The marginal likelihood of one process. JAX differentiates it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax import gp
from dcjax._process.kernel import NoisyKernel, jitter
from dcjax._process.priors import Prior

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


class Process(NamedTuple):
    """One process, or a stack of those that have one structure."""

    kernel: NoisyKernel
    data: TrainingSet

    def at(self, theta: Float[Any, "*batch p"]) -> "Process":
        """With these hyperparameters."""
        return self._replace(kernel=self.kernel.at(theta))


def observed_covariance(process: Process) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The kernel matrix with all its noise, and that noise. Padding has the rows of an identity matrix."""
    kernel, (points, _, live, known_noise, *_) = process
    matrix, on_diagonal = kernel(points, points) * jnp.outer(live, live), jnp.eye(len(live), dtype=bool)
    variances = jnp.where(on_diagonal, matrix, 0).sum(1)
    noise = (jnp.exp(kernel.log_noise) + jitter(matrix.dtype, len(live)) * variances + known_noise) * live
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
