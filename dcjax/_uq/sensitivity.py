"""Sobol indices for every cell of the field, estimated on the latents where the field is linear in them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._inputs.box import unwarp
from dcjax._labels.legend import Legend
from dcjax._model.float32 import usable
from dcjax._model.model import Model, input_names, is_linear, latent_gain, legend_for, parts_of
from dcjax._model.pruning import pruned
from dcjax._predict.fields import inner_products, masked, missed_share, quadratic_forms
from dcjax._predict.prediction import latent_means
from dcjax._predict.queries import check_count, check_key, check_samples, require_fields
from dcjax._predict.sampling import follow_paths, normals_needed, paths_from
from dcjax._runtime.arrays import as_working, is_traced, ratio, unit_of
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import collective, on_host
from dcjax._runtime.reporting import progress
from dcjax._uq.design import sobol_points
from dcjax._uq.distributions import quantile_function
from dcjax._uq.measures import cell_sizes
from dcjax._uq.whole_fields import cell_weights, saltelli_variances, thinned

# Independent scramblings, whose scatter gives the sampling error.
REPLICATES = 8
# A function draw costs far more than the mean, and only sets the error bars.
DRAWN_SAMPLES = 128
# Few enough that the products of their basis vectors stay in the cache.
CELLS_AT_ONCE = 512
# This much of each end of a distribution may lie far outside the design without a warning.
TAIL = 0.01


class _Indices(NamedTuple):
    first: Float[Array, "inputs *field"]
    total: Float[Array, "inputs *field"]
    first_std: Float[Array, "inputs *field"]
    total_std: Float[Array, "inputs *field"]
    overall_first: Float[Array, " inputs"]
    """Over all cells, each weighted by its variance and its size. `to_xarray` gives each variable's own too."""
    overall_total: Float[Array, " inputs"]
    overall_first_std: Float[Array, " inputs"]
    overall_total_std: Float[Array, " inputs"]


class SobolIndices(_Indices):
    """Shares of the variance, and their standard errors from sampling and from the emulator together.

    A cell that does not vary has indices of zero.
    """

    names: tuple[str, ...] | None = None
    """Of the inputs. They are no part of the tuple, so `jit` and `jax.tree.map` drop them."""
    _legend: Legend | None = None
    _by_variable: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    """The overall first-order and total indices of each variable, if there are several."""


def _matrices(latents: Float[Array, "inputs+2 samples latents"]) -> Float[Array, "2*inputs+1 latents latents"]:
    """Saltelli's first-order and Jansen's total estimators as matrices, then the covariance."""
    latents = latents - latents[:2].mean((0, 1), keepdims=True)
    change, both = latents[2:] - latents[:1], latents[:2].reshape(1, -1, latents.shape[2])

    def moment(a: Array, b: Array) -> Array:
        product = jnp.einsum("isk,isl->ikl", jnp.broadcast_to(a, b.shape), b, precision="highest") / b.shape[1]
        return (product + product.swapaxes(1, 2)) / 2

    return jnp.concatenate([moment(latents[1:2], change), moment(change, change) / 2, moment(both, both)])


def _design(count: int, inputs: int, seed: int) -> Float[np.ndarray, "inputs+2 count inputs"]:
    """Two samples of the unit cube, then the first with each input in turn taken from the second."""
    a, b = np.split(sobol_points(count, 2 * inputs, seed), 2, axis=1)
    return np.stack([a, b, *(np.where(np.arange(inputs) == i, b, a) for i in range(inputs))])


def _means(model: Model, x: Float[Array, "inputs+2 samples inputs"]) -> dict[str, Float[Array, "inputs+2 samples _"]]:
    rows, top = x.reshape(-1, x.shape[2]), len(model.levels) - 1
    return {name: latent_means(part, rows, top, {}).reshape(*x.shape[:2], -1) for name, part in parts_of(model).items()}


def _variances(
    model: Model, latents: dict[str, Array], key: PRNGKeyArray | None = None
) -> Float[Array, "2*inputs+1 ..."]:
    """As matrices over the latents of a linear model, and for any other as fields."""
    return _matrices(latents["plain"]) if is_linear(model) else saltelli_variances(model, latents, key)


def _shares(variances: Float[Array, "2*inputs+1 *field"]) -> Float[Array, "2*inputs *field"]:
    return jnp.clip(variances[:-1] / jnp.where(variances[-1:] > 0, variances[-1:], jnp.inf), 0, 1)


