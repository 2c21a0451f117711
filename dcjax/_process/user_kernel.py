"""A user's own kernel, as a term like any other."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._process.priors import Hyperprior, fixed
from dcjax._runtime.arrays import as_working, like_numpy
from dcjax._runtime.trees import pytree, static
from dcjax.config import Template

# Of the prior about the value that the user gave, in units of its size or of one, whichever is larger.
DEVIATION, REACH = 3, 20
CHECKED_RUNS = 16


@pytree
class UserKernel:
    """Only its float leaves are traced, so that the others can be used as indices or counts."""

    scaled: tuple[Float[Array, "..."], ...]
    units: tuple[Float[Array, "..."], ...]
    template: Template = static()

    @property
    def kernel(self) -> Any:
        """As the user wrote it, with the trained hyperparameters."""
        return self.template.filled([value * unit for value, unit in zip(self.scaled, self.units, strict=True)])

    @like_numpy()
    def __call__(self, a: Float[Array, "n inputs"], b: Float[Array, "m inputs"]) -> Float[Array, "n m"]:
        return jnp.asarray(self.kernel(a, b), a.dtype)


def described(template: Template) -> UserKernel:
    """With a prior about each value that the user gave."""
    units = [np.maximum(abs(value), 1) for value in template.values]
    means = [value / unit for value, unit in zip(template.values, units, strict=True)]
    scaled: Any = tuple(Hyperprior(mean, DEVIATION, mean - REACH, mean + REACH) for mean in means)
    return UserKernel(scaled, tuple(map(fixed, units)), template)


@jax.jit
@like_numpy()
def _tried(kernel: UserKernel, a: Float[Array, "n inputs"]) -> tuple[Array, Array, Array, Any]:
    slopes = jax.grad(lambda kernel, a: kernel(a, a).sum(), argnums=(0, 1))(kernel, a)
    return kernel(a, a), kernel(a, a[-1:]), kernel(a[-1:], a), slopes


def check_kernel(template: Template, x: Float[np.ndarray, "runs inputs"]) -> None:
    """Raise unless it gives a covariance matrix at some of the runs, and JAX can differentiate that."""
    name, a = f"The kernel {template.name}", as_working(x[:CHECKED_RUNS])
    kernel = as_working(jax.tree.map(lambda leaf: leaf.mean, described(template)))
    try:
        matrix, column, row, slopes = jax.device_get(_tried(kernel, a))
        with suppress(AttributeError), np.errstate(all="ignore"):  # NumPy refuses a column that JAX would clamp.
            jax.eval_shape(lambda: template.kernel(a, a))
    except (TypeError, ValueError, IndexError) as cause:
        raise TypeError(
            f"{name} failed on points of shape {a.shape}: {str(cause).splitlines()[0]} Write it with jax.numpy, for "
            "arrays of shape (n, inputs) and (m, inputs)."
        ) from cause
    if (matrix.shape, column.shape) != ((len(a), len(a)), (len(a), 1)):
        raise ValueError(
            f"{name} gives the shape {column.shape} for {len(a)} points against one, and {matrix.shape} against "
            "themselves; return a matrix (n, m) for arrays of shape (n, inputs) and (m, inputs)."
        )
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} is not finite at the runs; check its starting values against the inputs' units.")
    rounding = np.finfo(matrix.dtype).eps ** 0.5 * abs(matrix).max()
    if not rounding or abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise ValueError(f"{name} is no covariance at the runs; make it symmetric and positive semi-definite.")
    if not np.allclose([column.ravel(), row.ravel()], matrix[-1], 0, rounding):
        raise ValueError(
            f"{name} gives a pair of points another value in other company; let each entry depend on its own two "
            "points alone. dcjax adds the noise."
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)):
        raise ValueError(
            f"{name} has a gradient that is not finite, as a square root has at distance zero; add a small number "
            "under the root, or build on dcjax.kernels.matern."
        )


def trained_kernel(kernel: Any) -> Any:
    """The user's kernel inside a process's, with its hyperparameters as plain numbers of four digits."""
    nodes = jax.tree.leaves(kernel, lambda node: isinstance(node, UserKernel))
    own = next(node for node in nodes if isinstance(node, UserKernel))
    rounded = np.vectorize(lambda value: float(f"{value:.4g}"), [float])
    values = [rounded(value * unit).tolist() for value, unit in zip(own.scaled, own.units, strict=True)]
    return own.template.filled(values)
