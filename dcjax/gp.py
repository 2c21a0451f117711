"""The algebra of one zero-mean Gaussian process, given its covariance matrices."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

__all__ = ["cholesky", "log_marginal_likelihood", "posterior"]

# GPUs and TPUs round float32 products by default, which a factorisation does not survive.
dot = partial(jnp.matmul, precision="highest")
# Rounding never needs this share of the diagonal, so a matrix that does is no covariance.
MOST_JITTER = 1e-2
# A triangular solve does not know that half of an inverse is zero, so a larger matrix is inverted in blocks.
LARGEST_SOLVE = 200


def factorise(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor, NaN where there is none."""
    return jax.lax.linalg.cholesky(covariance, symmetrize_input=False)


def _divided(rows: Float[Array, "m n"], factor: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """rows @ factor⁻¹."""
    return jax.lax.linalg.triangular_solve(factor, rows, left_side=False, lower=True)


def invert(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse W of a lower triangular matrix L.

    It is solved by rows, which keeps W L close to the identity. By columns only L W is, and whitening loses digits.
    """
    if len(factor) <= LARGEST_SOLVE:
        return _divided(jnp.eye(len(factor), dtype=factor.dtype), factor)
    half = len(factor) // 2
    first, last = invert(factor[:half, :half]), invert(factor[half:, half:])
    corner = -_divided(dot(last, factor[half:, :half]), factor[:half, :half])
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, last]])


@jax.jit
def cholesky(covariance: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The lower Cholesky factor, and the share of the diagonal that had to be added to find one.

    The share is zero for a positive definite matrix, and grows tenfold from the machine precision otherwise.
    If a hundredth is not enough the matrix is no covariance: the share is infinite and the factor is the identity.
    """
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    fixed = jax.lax.stop_gradient(covariance)

    def fails(jitter: Array) -> Array:
        return (jitter <= MOST_JITTER) & ~jnp.isfinite(factorise(fixed * (1 + jitter * identity))).all()

    least = jnp.finfo(covariance.dtype).eps
    jitter = jax.lax.while_loop(fails, lambda jitter: jnp.maximum(10 * jitter, least), jnp.zeros((), covariance.dtype))
    found = jitter <= MOST_JITTER
    factor = factorise(jnp.where(found, covariance * (1 + jitter * identity), identity))
    return factor, jnp.where(found, jitter, jnp.inf)


def solve(factor: Float[Array, "n n"], y: Float[Array, "n *columns"]) -> tuple[Array, Array]:
    """L⁻¹ y, and the weights α = K⁻¹ y. By substitution: a product with K⁻¹ misses y by many times the noise."""
    white = solve_triangular(factor, y, lower=True)
    return white, solve_triangular(factor, white, lower=True, trans="T")


def log_density(
    factor: Float[Array, "n n"], white: Float[Array, "n *columns"], rows: int | Array, columns: int | Array = 1
) -> Float[Array, ""]:
    """−½ yᵀ K⁻¹ y − ½ log det K − ½ n log 2π, summed over independent columns, from L and L⁻¹ y."""
    # By a mask, whose gradient compiles faster than that of an index.
    diagonal = jnp.where(jnp.eye(len(factor), dtype=bool), factor, 0).sum(0)
    log_volume = jnp.log(diagonal).sum() + rows * jnp.log(2 * jnp.pi) / 2
    return -jnp.sum(white**2) / 2 - columns * log_volume


def conditional_variance(prior: Float[Array, "*batch"], white: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """k** − k*ᵀ K⁻¹ k*, from k** and L⁻¹ k*."""
    return white.__array_namespace__().maximum(prior - (white**2).sum(-1), 0)


@jax.jit
def log_marginal_likelihood(covariance: Float[Array, "n n"], y: Float[Array, " n"]) -> Float[Array, ""]:
    """log N(y | 0, covariance), where the covariance includes the noise. Minus infinity if `cholesky` fails."""
    factor, jitter = cholesky(covariance)
    return jnp.where(jnp.isfinite(jitter), log_density(factor, solve(factor, y)[0], len(y)), -jnp.inf)


@jax.jit
def posterior(
    covariance: Float[Array, "n n"], y: Float[Array, " n"], cross: Float[Array, "m n"], prior: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The mean and variance at new points. If `cholesky` fails, the mean is zero and the variance infinite.

    Args:
        covariance: Between the training points, noise included.
        y: The training values.
        cross: Between the new points and the training points.
        prior: The prior variance at the new points.
    """
    factor, jitter = cholesky(covariance)
    mean, variance = dot(cross, solve(factor, y)[1]), conditional_variance(prior, solve(factor, cross.T)[0].T)
    return jnp.where(jnp.isfinite(jitter), mean, 0), jnp.where(jnp.isfinite(jitter), variance, jnp.inf)