@compiled()
def _replicate(
    model: Model, x: Float[Array, "inputs+2 samples inputs"], normals: Float[Array, " needed"], seed: int
) -> tuple[Array, Array]:
    """The variances of the mean emulator, and how one function draw changes them."""
    few, means = x[:, :DRAWN_SAMPLES], _means(model, x)
    drawn = follow_paths(model, paths_from(model, normals), few.reshape(-1, x.shape[2]))
    drawn = {name: own.reshape(*few.shape[:2], -1) for name, own in drawn.items()}
    undrawn = {name: own[:, :DRAWN_SAMPLES] for name, own in means.items()}
    return _variances(model, means), _variances(model, drawn, jax.random.key(seed)) - _variances(model, undrawn)


def _estimate(read: Any, matrices: Array, changes: Array) -> tuple[Array, Array, Array]:
    """Indices from the pooled replicates, their error, and the variance that they share out.

    The error is each replicate's sampling deviation plus its draw's.
    """
    pooled = matrices.mean(0)
    others = pooled[None] + (matrices - pooled[None]) / np.sqrt(REPLICATES - 1).astype(pooled.dtype) + changes
    variances = read(jnp.concatenate([pooled, *others]))
    shares = jax.vmap(_shares)(variances.reshape(1 + REPLICATES, len(pooled), *variances.shape[1:]))
    return shares[0], jnp.sqrt(jnp.mean((shares[1:] - shares[:1]) ** 2, axis=0)), variances[len(pooled) - 1][None]


@compiled("sharded")
def _indices(model: Model, matrices: Any, changes: Any, sizes: Array, sharded: bool) -> tuple[SobolIndices, Array]:
    top, basis = len(model.levels) - 1, model.bases[-1]
    gain, vectors = latent_gain(model, top), basis.vectors / unit_of(basis.vectors)
    matrices, changes = (jnp.stack(forms) * jnp.outer(gain, gain)[None, None] for forms in (matrices, changes))
    gram = inner_products(vectors, vectors, basis.cell_weights * jnp.sqrt(sizes))

    def of_cells(rows: Float[Array, "latents *cells"]) -> tuple[Array, Array, Array]:
        return _estimate(lambda forms: quadratic_forms(forms)(rows), matrices, changes)

    if sharded:
        cells = of_cells(vectors)
    else:
        count, size = vectors[0].size, min(vectors[0].size, CELLS_AT_ONCE)
        flat = jnp.pad(vectors.reshape(len(vectors), count), ((0, 0), (0, -count % size)))
        found = jax.lax.map(of_cells, flat.reshape(len(vectors), -1, size).swapaxes(0, 1))
        cells = jax.tree.map(
            lambda part: part.swapaxes(0, 1).reshape(-1, flat.shape[1])[:, :count].reshape(-1, *vectors.shape[1:]),
            found,
        )
    # The latents cannot say what moves a cell that they have lost.
    error = jnp.hypot(cells[1], missed_share(model, top, truncation=0)[None])
    overall = _estimate(lambda forms: jnp.sum(forms * gram[None], axis=(1, 2)), matrices, changes)
    parts = [masked(model, top, cells[0]), masked(model, top, error), *overall[:2]]
    return SobolIndices(*(half for part in parts for half in jnp.split(part, 2))), cells[2][0]


def _over_field(
    model: Model, sizes: Float[Array, "*#field"], variances: Float[Array, "k *field"]
) -> Float[Array, " k"]:
    weights = cell_weights(model)
    return jnp.tensordot(jnp.nan_to_num(variances), weights**2 * sizes, weights.ndim, precision="highest")


@compiled()
def _indices_of_fields(model: Model, variances: Any, changes: Any, sizes: Array) -> tuple[SobolIndices, Array]:
    variances, changes = jnp.stack(variances), jnp.stack(changes)
    cells = _estimate(lambda fields: fields, variances, changes)
    overall = _estimate(partial(_over_field, model, sizes), variances, changes)
    parts = [*(jnp.where(jnp.isnan(variances[0, :1]), jnp.nan, part) for part in cells[:2]), *overall[:2]]
    return SobolIndices(*(half for part in parts for half in jnp.split(part, 2))), cells[2][0]


