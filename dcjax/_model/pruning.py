"""A model without its candidates of no weight. It has the same moments, for less work."""

import weakref
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Int

from dcjax._model.model import Model
from dcjax._model.posterior import Posterior
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.devices import eagerly, on_one_cpu, sharding_of

# By the identity of the whole posterior, for as long as that lives: a copy at each call would cost what it saves.
_pruned: dict[int, Posterior] = {}


def _only(posterior: Posterior, candidates: Int[np.ndarray, " kept"]) -> Posterior:
    index = np.array(posterior.kernel_index)[candidates]
    kernels = np.unique(index)
    home, whole = sharding_of(posterior.whitener), jax.tree.map(np.asarray, posterior)
    by_kernel = {name: getattr(whole, name) for name in ("kernels", "whitener", "noise", "inducing_std")}
    by_candidate = {name: getattr(whole, name) for name in ("targets", "alpha", "variance_scale", "weights")}
    kept = jax.tree.map(itemgetter(kernels), by_kernel) | jax.tree.map(itemgetter(candidates), by_candidate)
    with eagerly():
        kept = jax.device_put(kept, home)
    return replace(posterior, kernel_index=tuple(map(tuple, np.searchsorted(kernels, index).tolist())), **kept)


def _weighted_part(posterior: Posterior) -> Posterior:
    if id(posterior) not in _pruned:
        if is_traced(posterior) or not on_one_cpu(posterior.whitener):
            return posterior
        weighted = np.asarray(posterior.weights).any(1)
        if weighted.all() or not weighted.any():
            return posterior
        _pruned[id(posterior)] = _only(posterior, np.flatnonzero(weighted))
        weakref.finalize(posterior, _pruned.pop, id(posterior), None)
    return _pruned[id(posterior)]


def pruned(model: Model) -> Model:
    """Not for draws that a user sees: they would differ from those under `jit`, where a model stays whole."""
    levels = tuple(replace(level, posterior=_weighted_part(level.posterior)) for level in model.levels)
    aligned = model.alignment
    aligned = aligned and replace(aligned, shapes=pruned(aligned.shapes), motion=pruned(aligned.motion))
    return replace(model, levels=levels, alignment=aligned)
