"""The paper's model, fitted inside one compiled program."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax.config import INGREDIENTS, Config, ranks_for
from dcjax.gp import dot
from dcjax.host import as_working
from dcjax.joint import Batch, train_traced
from dcjax.kernels import squared_distance
from dcjax.model import Bank, Frame, Level, Model, Record
from dcjax.priors import prior, starting_points
from dcjax.process import CURVATURE_COLUMNS, Kernel, Problem, descend, evaluate
from dcjax.queries import as_real, is_traced
from dcjax.respca import Components, respca
from dcjax.runs import LOOSEST_MATCH, check_data, check_levels, enclosing_box, pair_runs, require_nested
from dcjax.starts import NEWTON_STEPS, NEWTON_TOLERANCE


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
            lambda theta: descend(kernel._replace(theta=theta), fixed, steps, NEWTON_TOLERANCE * runs * count)[:2],
            starts,
        )
        return kernel._replace(theta=thetas[losses.argmin()]), problem

    return jax.lax.map(one, targets)


def _bank(batch: Batch, thetas: Array, values: Float[Array, "n rank"]) -> Bank:
    kernels, rank = batch[0]._replace(theta=thetas), values.shape[1]
    found = jax.lax.map(lambda one: evaluate(*one), (kernels, batch[1]))
    owner = np.arange(rank) % len(thetas)
    alpha = dot(found.whiten[owner].swapaxes(1, 2), dot(found.whiten[owner], values.T[..., None]))[None, ..., 0]
    ones = jnp.ones((1, rank), values.dtype)
    return Bank(
        batch[1].points[0],
        kernels,
        found.whiten,
        found.noise,
        0 * found.noise,
        alpha,
        ones,
        ones,
        (tuple(owner.tolist()),),
        True,
    )


def _level(f: int, bank: Bank, parts: Sequence[Components], sizes: Array) -> Level:
    number = partial(jnp.asarray, dtype=sizes.dtype)
    lower = sum(len(part.basis) for part in parts[:f])
    kept, link = jnp.sum(sizes**2), number(np.arange(f) == f - 1)
    whole = kept + parts[f].dropped.sum()
    record = Record(
        number(len(bank.points)), number(bank.rank), jnp.where(whole > 0, kept / whole, 1), number(np.inf), link, link
    )
    feed = number(np.eye(lower)[:, lower - len(parts[f - 1].basis) :] if f else np.zeros((0, 0)))
    offset = jnp.stack([part.mean for part in parts[: f + 1]]).sum(0)
    return Level(bank, feed, number(np.ones(f + 1)), offset, number(1), 0 * sizes, record)


@partial(jax.jit, static_argnames=("config", "ranks", "optimizer"))
def _fit(xs: list[Array], ys: list[Array], config: Config, ranks: tuple[int, ...], optimizer: Any) -> Model:
    sound = jnp.stack([jnp.isfinite(array).all() for array in (*xs, *ys)]).all()
    xs, ys = ([jnp.where(jnp.isfinite(array), array, 0) for array in arrays] for arrays in (xs, ys))
    low, high = xs[0].min(0), xs[0].max(0)
    centre, radius = (low + high) / 2, jnp.where(high > low, (high - low) / 2, jnp.maximum(jnp.abs(low), 1))
    us = [(x - centre[None]) / radius[None] for x in xs]
    distances = [squared_distance(u, below) for u, below in zip(us[1:], us, strict=False)]
    for distance in distances:
        sound &= distance.min(1).max() <= LOOSEST_MATCH**2
    pairs = [distance.argmin(1) for distance in distances]
    parts = respca(ys, pairs, ranks)
    sizes = [jnp.sqrt(jnp.mean(part.scores**2, axis=0)) for part in parts]
    values = [part.scores / jnp.where(size > 0, size, 1)[None] for part, size in zip(parts, sizes, strict=True)]
    points = [us[0], *(jnp.hstack([u, below[rows]]) for u, below, rows in zip(us[1:], values, pairs, strict=False))]
    batches = [_pose(u, len(centre), z, config) for u, z in zip(points, values, strict=True)]
    outcome = train_traced(jax.lax.stop_gradient(batches), config.max_iterations, optimizer)
    banks = map(_bank, batches, outcome.params, values)
    levels = tuple(_level(f, bank, parts, sizes[f]) for f, bank in enumerate(banks))
    basis = jnp.concatenate([jax.vmap(jnp.multiply)(size, part.basis) for size, part in zip(sizes, parts, strict=True)])
    scatter = jnp.sqrt(jax.lax.stop_gradient(jnp.stack([part.dropped for part in parts])))
    frame = Frame(
        basis, jnp.zeros_like(scatter)[:, None], jnp.where(sound, scatter, jnp.inf), jnp.ones_like(scatter[0])
    )
    status = (jnp.where(sound, outcome.loss, jnp.inf), outcome.iterations, outcome.converged & sound)
    loss, steps, success = (jnp.asarray(part, centre.dtype) for part in status)
    return Model(levels, (frame,), centre, radius, loss, steps, success, tuple(range(len(centre))), config)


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
    known, fields = check_data(known, [np.broadcast_to(0, jnp.shape(y)) if is_traced(y) else y for y in ys])
    nested = [np.zeros((1, 1))] * len(xs) if is_traced(xs) else known
    require_nested(pair_runs(nested, enclosing_box(nested)), [y.shape[1:] for y in fields])
    for f, y in enumerate(fields):
        if not (finite := np.isfinite(y).reshape(len(y), -1).all(1)).all():
            raise ValueError(
                f"level {f}, run {finite.argmin()} has NaN or infinite values; remove it, or call dcjax.fit for masks."
            )
    xs = [as_real(x, "xs").astype(float).reshape(shaped.shape) for x, shaped in zip(xs, known, strict=True)]
    return _fit(xs, [as_real(y, "ys").astype(float) for y in ys], config, ranks, optimizer)
