"""The next run to make."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._inputs.box import SAME_INPUT
from dcjax._inputs.reals import real_array
from dcjax._inputs.tables import arranged_inputs
from dcjax._model.composing import basis_of
from dcjax._model.float32 import usable
from dcjax._model.model import Level, Model
from dcjax._model.posterior import Posterior, moments, nuggets, posterior_covariance
from dcjax._predict.inference import mean_latents
from dcjax._predict.latents import Levels, by_level, walk
from dcjax._predict.queries import check_count, check_query
from dcjax._runtime.arrays import ratio, unit_of
from dcjax._runtime.compiling import compiled
from dcjax._runtime.memory import require_memory
from dcjax._runtime.padding import some_rows
from dcjax._runtime.processes import collective, on_host
from dcjax._uq.cells import cell_weights, thinned

# The variance is averaged over this many of the candidates, which ranks them as well as all would.
REFERENCE_POINTS = 256


class Suggestion(NamedTuple):
    """A run worth making. For a batch, each entry has a leading axis, best first."""

    level: Any
    x: Float[np.ndarray, "*batch inputs"]
    """In the order of the inputs that the model was fitted to."""
    gain: Any
    """The share of the top level's variance over the candidates that the run is expected to remove."""


@compiled("name")
def _influence(model: Model, x: Float[Array, "m inputs"], name: str, seen: Model) -> Float[Array, "m latents"]:
    """The squared size of the top field's change, through all levels, for a unit error in each latent of one part.

    The change is measured on the cells that are `seen`.
    """
    levels, basis = model.parts[name].levels, basis_of(model, name)
    unit = unit_of(basis_of(model).frame.vectors) ** model.plan.transform.power
    grams = seen.decoder.gram(name, mean_latents(model, x), cell_weights(seen) / unit)

    def latents_at(errors: Float[Array, " latents"], point: Float[Array, " varying"]) -> Array:
        def step(f: int, points: Array, _: Array) -> tuple[Array, None]:
            return moments(levels[f].posterior, points)[0] + by_level(levels, errors)[f], None

        return walk(levels, point[None], step)[0][0]

    jacobian_at = partial(jax.jacfwd(latents_at), jnp.zeros_like(basis.gain))
    jacobians = jax.lax.map(jacobian_at, model.box.standardise(x), batch_size=32)
    # What a basis has not seen yet shrinks with the variance of its latents, so it is charged to them.
    frame, weights = basis.frame, basis.cell_weights / unit_of(basis.frame.vectors)
    patterns = jnp.concatenate([frame.error_modes, frame.error_std[:, None]], axis=1) * weights
    sizes = jnp.sum(patterns.reshape(len(levels), -1) ** 2, axis=1) * basis.layers[-1].gain ** 2
    unseen = jnp.hstack([size * layer.error_slope for size, layer in zip(sizes, basis.layers, strict=True)])
    scale = ratio(jnp.trace(grams, axis1=1, axis2=2), jnp.trace(basis.gram(name, {}, weights)[0]))
    return jnp.sum(jacobians * (grams @ jacobians), axis=1) + scale[:, None] * unseen


@compiled()
def _points(levels: Levels, u: Float[Array, "m varying"]) -> list[Float[Array, "m _"]]:
    """What each level's kernels see of these inputs."""
    return walk(levels, u, lambda f, points, _: (moments(levels[f].posterior, points)[0], points))[1]


_covariance = compiled()(posterior_covariance)


@compiled()
def _own_variance(posterior: Posterior, points: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda point: posterior_covariance(posterior, point[None], point[None])[:, 0, 0], out_axes=1)(
        points
    ), nuggets(posterior, points)


