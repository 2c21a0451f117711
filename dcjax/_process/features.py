"""Functions whose sum with standard normal weights is a draw from a kernel's prior.

Any kernel has Nyström's, which are exact at some anchors. Those with a known spectrum have better ones.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jax.tree_util import Partial
from jaxtyping import Array, Float

from dcjax import gp
from dcjax._process.input_maps import Mapped
from dcjax._process.kernel import jitter, prior_variance
from dcjax._process.priors import OFF
from dcjax._process.terms import SMOOTHEST, Matern, PaperKernel, Trend
from dcjax._runtime.arrays import largest, root
from dcjax.kernels import Kernel, Sum

WAVES = 256
# In half-widths of the box. Random anchors reach this far, since draws are also asked for beyond the runs.
ANCHORS_REACH = 2.0
Features = Callable[[Float[Array, "m width"]], Float[Array, "m features"]]
"""A pytree too."""
Normals = Float[Array, "waves+1 width+directions"]


def anchors_for(points: Float[Array, "n width"], normals: Normals) -> Float[Array, "anchors width"]:
    """The runs, and random points around them."""
    return jnp.vstack([points, ANCHORS_REACH * largest(abs(points)) * (2 * ndtr(normals[1:, : points.shape[1]]) - 1)])


@singledispatch
def features_of(kernel: Any, anchors: Float[Array, "anchors width"], normals: Normals) -> Features:
    """Their inner products approximate the kernel, and their squares sum to its diagonal."""
    matrix = kernel(anchors, anchors)
    factor = gp.cholesky(matrix + jnp.diag(jitter(matrix.dtype, len(matrix)) * jnp.diag(matrix)))[0]
    return Partial(_nystrom, kernel, anchors, gp.invert(factor))


def _nystrom(kernel: Kernel, anchors: Array, whitener: Array, u: Float[Array, "m width"]) -> Array:
    white = kernel(u, anchors) @ whitener.T
    # What the anchors leave out moves together at all points.
    return jnp.hstack([white, root(gp.conditional_variance(prior_variance(kernel, u), white))[:, None]])


@features_of.register
def _of_sum(kernel: Sum, anchors: Array, normals: Normals) -> Features:
    return Partial(_side_by_side, *(features_of(term, anchors, normals) for term in kernel))


def _side_by_side(first: Features, second: Features, u: Array) -> Array:
    return jnp.hstack([first(u), second(u)])


@features_of.register
def _of_mapped(kernel: Mapped, anchors: Array, normals: Normals) -> Features:
    return Partial(_after, kernel.input_map, features_of(kernel.kernel, kernel.input_map(anchors), normals))


def _after(input_map: Callable, features: Features, u: Array) -> Array:
    return features(input_map(u))


@features_of.register
def _of_trend(kernel: Trend, anchors: Array, normals: Normals) -> Features:
    return Partial(_plane, kernel)


def _plane(kernel: Trend, u: Array) -> Array:
    return jnp.hstack([u * jnp.exp(kernel.log_slope / 2), jnp.ones_like(u[:, :1]) * jnp.exp(kernel.log_constant / 2)])


@features_of.register
def _of_paper_kernel(kernel: PaperKernel, anchors: Array, normals: Normals) -> Features:
    smoothness = jnp.asarray(SMOOTHEST, anchors.dtype)
    return _of_matern(Matern(kernel.log_precision, kernel.log_amplitude, smoothness), anchors, normals)


@features_of.register
def _of_matern(kernel: Matern, anchors: Array, normals: Normals) -> Features:
    """Fourier features, stratified far into the spectrum's tail, with amplitudes that make up for it.

    What an accurate emulator does not know lies in that tail, which plain draws from the spectrum would seldom reach.
    """
    dtype, on = anchors.dtype, kernel.log_precision > OFF
    on |= ~on.any()  # A constant kernel has waves too, of no frequency.
    if normals.shape[1] < len(on):  # A map has widened the points.
        return features_of.registry[object](kernel, anchors, normals)
    directions, size, finite = normals[1:, : len(on)] * on, on.sum(dtype=dtype), kernel.smoothness < SMOOTHEST
    # A Matérn spectrum is Student's t, with twice the smoothness as its degrees of freedom.
    freedom = 2 * kernel.smoothness
    # Beyond these radii lies about 1e-11 of each spectrum.
    reach = jnp.arcsinh(jnp.where(finite, 1e12 ** (1 / freedom) * jnp.sqrt(size), 7 + jnp.sqrt(size)))
    t = reach * (jnp.arange(1, WAVES + 1, dtype=dtype) - ndtr(normals[0, 0])) / WAVES
    radius = jnp.maximum(jnp.sinh(t), jnp.finfo(dtype).tiny)
    tail = jnp.where(finite, -(freedom + size) / 2 * jnp.log(freedom + radius**2), -(radius**2) / 2)
    share = jax.nn.softmax((size - 1) * jnp.log(radius) + tail + jnp.log(jnp.cosh(t)))
    unit_directions = directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
    frequencies = unit_directions * radius[:, None] * jnp.exp(kernel.log_precision / 2)
    return Partial(_waves, frequencies, jnp.sqrt(share * jnp.exp(kernel.log_amplitude)))


def _waves(frequencies: Float[Array, "waves width"], amplitudes: Float[Array, " waves"], u: Array) -> Array:
    phase = u @ frequencies.T
    return jnp.hstack([amplitudes * jnp.cos(phase), amplitudes * jnp.sin(phase)])
