"""Sobol indices for every cell of the field."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import Belief, Beliefs
from dcjax._decode.decoder import Decoder
from dcjax._labels.legend import Legend
from dcjax._model.float32 import usable
from dcjax._model.model import Model, legend_for
from dcjax._predict.domain import known_box
from dcjax._predict.inference import mean_latents
from dcjax._predict.paths import follow_paths, normals_needed, paths_from
from dcjax._predict.queries import check_count, check_query, generator_from
from dcjax._runtime.arrays import as_working, is_traced, ratio
from dcjax._runtime.compiling import compiled
from dcjax._runtime.loops import summed_in_batches
from dcjax._runtime.memory import require_memory
from dcjax._runtime.processes import collective, on_host
from dcjax._runtime.reporting import progress
from dcjax._runtime.trees import rows_of
from dcjax._uq.cells import cell_weights, thinned
from dcjax._uq.design import sobol_points
from dcjax._uq.distributions import laws_for
from dcjax._uq.groups import Groups, checked_groups, warn_if_dependent
from dcjax._uq.measures import cell_sizes

# Independent scramblings, whose scatter gives the sampling error.
REPLICATES = 8
# A function draw costs far more than the mean, and only sets the error bars.
DRAWN_SAMPLES = 128
# Each replicate takes its own share of the user's samples, which needs this many.
LEAST_SAMPLES = 16 * REPLICATES
Pairs = Callable[[int, int], Float[np.ndarray, "count 2 inputs"]]
"""Of independent samples, from a replicate's number and seed."""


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
    """Of the inputs, or of their groups. They are no part of the tuple, so `jit` and `jax.tree.map` drop them."""
    _legend: Legend | None = None
    _by_variable: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    """The overall first-order and total indices of each variable, if there are several."""


def _design(pairs: Float[np.ndarray, "count 2 inputs"], groups: Groups) -> Float[np.ndarray, "count groups+2 inputs"]:
    """Two independent samples, then the first with each group in turn taken from the second."""
    return np.concatenate([pairs, np.where(groups.members, pairs[:, 1:], pairs[:, :1])], axis=1)


def _unit_pairs(count: int, inputs: int, seed: int) -> Float[np.ndarray, "count 2 inputs"]:
    return sobol_points(count, 2 * inputs, seed).reshape(count, 2, inputs)


def _pairs_among(model: Model, x: Any, groups: Groups, count: int) -> Pairs:
    """Each replicate draws from its own share of the samples, so that their number shows in the error."""
    x = np.asarray(check_query(model, x)[0])
    if len(x) < LEAST_SAMPLES:
        raise ValueError(f"x has {len(x)} samples; pass at least {LEAST_SAMPLES} draws of the inputs.")
    warn_if_dependent(model, x, groups)
    shares = np.array_split(np.random.default_rng(0).permutation(x), REPLICATES)
    return lambda replicate, seed: np.random.default_rng(seed).choice(shares[replicate], (count, 2))


def _pairs_from(model: Model, low: Any, high: Any, distributions: Any, count: int) -> Pairs:
    quantiles = laws_for(model, low, high, distributions)
    return lambda _, seed: quantiles(_unit_pairs(count, len(model.box.centre), seed))


def _on_design(function: Callable[[Array], Any], x: Any) -> Any:
    """A function of rows, on a pytree whose first two axes are those of a design."""
    shape = jax.tree.leaves(x)[0].shape[:2]
    found = function(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), x))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)


def _variances(decoder: Decoder, draws: Beliefs, key: PRNGKeyArray | None = None) -> Float[Array, "2*inputs+1 *form"]:
    """Saltelli's first-order and Jansen's total estimators, then the variance."""
    # Squares are summed about one of the fields, which keeps their digits.
    centre = decoder.coordinates(rows_of(draws, np.s_[0, :1]), key)
    for_each_input = partial(jax.vmap, decoder.products, out_axes=0)

    def sums(rows: Beliefs, weights: Float[Array, " batch"]) -> tuple[Array, ...]:
        fields = _on_design(partial(decoder.coordinates, key=key), rows) - centre
        weighted = fields * weights.reshape(-1, *[1] * centre.ndim)
        change, weighted_change = (one[:, 2:] - one[:, :1] for one in (fields, weighted))
        first = for_each_input((None, 1))(fields[:, 1], weighted_change)
        total = for_each_input(1)(change, weighted_change) / 2
        square = for_each_input(1)(fields[:, :2], weighted[:, :2]).mean(0)
        return first, total, square, weighted_change.sum(0), weighted[:, :2].sum(0).mean(0)

    samples, designs = jax.tree.leaves(draws)[0].shape[:2]
    weights = jnp.full(samples, 1 / samples, centre.dtype)
    first, total, square, change, mean = summed_in_batches(sums, draws, weights, designs * decoder.values_each())
    first -= for_each_input((None, 1))(mean[None], change[None])
    variance = square - decoder.products(mean[None], mean[None])
    # A cell that varies by no more than its rounding does not vary.
    rounding = (4 * jnp.finfo(centre.dtype).eps) ** 2 * abs(decoder.products(centre, centre))
    return jnp.concatenate([first, total, jnp.where(abs(variance) <= rounding, 0, variance)[None]])


def _shares(variances: Float[Array, "2*inputs+1 *field"]) -> Float[Array, "2*inputs *field"]:
    return jnp.clip(variances[:-1] / jnp.where(variances[-1:] > 0, variances[-1:], jnp.inf), 0, 1)


