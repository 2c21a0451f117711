"""The fields that a `Basis` holds."""

from jaxtyping import Array, Float

from dcjax._runtime.trees import pytree


@pytree
class Frame:
    """The principal components on one mesh, and each level's truncation error: a few modes, and independent cells."""

    vectors: Float[Array, "latents *field"]
    error_modes: Float[Array, "levels modes *field"]
    error_std: Float[Array, "levels *field"]
    """The standard deviation of the independent part."""
    irreducible_std: Float[Array, "levels *field"]
    """The part that is the same at every input: in cells that are too small for the basis, or that have gaps."""
    cell_weights: Float[Array, "*field"]
    """The weight of each cell when fields are compared; zero where masked, or held constant."""


@pytree
class Noise:
    """How a new run scatters about the mean response in the middle of the box: a few modes, and independent cells."""

    modes: Float[Array, "modes *field"]
    std: Float[Array, "*field"]
    trend: Float[Array, " varying"]
    """The slope of the logarithm of its variance along each input."""


@pytree
class Layer:
    """What a basis knows of one fidelity."""

    offset: Float[Array, "*field"]
    gain: Float[Array, " levels"]
    """The share of each level's residual, up to this one, in this level's field: products of the ρ between them."""
    error_floor: Float[Array, ""]
    error_slope: Float[Array, " rank"]
    """The truncation error's variance is `error_floor + error_slope @ latent variances` times that in the `Frame`.

    What was dropped is always missing. What the runs never showed grows with the distance from them.
    """
    noise: Noise | None
    """None where no run was repeated."""