class _Outlook:
    """One level's posterior over the candidates, as runs are added to it in thought."""

    def __init__(
        self, level: Level, points: np.ndarray, references: np.ndarray, influence: Float[np.ndarray, "references rank"]
    ) -> None:
        posterior = self.posterior = level.posterior
        self.points = points
        shares = (
            np.eye(len(posterior.whitener))[np.asarray(posterior.kernel_index)]
            * np.asarray(posterior.weights * posterior.variance_scale)[..., None]
        )
        self.worth = (influence @ shares.sum(0)).T
        self.variance, self.noise = (on_host(part).astype(float) for part in _own_variance(posterior, points))
        self.cross = on_host(_covariance(posterior, points[references], points)).astype(float)
        self.references, self.added = references, np.zeros((len(self.cross), 0, len(points)))
        self.total = float(np.sum(self.worth * (np.maximum(self.variance, 0) + self.noise)[:, references]))
        runs = np.asarray(posterior.points)[
            : int(level.diagnostics.runs), : points.shape[1] - level.feature_map.shape[1]
        ]
        self.done = np.array([(abs(runs - point[: runs.shape[1]]).max(1) <= SAME_INPUT).any() for point in points])

    def gains(self) -> Float[np.ndarray, " candidates"]:
        """The variance that a run at each candidate removes."""
        removed = np.einsum("gr,grc,grc->gc", self.worth, self.cross, self.cross)
        return np.where(self.done, 0, np.sum(removed / (np.maximum(self.variance, 0) + self.noise), axis=0))

    def add(self, index: int) -> None:
        """Condition on a run. Its result is not needed for that."""
        row = on_host(_covariance(self.posterior, self.points[index][None], self.points)).astype(float)[:, 0]
        row = row - np.einsum("ga,gac->gc", self.added[..., index], self.added)
        row /= np.sqrt(np.maximum(self.variance[:, index], 0) + self.noise[:, index])[:, None]
        self.cross -= row[:, self.references, None] * row[:, None]
        self.variance -= row**2
        self.added, self.done[index] = np.concatenate([self.added, row[:, None]], axis=1), True


def _outlooks(model: Model, name: str, x: Float[Array, "m inputs"], levels: list[int]) -> list[_Outlook]:
    """For some levels of one of the model's parts."""
    part, references = model.parts[name].levels, some_rows(len(x), REFERENCE_POINTS)
    points = [on_host(one) for one in _points(part, jax.tree.map(on_host, model.box).standardise(on_host(x)))]
    influences = by_level(part, on_host(_influence(model, x[references], name, thinned(model))).astype(float))
    return [_Outlook(part[f], points[f], references, influences[f]) for f in levels]


@collective
def suggest(model: Model, candidates: Any, costs: Any, *, batch: int | None = None) -> Suggestion:
    """The input and fidelity whose run removes most of the top level's variance, for its cost.

    Run the suggested level, and every cheaper one that the model uses and that has no run at this input yet:
    their costs and gains are counted in.

    Args:
        model: A fitted model.
        candidates: Inputs to choose from, `(m, inputs)`. The variance is averaged over them too.
        costs: The cost of one run at each level, in any unit.
        batch: Choose this many runs, each allowing for those before it.
    """
    model = usable(model)
    candidates = real_array(arranged_inputs(candidates, model.plan.schema.inputs, "candidates"), "candidates")
    levels, size = len(model.levels), 1 if batch is None else check_count(batch, "batch")
    x, costs = check_query(model, candidates, "candidates")[0], real_array(costs, "costs").astype(float).ravel()
    if costs.shape != (levels,) or not ((costs > 0) & np.isfinite(costs)).all():
        raise ValueError(f"costs is {costs}; pass one positive number for each of the {levels} levels, cheapest first.")
    if not len(x):
        raise ValueError("candidates is empty; pass inputs to choose from, such as a Sobol design.")
    needed = (
        3
        * 8
        * len(x)
        * len(model.decoder.bases)
        * sum(len(one.posterior.whitener) * (REFERENCE_POINTS + len(one.posterior.points)) for one in model.levels)
    )
    require_memory(needed, f"Weighing {len(x)} candidates", "pass fewer candidates", on_host=True)
    used = [f for f in range(levels) if f not in model.left_out]
    outlooks = list(zip(*(_outlooks(model, basis.part, x, used) for basis in model.decoder.bases), strict=True))
    total, picks = sum(outlook.total for parts in outlooks for outlook in parts) or 1.0, []
    for _ in range(size):
        open_ = np.stack([~parts[0].done for parts in outlooks])
        if not open_.any():
            raise ValueError("candidates has no input left that has not been run at every level; pass more candidates.")
        gains, price = (
            np.cumsum([sum(outlook.gains() for outlook in parts) for parts in outlooks], axis=0),
            np.cumsum(costs[used, None] * open_, axis=0),
        )
        step, index = np.unravel_index(
            np.argmax(np.where(open_, gains / np.maximum(price, costs.min()), -1)), gains.shape
        )
        picks.append((used[step], index, gains[step, index] / total))
        for outlook in (outlook for parts in outlooks[: step + 1] for outlook in parts):
            if not outlook.done[index]:
                outlook.add(int(index))
    level, rows, gain = map(np.array, zip(*picks, strict=True))
    chosen = candidates.astype(float).reshape(x.shape)[rows]
    return Suggestion(int(level[0]), chosen[0], float(gain[0])) if batch is None else Suggestion(level, chosen, gain)