@compiled()
def _replicate(
    model: Model, x: Float[Array, "samples inputs+2 inputs"], normals: Float[Array, " needed"], seed: int
) -> tuple[Array, Array]:
    """The variances of the mean emulator, and how one function draw changes them."""
    decoder, means = model.decoder, _on_design(partial(mean_latents, model), x)
    drawn = _on_design(partial(follow_paths, model, paths_from(model, normals)), x[:DRAWN_SAMPLES])
    with_draw = _variances(decoder, {name: Belief(own) for name, own in drawn.items()}, jax.random.key(seed))
    return _variances(decoder, means), with_draw - _variances(decoder, rows_of(means, slice(DRAWN_SAMPLES)))


def _estimate(variances: Float[Array, "cases*(2*inputs+1) *cells"]) -> tuple[Array, Array, Array]:
    """Indices from the pooled replicates, their error, and the variance that they share out."""
    cases = variances.reshape(1 + REPLICATES, -1, *variances.shape[1:])
    shares = jax.vmap(_shares)(cases)
    return shares[0], jnp.sqrt(jnp.mean((shares[1:] - shares[0]) ** 2, axis=0)), cases[0, -1]


@compiled()
def _indices(model: Model, variances: Any, changes: Any, sizes: Array) -> tuple[SobolIndices, Array]:
    decoder, variances = model.decoder, jnp.stack(variances)
    # The error is each replicate's sampling deviation plus its draw's.
    pooled = variances.mean(0)
    forms = jnp.concatenate([pooled, *(pooled + (variances - pooled) / (REPLICATES - 1) ** 0.5 + jnp.stack(changes))])
    shares, error, variance = decoder.in_cells(forms, _estimate)
    overall = _estimate(decoder.totals(forms, cell_weights(model) * jnp.sqrt(sizes)))
    # The latents cannot say what moves a cell that they have lost.
    parts = [shares, jnp.hypot(error, decoder.lost_share()), *overall[:2]]
    return SobolIndices(*(half for part in parts for half in jnp.split(part, 2))), variance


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
    groups: Any = None,
    x: Any = None,
) -> SobolIndices:
    """First-order and total Sobol indices, of independent inputs or independent groups of them.

    The overall indices weigh each cell by its length, area or volume, if the model knows the cells' positions.

    Args:
        model: A fitted model.
        low: The lower bound of each input. None stands for every angle, or every label of a category.
        high: The upper bound of each input.
        samples: Base samples. The emulator runs at `inputs + 2` times as many points.
        key: Chooses the samples and the function draws. Without it they are fixed.
        distributions: In place of the bounds, a frozen SciPy distribution for each input, or a number that fixes it:
            a list, or a dict by name. A category has a label, a list of them, or a dict with their probabilities.
        groups: Lists of inputs that each get one index together, by name or by number. A dict also names the groups.
            The other inputs follow, each alone.
        x: In place of the bounds, samples of the inputs, `(m, inputs)`. Those in one group may depend on each other.

    Warns:
        UserWarning: If inputs that are varied apart depend on each other, or if the samples lie far outside the design.
    """
    model = usable(model)
    groups, count = checked_groups(model, groups), check_count(samples, "samples", 2 * REPLICATES) // REPLICATES
    if x is not None and not (low is None and high is None and distributions is None):
        raise TypeError("x takes the place of low, high and distributions; pass the samples or their law, not both.")
    pairs = _pairs_from(model, low, high, distributions, count) if x is None else _pairs_among(model, x, groups, count)
    size = (
        6 * REPLICATES * (2 * len(groups.names) + 1) * model.decoder.coordinate_count * model.box.centre.dtype.itemsize
    )
    remedy = "ask for part of the field through dcjax.probe or dcjax.functional"
    require_memory(size, "Estimating Sobol indices from whole fields", remedy, like=model.decoder.like)
    needed, quick = normals_needed(model), not model.decoder.normals_needed
    rng, found = generator_from(key), []
    for replicate, seed in enumerate(progress(rng.integers(2**31, size=REPLICATES).tolist(), "sampling")):
        design, normals = _design(pairs(replicate, seed), groups), as_working(rng.standard_normal(needed))
        found.append(jax.block_until_ready(_replicate(model, design, normals, seed, quick=quick)))
    variances, changes = zip(*found, strict=True)
    legend = legend_for(model)
    sizes = as_working(cell_sizes(model.plan.schema, legend))
    indices, variance = _indices(model, variances, changes, sizes, quick=quick)
    indices.names, indices._legend = groups.names, legend
    if len(legend.variables) > 1 and not is_traced(variance):
        indices._by_variable = _by_variable(indices, on_host(variance) * sizes, legend)
    return indices


@compiled()
def _overall(model: Model, x: Array, sizes: Array) -> Array:
    variances = _variances(model.decoder, _on_design(partial(mean_latents, model), x))
    return _shares(model.decoder.totals(variances, cell_weights(model) * jnp.sqrt(sizes)))


def overall_totals(model: Model) -> Float[np.ndarray, " inputs"]:
    """A quick estimate of the aggregated total indices over the box of the runs."""
    unit = _design(_unit_pairs(DRAWN_SAMPLES * 2, len(model.box.centre), 0), checked_groups(model, None))
    x, sizes = known_box(model).filled(unit), cell_sizes(model.plan.schema, legend_for(model))
    if (fewer := thinned(model, sizes)) is not model:
        model, sizes = fewer, np.ones(1)
    return on_host(_overall(model, x, as_working(sizes)))[x.shape[-1] :]