def _by_variable(
    indices: SobolIndices, weights: np.ndarray, legend: Legend
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each variable's own overall indices: the weighted means of its cells'."""
    fields = [legend.split(np.nan_to_num(on_host(part))) for part in (indices.first, indices.total, weights)]
    found = {}
    for variable, first, total, own in zip(legend.variables, *fields, strict=True):
        shares = ratio(own, own.sum())
        found[str(variable.name)] = np.tensordot(first, shares, shares.ndim), np.tensordot(total, shares, shares.ndim)
    return found


@collective
def sobol_indices(
    model: Model,
    low: Any = None,
    high: Any = None,
    *,
    samples: int = 4096,
    key: PRNGKeyArray | None = None,
    distributions: Any = None,
) -> SobolIndices:
    """First-order and total Sobol indices, for independent inputs: uniform on a box, or with given distributions.

    The overall indices weigh each cell by its length, area or volume, if the model knows the cells' positions.

    Args:
        model: A fitted model.
        low: The lower bound of each input.
        high: The upper bound of each input.
        samples: Base samples. The emulator runs at `inputs + 2` times as many points.
        key: Chooses the samples and the function draws. Without it they are fixed.
        distributions: In place of the bounds, a frozen SciPy distribution for each input, or a number that fixes it:
            a list, or a dict by name.

    Warns:
        UserWarning: If inputs depend on each other in the runs, or if the samples lie far outside the design.
    """
    model = pruned(usable(model))
    inputs, count = len(model.box.centre), check_count(samples, "samples", 2 * REPLICATES) // REPLICATES
    quantiles, _ = quantile_function(low, high, distributions, inputs, model.plan.schema.inputs)
    ends = {"low": 0, "high": 1} if distributions is None else {f"The {q:.0%} quantile": q for q in (TAIL, 1 - TAIL)}
    if not is_traced(model.box):
        check_samples(model, {name: quantiles(np.full((1, inputs), share)) for name, share in ends.items()})
    if not is_linear(model):
        require_fields(model, -1, 6 * REPLICATES * (2 * inputs + 1), "Estimating Sobol indices from whole fields")
    # NumPy makes the draws, as it does the samples, which leaves less to compile.
    rng, found = np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(check_key(key)))), []
    for seed in progress(rng.integers(2**31, size=REPLICATES).tolist(), "sampling"):
        x, normals = quantiles(_design(count, inputs, seed)), as_working(rng.standard_normal(normals_needed(model)))
        found.append(jax.block_until_ready(_replicate(model, x, normals, seed, quick=is_linear(model))))
    matrices, changes = zip(*found, strict=True)
    legend = legend_for(model)
    sizes = as_working(cell_sizes(model.plan.schema, legend))
    if is_linear(model):
        sharded = not getattr(model.bases[-1].vectors, "is_fully_replicated", True)
        indices, variance = _indices(model, matrices, changes, sizes, sharded, quick=True)
    else:
        indices, variance = _indices_of_fields(model, matrices, changes, sizes)
    indices.names, indices._legend = input_names(model), legend
    if len(legend.variables) > 1 and not is_traced(variance):
        indices._by_variable = _by_variable(indices, on_host(variance) * sizes, legend)
    return indices


@compiled()
def _overall(model: Model, x: Array, sizes: Array) -> Array:
    if not is_linear(model):
        return _shares(_over_field(model, sizes, saltelli_variances(model, _means(model, x))))
    gain, basis = latent_gain(model, -1), model.bases[-1]
    vectors = basis.vectors / unit_of(basis.vectors)
    forms = _matrices(_means(model, x)["plain"] * gain[None, None])
    gram = inner_products(vectors, vectors, basis.cell_weights * jnp.sqrt(sizes))
    return _shares(jnp.sum(forms * gram[None], axis=(1, 2)))


def overall_totals(model: Model) -> Float[np.ndarray, " inputs"]:
    """A quick estimate of the aggregated total indices over the box of the runs."""
    unit = _design(DRAWN_SAMPLES * 2, len(model.box.centre), 0)
    knee, centre, radius = (np.asarray(part, float) for part in (model.box.knee, model.box.centre, model.box.radius))
    sizes = cell_sizes(model.plan.schema, legend_for(model))
    if not is_linear(model) and (fewer := thinned(model, sizes)) is not model:
        model, sizes = fewer, np.ones(1)
    return on_host(_overall(model, unwarp(centre + radius * (2 * unit - 1), knee), as_working(sizes)))[len(centre) :]
