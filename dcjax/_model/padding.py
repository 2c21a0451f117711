"""A model with the same predictions, in one of a few shapes.

A refit changes the ranks, the runs and the candidates, and each new shape would compile its programs again.
"""

from dataclasses import replace

import jax
import numpy as np

from dcjax._model.model import Level, Model, Part
from dcjax._model.posterior import Posterior
from dcjax._runtime.devices import in_numpy_if_local
from dcjax._runtime.padding import bucket, padded, places_in, power_of_two
from dcjax._runtime.processes import on_host
from dcjax._runtime.trees import length_of, rows_of

LEAST_RANK, LEAST_KERNELS = 8, 4


def _padded_posterior(posterior: Posterior, rank: int) -> Posterior:
    """Each kernel becomes a candidate for all latents, with no weight for those that it does not serve."""
    counts, runs = [length_of(stack) for stack in posterior.kernels], bucket(len(posterior.points))
    sizes = [power_of_two(count, LEAST_KERNELS) for count in counts]
    slots, total = places_in(counts, sizes), sum(sizes)
    # A spare slot repeats the kernel before it.
    source = np.searchsorted(slots, np.arange(total), "right") - 1
    served = slots[np.asarray(posterior.kernel_index)], np.arange(posterior.rank)

    def by_latent(values: np.ndarray, *more: int) -> np.ndarray:
        spread = np.zeros((total, rank, *more), values.dtype)
        spread[served] = padded(values, *values.shape[:2], *more)
        return spread

    def stacks(trees: tuple) -> tuple:
        rows = (np.minimum(np.arange(size), count - 1) for count, size in zip(counts, sizes, strict=True))
        return tuple(map(rows_of, trees, rows))

    return replace(
        posterior,
        points=padded(posterior.points, runs),
        tangents=None if posterior.tangents is None else padded(posterior.tangents, runs),
        local_scales=padded(posterior.local_scales, runs),
        kernels=stacks(posterior.kernels),
        priors=stacks(posterior.priors),
        whitener=padded(posterior.whitener[source], total, runs, runs),
        freedom=posterior.freedom[source],
        noise=padded(posterior.noise[source], total, runs),
        variances=padded(posterior.variances[source], total, runs),
        inducing_std=padded(posterior.inducing_std[source], total, runs),
        targets=by_latent(posterior.targets, runs),
        alpha=by_latent(posterior.alpha, runs),
        variance_scale=by_latent(posterior.variance_scale),
        weights=by_latent(posterior.weights),
        candidates=("",) * total,
        kernel_index=tuple((kernel,) * rank for kernel in range(total)),
    )


def _padded_part(part: Part) -> Part:
    ranks = [level.posterior.rank for level in part.levels]
    sizes, levels = tuple(power_of_two(rank, LEAST_RANK) for rank in ranks), list[Level]()
    for f, level in enumerate(jax.tree.map(on_host, part.levels)):
        feature_map = np.zeros((sum(sizes[:f]), level.feature_map.shape[1]), level.feature_map.dtype)
        feature_map[places_in(ranks[:f], sizes[:f])] = level.feature_map
        levels.append(replace(level, posterior=_padded_posterior(level.posterior, sizes[f]), feature_map=feature_map))
    return Part(tuple(levels), replace(part.plan, ranks=sizes, shared_basis=False, crowded=False, local=False))


def padded_model(model: Model) -> Model:
    """It serves predictions of the top level, and nothing else."""
    parts = {name: _padded_part(part) for name, part in model.parts.items()}
    decoder = jax.tree.map(in_numpy_if_local, model.decoder).padded(
        {name: part.plan.ranks for name, part in parts.items()}
    )
    small = jax.tree.map(on_host, (model.box, model.ending))
    new = Model(parts, decoder, *small)
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), new)
