"""Draws of quantities under the emulator's uncertainty, from standard normals that the caller chooses.

The normals have a column for each latent and each pattern of the truncation error. Each input's draws have the model's
own distribution. Normals that are correlated between the inputs make the draws joint.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcjax._decode.beliefs import Belief
from dcjax._model.model import Model
from dcjax._model.posterior import Posterior, by_kernel, cross_covariance, moments, nuggets, posterior_covariance
from dcjax._predict.domain import standardised
from dcjax._predict.inference import mean_latents
from dcjax._predict.latents import Levels, mean_points, values_per_input, walk
from dcjax._predict.sampling import covariance_factor
from dcjax._runtime.arrays import as_working, ratio, root
from dcjax._runtime.compiling import compiled
from dcjax._runtime.loops import BATCH_VALUES
from dcjax._runtime.padding import power_of_two
from dcjax._runtime.processes import on_host
from dcjax._runtime.threads import in_parallel, serial_blas, workers_for
from dcjax._uq.quantities import Quantity

# One program makes this many draws, at no more than this many inputs.
DRAWS_AT_ONCE, INPUTS_AT_ONCE = 16, 64
JOINT_DRAWS = 16 * DRAWS_AT_ONCE
Quantities = tuple[Quantity, ...]


class Columns(NamedTuple):
    """Where the normals of one level of one part lie."""

    part: str
    level: int
    latents: slice
    errors: slice


def columns_of(model: Model) -> Iterator[Columns]:
    """For each level of each part that the decoder reads."""
    stop = 0
    for basis in model.decoder.bases:
        for f, rank in enumerate(basis.ranks):
            start, stop = stop, stop + rank + basis.frame.error_modes.shape[1] + 1
            yield Columns(basis.part, f, slice(start, start + rank), slice(start + rank, stop))


def column_levels(model: Model) -> Int[np.ndarray, " columns"]:
    """The level of each column."""
    return np.concatenate([np.full(one.errors.stop - one.latents.start, one.level) for one in columns_of(model)])


def balanced_normals(rng: np.random.Generator, draws: int, *shape: int) -> Float[np.ndarray, "draws *shape"]:
    """In opposite pairs, and with a variance of exactly one."""
    half = rng.standard_normal((draws // 2, *shape))
    return np.concatenate([half, -half]) / np.sqrt(np.mean(half**2, axis=0))


def _drawn(levels: Levels, columns: list[Columns], u: Float[Array, "m varying"], normals: Array) -> Belief:
    """Each level is fed by the draw below."""

    def step(f: int, points: Array, _: Array) -> tuple[Array, Array]:
        points = points if levels[f].feature_map.size else u[None]  # Otherwise all draws have the same moments.
        found = moments(levels[f].posterior, points.reshape(-1, points.shape[-1]))
        mean, variance = (part.reshape(*points.shape[:2], -1) for part in found)
        latents = mean + root(variance) * normals[..., columns[f].latents]
        return latents, jnp.broadcast_to(variance, latents.shape)

    latents, variances = walk(levels, jnp.broadcast_to(u, (len(normals), *u.shape)), step)
    errors = jnp.stack([normals[..., one.errors] for one in columns], axis=-2)
    return Belief(latents, jnp.concatenate(variances, axis=-1), errors=errors)


@compiled("quantities")
def drawn_quantities(
    model: Model,
    x: Float[Array, "m inputs"],
    normals: Float[Array, "draws m columns"],
    seeds: Int[Array, " draws"],
    quantities: Quantities,
) -> Float[Array, "draws m quantities"]:
    """A seed draws what has no column: independent cells, the member of a mixture, and the error of a limit."""
    u, columns = model.box.standardise(x), list(columns_of(model))
    draws = {
        basis.part: _drawn(
            model.parts[basis.part].levels, [one for one in columns if one.part == basis.part], u, normals
        )
        for basis in model.decoder.bases
    }

    def of_draw(row: tuple[dict[str, Belief], Array]) -> Float[Array, "m quantities"]:
        fields = model.decoder.draws(row[0], jax.random.key(row[1]))
        return jnp.stack([jax.vmap(quantity.function)(fields, x) for quantity in quantities], axis=1)

    return jax.lax.map(of_draw, (draws, seeds))


def _refuse(model: Model, quantity: Quantity, x: Float[np.ndarray, " inputs"], value: float) -> None:
    field = on_host(model.decoder.draws(mean_latents(model, jnp.asarray(x[None]))))
    hint = (
        "The field is NaN in masked cells, so use jnp.nanmax, jnp.nanmean or their like."
        if np.isnan(field).any()
        else "Make it finite for every input and field that may be drawn, or give the field its bounds in fit."
    )
    raise ValueError(f"{quantity.name} returns {'NaN' if np.isnan(value) else value} at x = {x}. {hint}")


def evaluate(
    model: Model,
    quantities: Quantities,
    x: Float[np.ndarray, "m inputs"],
    normals: Float[np.ndarray, "draws #m columns"],
    seeds: Int[np.ndarray, " draws"],
) -> Float[np.ndarray, "draws m quantities"]:
    """`drawn_quantities` at any number of inputs, for any multiple of `DRAWS_AT_ONCE`, with one compiled program."""
    work = max(model.decoder.like.size, values_per_input(model.levels, DRAWS_AT_ONCE))
    size = min(INPUTS_AT_ONCE, power_of_two(BATCH_VALUES // work))
    normals = np.broadcast_to(as_working(normals), (len(normals), len(x), normals.shape[-1]))
    values = np.empty((len(normals), len(x), len(quantities)))

    def fill(starts: tuple[int, int]) -> None:
        draws, rows = slice(starts[0], starts[0] + DRAWS_AT_ONCE), np.minimum(np.arange(size) + starts[1], len(x) - 1)
        arguments = as_working(x[rows]), normals[draws, rows], seeds[draws].astype(np.uint32)
        values[draws, rows] = on_host(drawn_quantities(model, *arguments, quantities=quantities))

    first, *others = product(range(0, len(normals), DRAWS_AT_ONCE), range(0, len(x), size))
    with serial_blas():
        fill(first)  # It compiles.
        list(in_parallel(fill, others, "drawing", workers_for(model.decoder.leading.like)))
    if not np.isfinite(values).all():
        draw, row, which = np.argwhere(~np.isfinite(values))[0]
        _refuse(model, quantities[which], x[row], values[draw, row, which])
    return values


def few_draws(model: Model) -> tuple[Float[np.ndarray, "draws 1 columns"], Int[np.ndarray, " draws"]]:
    """Fixed normals and seeds, which are the same at every input."""
    return balanced_normals(np.random.default_rng(0), DRAWS_AT_ONCE, 1, len(column_levels(model))), np.arange(
        DRAWS_AT_ONCE
    )


def screened(
    model: Model, quantities: Quantities, x: Float[np.ndarray, "m inputs"]
) -> tuple[Float[np.ndarray, "m quantities"], Float[np.ndarray, "m quantities"]]:
    """The mean and a rough deviation of each quantity, as fixed functions of the input."""
    values = evaluate(model, quantities, x, *few_draws(model))
    return values.mean(0), values.std(0)


@compiled()
def _correlated(
    posterior: Posterior, points: Float[Array, "m width"], white: Float[Array, "k m draws"], follows: Int[Array, " k"]
) -> Float[Array, "k m draws"]:
    """Each block with the correlation between the points of the latent that it follows, over all candidates."""
    index, weights = np.asarray(posterior.kernel_index), posterior.weights
    means = by_kernel(posterior, cross_covariance(posterior, points), posterior.alpha)
    apart = root(weights)[..., None] * (means - jnp.sum(weights[..., None] * means, axis=0))
    covariances, noises = posterior_covariance(posterior, points, points), nuggets(posterior, points)
    shares = jnp.einsum("crk,cr->rk", np.eye(len(noises))[index], weights * posterior.variance_scale)

    def of_latent(row: tuple[Array, Array, Array]) -> Float[Array, "m draws"]:
        share, apart, white = row
        share = jnp.where(share.any(), share, 1)  # A latent in the padding has no variance.
        covariance = jnp.tensordot(share, covariances, 1) + apart.T @ apart
        factor = covariance_factor(covariance, share @ noises, share @ nuggets(posterior, points, len(points)))
        return ratio(factor, jnp.linalg.norm(factor, axis=1, keepdims=True)) @ white

    return jax.lax.map(of_latent, (shares[follows], apart.swapaxes(0, 1)[follows], white))


def joint_normals(
    model: Model, x: Float[np.ndarray, "m inputs"], rng: np.random.Generator
) -> Float[np.ndarray, "draws m columns"]:
    """Correlated as each latent is, with the lower levels at their means.

    The patterns of a level's truncation error follow its smallest latent, which is most like those that were dropped.
    """
    count, x = len(x), np.resize(x, (power_of_two(len(x), INPUTS_AT_ONCE), x.shape[1]))
    u, blocks = as_working(standardised(model, x)), []
    seen = {basis.part: mean_points(model.parts[basis.part].levels, u) for basis in model.decoder.bases}
    for one in columns_of(model):
        posterior, points = model.parts[one.part].levels[one.level].posterior, on_host(seen[one.part][one.level])
        rank, patterns = posterior.rank, one.errors.stop - one.errors.start
        last = np.flatnonzero(on_host(posterior.weights).any(0))[-1]
        follows = np.r_[np.arange(rank), np.full(patterns, last)]
        white = as_working(balanced_normals(rng, JOINT_DRAWS, len(follows), len(x)).transpose(1, 2, 0))
        blocks.append(on_host(_correlated(posterior, points, white, follows)))
    return np.concatenate(blocks).T[:, :count]
