"""High-order GP (Zhe, Xing and Kirby, 2019): K_x ⊗ K_1 ⊗ … + noise, with learned features for each field axis."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax import kernels
from dcjax._inputs.pairing import averaging
from dcjax._inputs.reals import real_array
from dcjax._process.optimize import minimise_on_host
from dcjax._runtime.arrays import as_working
from dcjax._runtime.memory import require_memory
from dcjax.baselines._reduction import Data, Predictor, Reduction
from dcjax.baselines._regression import PAPER, trained_kernel
from dcjax.gp import dot

TOLERANCE = 1e-4
# Features that start far apart smooth the field less, and predicted better on all of the paper's problems.
FEATURE_SPREAD = 10
PINNED_ITERATIONS = 15
# Noise-free fields of low rank have a degenerate optimum, with no noise and a kernel that links no two runs.
LEAST_NOISE = 1e-7
LEAST_LENGTH = 0.2
Theta = dict[str, Array | list[Array]]
Tensor = Float[Array, "n *field"]


def factors(theta: Theta, x: Float[Array, "n inputs"]) -> tuple[list[Array], Float[Array, ""]]:
    """The Kronecker factors and the noise, as a share of the overall variance."""
    along_axes = [kernels.matern52(v, v, jnp.ones(v.shape[1])) for v in theta["features"]]
    return [_over_inputs(theta, x, x), *along_axes], jnp.exp(jnp.asarray(theta["noise"]))


def _over_inputs(theta: Theta, a: Float[Array, "m inputs"], b: Float[Array, "n inputs"]) -> Float[Array, "m n"]:
    return kernels.squared_exponential(a, b, jnp.exp(jnp.asarray(theta["lengths"])))


def _along_each(tensor: Tensor, matrices: list[Array]) -> Tensor:
    """Contract each axis in turn with the rows of its matrix."""
    return reduce(lambda rotated, matrix: jnp.tensordot(rotated, matrix, (0, 0), precision="highest"), matrices, tensor)


def _solve(matrices: list[Array], noise: Array, y: Tensor) -> tuple[list[Array], list[Array], Tensor, Tensor]:
    """Each factor's eigenvalues, shaped to broadcast, and eigenvectors; the whole spectrum; K⁻¹y in that basis."""
    values, vectors = map(list, zip(*map(jnp.linalg.eigh, matrices), strict=True))
    values = list(jnp.ix_(*(jnp.maximum(part, 0) for part in values)))
    spectrum = reduce(jnp.multiply, values) + noise
    return values, vectors, spectrum, _along_each(y, vectors) / spectrum


@jax.jit
def loss_and_gradient(theta: Theta, x: Float[Array, "n inputs"], y: Tensor) -> tuple[Float[Array, ""], Theta]:
    """The negative log likelihood for each value, at the best overall variance.

    The gradient is in closed form, since `eigh` has none at equal eigenvalues.
    """
    (matrices, noise), pull_back = jax.vjp(lambda theta: factors(theta, x), theta)
    values, vectors, spectrum, alpha = _solve(matrices, noise, y)
    variance = jnp.mean(alpha**2 * spectrum) + jnp.finfo(y.dtype).tiny
    alpha, gradients = alpha / jnp.sqrt(variance), []
    for axis, basis in enumerate(vectors):
        others, rest = reduce(jnp.multiply, values[:axis] + values[axis + 1 :], jnp.ones(())), [*range(y.ndim)]
        rest.remove(axis)
        inner = jnp.diag(jnp.sum(others / spectrum, axis=rest))
        inner -= jnp.tensordot(alpha * others, alpha, (rest, rest), precision="highest")
        gradients.append(dot(dot(basis, inner), basis.T) / (2 * y.size))
    loss = jnp.mean(1 + jnp.log(2 * jnp.pi * spectrum) + jnp.log(variance)) / 2
    return loss, pull_back((gradients, jnp.mean(1 / spectrum - alpha**2) / 2))[0]


@jax.jit
def posterior_mean(theta: Theta, x: Float[Array, "n inputs"], y: Tensor, new: Float[Array, "m inputs"]) -> Array:
    """The mean field at new inputs."""
    matrices, noise = factors(theta, x)
    _, vectors, _, alpha = _solve(matrices, noise, y)
    crosses = [_over_inputs(theta, x, new), *matrices[1:]]
    return _along_each(alpha, [dot(basis.T, cross) for basis, cross in zip(vectors, crosses, strict=True)])


def _start_features(y: np.ndarray, axis: int, rank: int) -> Float[np.ndarray, "size rank"]:
    """Slices of the data that look alike start close together."""
    slices = np.moveaxis(y, axis, 0).reshape(y.shape[axis], -1)
    values, vectors = np.linalg.eigh(slices @ slices.T / slices.shape[1])
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :rank] * FEATURE_SPREAD


def _start_lengths(data: Data) -> Float[np.ndarray, " inputs"]:
    """The logarithms of the lengths that suit the leading principal component."""
    x = data.runs[0].x
    return -trained_kernel(x, x.shape[1], Reduction(data).scores()[0][:, 0]).kernel.log_precision / 2


def fit_hogp(data: Data) -> Predictor:
    """L-BFGS-B on the exact likelihood: first with the features pinned, then on everything together."""
    if not isinstance(data.rank, int):
        raise ValueError(f"rank is {data.rank}; HOGP takes a count of features for each coordinate, such as 8.")
    (runs,), shape = data.runs, data.ys[0].shape
    needed = 8 * (8 * int(np.prod(shape)) + 6 * sum(size**2 for size in shape))
    require_memory(needed, "HOGP", "use fewer runs or a smaller field, or another method")
    y = (averaging(runs.group, len(runs.x)) @ real_array(data.ys[0], "ys").astype(float).reshape(shape[0], -1)).reshape(
        -1, *shape[1:]
    )
    if not np.isfinite(y).all():
        raise ValueError("ys has NaN or infinite values, which HOGP cannot skip; remove those runs or fill the cells.")
    centre, spread = y.mean(0), float(np.sqrt(y.var(0).mean())) or 1.0
    x, y = as_working((runs.x, (y - centre) / spread))
    features = [_start_features(y, axis, data.rank) for axis in range(1, y.ndim)]
    start = as_working({"features": features, "lengths": _start_lengths(data), "noise": np.log(LEAST_NOISE) + 1})
    lower, upper = (jax.tree.map(lambda leaf, side=side: leaf + side, start) for side in (-20, 20))
    lower["noise"] = as_working(np.log(LEAST_NOISE))
    lower["lengths"] = np.minimum(start["lengths"], np.log(LEAST_LENGTH))

    def objective(theta: Theta) -> tuple[float, Theta]:
        return jax.device_get(loss_and_gradient(as_working(theta), x, y))

    pinned = (lower | {"features": start["features"]}, upper | {"features": start["features"]})
    start = as_working(minimise_on_host(objective, start, pinned, PINNED_ITERATIONS, TOLERANCE).params)
    theta = as_working(minimise_on_host(objective, start, (lower, upper), PAPER.max_iterations, TOLERANCE).params)
    return lambda u: centre + spread * posterior_mean(theta, x, y, as_working(u))
