"""Input maps: pytrees that take points to those that a kernel sees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._inputs.box import Box
from dcjax._runtime.arrays import namespace
from dcjax._runtime.trees import pytree, static
from dcjax.kernels import Kernel

InputMap = Callable[[Float[Array, "n width"]], Float[Array, "n mapped"]]


@pytree
class Mapped:
    """A kernel on mapped points, which is a kernel."""

    input_map: InputMap
    kernel: Kernel

    def __call__(self, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
        mapped = self.input_map(a)
        return self.kernel(mapped, mapped if b is a else self.input_map(b))


@pytree
class Bend:
    """Takes each input u to log(1 + c u) / c, which is the identity at a curvature c of zero. Features pass through.

    It goes on straight from where 1 + c u has left its range over [−1, 1] by a factor of `reach`.
    """

    atanh_curvature: Float[Any, " inputs"]
    reach: Float[Any, ""]

    def __call__(self, points: Float[Array, "n width"]) -> Float[Array, "n width"]:
        inputs, c = len(self.atanh_curvature), jnp.tanh(self.atanh_curvature)
        # Next to zero, the quotient's gradient would lose its digits.
        c += jnp.where(abs(c) < (tiny := np.finfo(c.dtype).eps ** 0.5), 2 * tiny, 0)
        # Runs lie on the curved part, so its ends are left out of the gradient.
        ends = jax.lax.stop_gradient([((1 - abs(c)) / self.reach - 1) / c, ((1 + abs(c)) * self.reach - 1) / c])
        u = points[:, :inputs]
        curved = jnp.clip(u, jnp.minimum(*ends), jnp.maximum(*ends))
        c = jnp.broadcast_to(c, u.shape)  # Its gradient is then one sum over the points, and not one for each use.
        bent = jnp.log1p(c * curved) / c + (u - curved) / (1 + c * curved)
        return bent if inputs == points.shape[1] else jnp.hstack([bent, points[:, inputs:]])


@pytree
class Directions:
    """Appends a few combinations of the inputs to a point, since a field often depends on a sum or a ratio."""

    rows: Float[Any, "directions inputs"]

    def __call__(self, points: Float[Array, "n width"]) -> Float[Array, "n width+directions"]:
        return jnp.hstack([points, jnp.matmul(points[:, : self.rows.shape[1]], self.rows.T, precision="highest")])


@pytree
class Places:
    """Gives each label of a category a place among the inputs (Zhang, Tao, Chen and Apley, 2020).

    The labels' own coordinates move to the end, where they hold what sets a label apart from all the others.
    """

    places: tuple[Float[Any, "labels dimensions"], ...]
    first: int = static()
    """Of the labels' coordinates, which are 1 for a point's own labels and −1 for the others."""

    def split(self, points: Float[Any, "n width"]) -> list[Float[Any, "n _"]]:
        """Into the other inputs, the labels of each category, and the features."""
        return namespace(points).split(points, np.cumsum([self.first, *map(len, self.places)]), axis=1)

    def __call__(self, points: Float[Any, "n width"]) -> Float[Any, "n width+dimensions"]:
        inputs, *labels, features = self.split(points)
        one_hot = [(own[..., None] + 1) / 2 for own in labels]
        placed = [(own * places[None]).sum(1) for own, places in zip(one_hot, self.places, strict=True)]
        parts = [inputs, *placed, features, *labels]
        return namespace(points, self).hstack([part for part in parts if part.shape[1]])


@pytree
class UserUnits:
    """Takes a point back to all the inputs as the user gave them, and drops its features."""

    box: Box

    def __call__(self, points: Float[Array, "n width"]) -> Float[Array, "n inputs"]:
        return self.box.unstandardise(points)
