"""The kernels from which the models are built. They see the standardised inputs, then features of the lower levels."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax import kernels
from dcjax._runtime.trees import pytree, static

# The smoothness of the squared exponential. It is finite, since a model's leaves are.
SMOOTHEST = 100.0


@pytree
class Matern:
    """A stationary kernel with a length scale for each axis."""

    log_precision: Float[Any, " width"]
    log_amplitude: Float[Any, ""]
    smoothness: Float[Any, ""]

    def __call__(self, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
        return kernels.matern(a, b, jnp.exp(-self.log_precision / 2), jnp.exp(self.log_amplitude), self.smoothness)


@pytree
class PaperKernel:
    """A squared exponential on the inputs, times one on the lower latents."""

    log_precision: Float[Any, " width"]
    log_amplitude: Float[Any, ""]
    inputs: int = static()

    def __call__(self, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
        lengths, amplitude = jnp.exp(-self.log_precision / 2), jnp.exp(self.log_amplitude)
        if self.inputs == len(lengths):
            return kernels.squared_exponential(a, b, lengths, amplitude)
        pairs = [(whole[..., : self.inputs], whole[..., self.inputs :]) for whole in (a, b, lengths)]
        return kernels.product(*pairs, amplitude)


@pytree
class Trend:
    """A plane with random slopes and a random height."""

    log_slope: Float[Any, " width"]
    """The logarithm of each slope's variance."""
    log_constant: Float[Any, ""]

    def __call__(self, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
        return kernels.linear(a, b, jnp.exp(self.log_slope)) + jnp.exp(self.log_constant)
