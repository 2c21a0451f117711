"""What a run is worth to the emulator as a whole: the variance that it removes."""

from functools import partial
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcjax._model.composing import basis_of
from dcjax._model.model import Level, Model
from dcjax._model.padding import padded_model
from dcjax._model.posterior import Posterior, moments, nuggets, posterior_covariance
from dcjax._predict.domain import standardised
from dcjax._predict.inference import mean_latents
from dcjax._predict.latents import by_level, mean_points, walk
from dcjax._runtime.arrays import as_working, ratio, unit_of
from dcjax._runtime.compiling import compiled
from dcjax._runtime.memory import require_memory
from dcjax._runtime.padding import some_rows
from dcjax._runtime.processes import on_host
from dcjax._uq.cells import cell_weights, thinned

# The variance is averaged over this many of the candidates, which ranks them as well as all would.
REFERENCE_POINTS = 256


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

    def gains(self) -> Float[np.ndarray, " candidates"]:
        """The variance that a run at each candidate removes."""
        removed = np.einsum("gr,grc,grc->gc", self.worth, self.cross, self.cross)
        return np.sum(removed / (np.maximum(self.variance, 0) + self.noise), axis=0)

    def add(self, index: int) -> None:
        """Condition on a run. Its result is not needed for that."""
        row = on_host(_covariance(self.posterior, self.points[index][None], self.points)).astype(float)[:, 0]
        row = row - np.einsum("ga,gac->gc", self.added[..., index], self.added)
        row /= np.sqrt(np.maximum(self.variance[:, index], 0) + self.noise[:, index])[:, None]
        self.cross -= row[:, self.references, None] * row[:, None]
        self.variance -= row**2
        self.added = np.concatenate([self.added, row[:, None]], axis=1)


def _outlooks(
    model: Model, name: str, x: Float[np.ndarray, "m inputs"], levels: list[int], success: Float[np.ndarray, " m"]
) -> list[_Outlook]:
    """For some levels of one of the model's parts. The variance counts only where the solver runs to the end."""
    part, references = model.parts[name].levels, some_rows(len(x), REFERENCE_POINTS)
    points = [on_host(one) for one in mean_points(part, standardised(model, x))]
    influences = on_host(_influence(model, x[references], name, thinned(model))) * success[references, None]
    return [_Outlook(part[f], points[f], references, by_level(part, influences)[f]) for f in levels]


class Variance:
    """The share of the top level's variance over the candidates that runs remove."""

    def __init__(
        self, model: Model, x: Float[np.ndarray, "m inputs"], used: list[int], chances: Float[np.ndarray, "levels m"]
    ) -> None:
        model = padded_model(model)
        each = sum(len(one.posterior.whitener) * (REFERENCE_POINTS + len(one.posterior.points)) for one in model.levels)
        needed = 3 * 8 * len(x) * len(model.decoder.bases) * each
        require_memory(needed, f"Weighing {len(x)} candidates", "pass fewer candidates", on_host=True)
        by_part = (_outlooks(model, basis.part, as_working(x), used, chances[-1]) for basis in model.decoder.bases)
        self.outlooks, self.chances = list(zip(*by_part, strict=True)), chances
        self.total = sum(outlook.total for parts in self.outlooks for outlook in parts) or 1.0

    def gains(self, done: Bool[np.ndarray, "levels m"]) -> Float[np.ndarray, "levels m"]:
        """Of the runs up to each level that are not yet done."""
        own = np.array([sum(outlook.gains() for outlook in parts) for parts in self.outlooks])
        return self.chances * np.cumsum(own * ~done, axis=0) / self.total

    def add(self, new: Bool[np.ndarray, " levels"], index: int) -> None:
        """Condition on some runs at one candidate."""
        for outlook in (outlook for parts in compress(self.outlooks, new) for outlook in parts):
            outlook.add(index)
