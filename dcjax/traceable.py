"""The paper's model, fitted inside one compiled program."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax.box import enclosing_box, knees, warp
from dcjax.checks import check_data, check_levels
from dcjax.config import INGREDIENTS, Config, ranks_for
from dcjax.host import as_working, is_traced
from dcjax.joint import Batch, train_traced
from dcjax.kernels import squared_distance
from dcjax.model import Bank, Frame, Level, Model, Record
from dcjax.priors import prior, starting_points
from dcjax.process import CURVATURE_COLUMNS, NEWTON_STEPS, Kernel, Problem, descend, evaluate
from dcjax.queries import as_real
from dcjax.respca import Components, respca
from dcjax.runs import LOOSEST_MATCH, pair_runs, require_nested
from dcjax.schema import Schema, schema_for


def _pose(points: Float[Array, "n width"], inputs: int, values: Float[Array, "n rank"], config: Config) -> Batch:
    """A level's processes, each moved to its best start by Newton's method."""
    runs, rank = values.shape
    kernel, settings = as_working(prior(inputs, points.shape[1] - inputs, False, True, config))
    targets = jnp.pad(values, ((0, 0), (0, -rank % CURVATURE_COLUMNS)))[None] if config.shared else values.T[..., None]
    starts = starting_points(kernel, points.shape[1])
    live, count = jnp.ones(runs, values.dtype), jnp.asarray(rank if config.shared else 1, values.dtype)

    def one(targets: Array) -> tuple[Kernel, Problem]:
        problem = Problem(points, targets, live, 0 * live, count, **settings)
        fixed = jax.lax.stop_gradient(problem)
        steps = NEWTON_STEPS if runs > 1 else 0
        thetas, losses = jax.lax.map(
            lambda theta: descend(kernel._replace(theta=theta), fixed, steps)[:2],
            starts,
        )
        return kernel._replace(theta=thetas[losses.argmin()]), problem

    return jax.lax.map(one, targets)


def _unit_latents(
    part: Components, y: Float[Array, "n *field"]
) -> tuple[Float[Array, " rank"], Float[Array, "n rank"]]:
    """The size of each component, and its scores at unit variance. One that is only rounding has neither."""
    squares = jnp.mean(part.scores**2, axis=0)
    varying = jnp.where(jnp.ptp(y, axis=0, keepdims=True) > 0, y, 0)
    real = squares > jnp.sum((4 * jnp.finfo(y.dtype).eps * varying) ** 2) / len(y)
    sizes = jnp.sqrt(jnp.where(real, squares, 1))
    return sizes * real, part.scores * (real / sizes)[None]


def _bank(batch: Batch, thetas: Array, values: Float[Array, "n rank"]) -> Bank:
    kernels, rank = batch[0]._replace(theta=thetas), values.shape[1]
    found = jax.lax.map(lambda one: evaluate(*one), (kernels, batch[1]))
    owner = np.arange(rank) % len(thetas)
    alpha = found.alpha.swapaxes(1, 2).reshape(1, -1, len(values))[:, :rank]
    ones = jnp.ones((1, rank), values.dtype)
    return Bank(
        batch[1].points[0],
        kernels,
        found.whiten,
        found.noise,
        0 * found.noise,
        values.T[None],
        alpha,
        ones,
        ones,
        (tuple(owner.tolist()),),
        True,
        values.dtype == np.float64,
    )


def _level(f: int, bank: Bank, parts: Sequence[Components], sizes: Array) -> Level:
    number = partial(jnp.asarray, dtype=sizes.dtype)
    lower = sum(len(part.basis) for part in parts[:f])
    kept, link = jnp.sum(sizes**2), number(np.arange(f) == f - 1)
    whole = kept + parts[f].dropped.sum()
    record = Record(
        number(len(bank.points)),
        number(bank.rank),
        jnp.where(whole > 0, kept / jnp.where(whole > 0, whole, 1), 1),
        number(np.inf),
        link,
        link,
    )
    feed = number(np.eye(lower)[:, lower - len(parts[f - 1].basis) :] if f else np.zeros((0, 0)))
    offset = jnp.stack([part.mean for part in parts[: f + 1]]).sum(0)
    return Level(bank, feed, number(np.ones(f + 1)), offset, number(1), 0 * sizes, record)


@partial(jax.jit, static_argnames=("config", "ranks", "schema", "optimizer"))
def _fit(
    xs: list[Array], ys: list[Array], config: Config, ranks: tuple[int, ...], schema: Schema, optimizer: Any
) -> Model:
    sound = jnp.stack([jnp.isfinite(array).all() for array in (*xs, *ys)]).all()
    xs, ys = ([jnp.where(jnp.isfinite(array), array, 0) for array in arrays] for arrays in (xs, ys))
    knee = knees(jax.lax.stop_gradient(xs[0]))
    xs = [warp(x, knee) for x in xs]
    low, high = xs[0].min(0), xs[0].max(0)
    centre, radius = (low + high) / 2, jnp.where(high > low, (high - low) / 2, jnp.maximum(jnp.abs(low), 1))
    us = [(x - centre[None]) / radius[None] for x in xs]
    distances = [squared_distance(u, below) for u, below in zip(us[1:], us, strict=False)]
    for distance in distances:
        sound &= distance.min(1).max() <= LOOSEST_MATCH**2
    pairs = [distance.argmin(1) for distance in distances]
    parts = respca(ys, pairs, ranks)
    sizes, values = zip(*map(_unit_latents, parts, ys), strict=True)
    points = [us[0], *(jnp.hstack([u, below[rows]]) for u, below, rows in zip(us[1:], values, pairs, strict=False))]
    batches = [_pose(u, len(centre), z, config) for u, z in zip(points, values, strict=True)]
    outcome = train_traced(jax.lax.stop_gradient(batches), config.max_iterations, optimizer)
    banks = map(_bank, batches, outcome.params, values)
    levels = tuple(_level(f, bank, parts, sizes[f]) for f, bank in enumerate(banks))
    basis = jnp.concatenate([jax.vmap(jnp.multiply)(size, part.basis) for size, part in zip(sizes, parts, strict=True)])
    scatter = jnp.sqrt(jax.lax.stop_gradient(jnp.stack([part.dropped for part in parts])))
    none = jnp.zeros_like(scatter)
    frame = Frame(basis, none[:, None], jnp.where(sound, scatter, jnp.inf), none, jnp.ones_like(scatter[0]))
    status = (jnp.where(sound, outcome.loss, jnp.inf), outcome.iterations, outcome.converged & sound)
    loss, steps, success = (jnp.asarray(part, centre.dtype) for part in status)
    return Model(
        levels, (frame,), knee, centre, radius, loss, steps, success, tuple(range(len(centre))), config, schema
    )


def fit_traceable(xs: Sequence[Any], ys: Sequence[Any], config: Config, *, optimizer: Any = None) -> Model:
    """Fit the paper's model with `jaxopt.LBFGSB`, in a form that can sit inside your own `jit`.

    A traced function cannot raise on values. If the data is not finite or not nested, the model comes back with
    an infinite loss and variance, and `converged` false. To fit many data sets use `jax.lax.map`: `jax.vmap`
    batches the Cholesky factorisations, which can hang on a CPU. Gradients hold the hyperparameters fixed.

    Args:
        xs: For each fidelity, cheapest first, the inputs as `(runs, inputs)`.
        ys: For each fidelity, the fields as `(runs, *field)`, all of one shape.
        config: `Config.paper`, with ranks as counts.
        optimizer: An optax optimiser, to take the place of L-BFGS-B.
    """
    check_levels(xs, ys)
    ranks = ranks_for(config, len(xs))
    if config.without != INGREDIENTS or not all(isinstance(rank, int) for rank in ranks):
        raise ValueError(
            "config must fix every shape in advance; pass Config.paper with ranks as counts, or call dcjax.fit."
        )
    # Tracers still have shapes to check.
    known = [np.zeros(jnp.shape(x)) if is_traced(x) else x for x in xs]
    data = check_data(known, [np.broadcast_to(0, jnp.shape(y)) if is_traced(y) else y for y in ys])
    nested = [np.zeros((1, 1))] * len(xs) if is_traced(xs) else data.xs
    require_nested(pair_runs(nested, enclosing_box(nested)), [tuple(y.shape[1:]) for y in data.ys])
    xs = [as_real(x, "xs").reshape(own.shape) if is_traced(x) else own for x, own in zip(xs, data.xs, strict=True)]
    ys = [as_real(y if is_traced(y) else own, f"ys[{f}]") for f, (y, own) in enumerate(zip(ys, data.ys, strict=True))]
    for f, y in enumerate(ys):
        if not is_traced(y) and not (finite := np.isfinite(y).reshape(len(y), -1).all(1)).all():
            raise ValueError(
                f"level {f}, run {finite.argmin()} has NaN or infinite values; remove it, or call dcjax.fit for masks."
            )
    xs, ys = ([array.astype(float) for array in arrays] for arrays in (xs, ys))
    return _fit(xs, ys, config, ranks, schema_for(data, None, None), optimizer)
