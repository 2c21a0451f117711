"""A float64 model, made fit for float32.

A float64 fit can have next to no noise, and then has weights so large that they cancel only in float64. Rounding them
destroys the prediction. So each process is trained and conditioned again on its own targets, with float32's jitter.
The bases, links and candidates' weights stay.
"""

import copyreg
import hashlib
import threading
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._model.composing import basis_of
from dcjax._model.model import Model, Part, check_model
from dcjax._model.posterior import Posterior
from dcjax._process.conditioning import exactly
from dcjax._process.derivatives import TRAINING_ROWS
from dcjax._process.inducing import Conditioned
from dcjax._process.likelihood import Process, TrainingSet, learned_noise
from dcjax._process.newton import newton
from dcjax._runtime.arrays import is_traced, namespace, ratio, root, unit_of, working_dtype
from dcjax._runtime.compiling import Job, compiled, for_each_row
from dcjax._runtime.devices import on_one_cpu
from dcjax._runtime.padding import some_rows
from dcjax._runtime.reporting import warn
from dcjax._runtime.threads import in_parallel, serial_blas
from dcjax._runtime.trees import length_of, rows_of

NEWTON_STEPS, NEWTON_SLACK = 40, 10
# A worker may be sent the same model with every task, so the last few posteriors are kept, by their contents.
KEPT_POSTERIORS = 8
_kept: dict[bytes, Posterior] = {}
_keeping = threading.Lock()


def _processes(posterior: Posterior, sizes: Float[Array, " rank"]) -> list[Process]:
    """What each stack was trained on. Its `noise` is zero in the padding, and holds what stand-ins added."""
    serves = np.asarray(posterior.kernel_index) == np.arange(len(posterior.noise))[:, None, None]
    weights = (serves.any(1) * sizes / (serves.any(1) * sizes).max(1, keepdims=True)) ** 2
    targets, stacks, first = posterior.targets[serves.any(2).argmax(1)].mT, [], 0
    for kernel, prior in zip(posterior.kernels, posterior.priors, strict=True):
        rows = slice(first, first := first + length_of(kernel))
        noise = posterior.noise[rows]
        points, tangents = jax.tree.map(
            partial(jax.lax.broadcast, sizes=[len(noise)]), (posterior.points, posterior.tangents)
        )
        data = TrainingSet(
            points, targets[rows], (noise > 0).astype(noise.dtype), noise, weights[rows], prior, tangents
        )
        known_noise = jnp.maximum(noise - jax.vmap(learned_noise)(Process(kernel, data)), 0)
        stacks.append(Process(kernel, data._replace(known_noise=known_noise)))
    return stacks


def _retrained(process: Process) -> tuple[Float[Array, " p"], Conditioned]:
    """The better optimum from two starts: where the kernel is, and where a fit begins."""
    starts = jnp.stack([process.kernel.theta, process.data.prior.mean])
    some, count = process, len(process.data.live)
    if process.data.tangents is not None and count > TRAINING_ROWS:  # The values come first.
        rows = np.union1d(np.arange(TRAINING_ROWS // 4), some_rows(count, 3 * TRAINING_ROWS // 4))
        some = process._replace(data=process.data._replace(**rows_of(process.data.by_row, rows)))
    found = jax.lax.map(lambda theta: newton(some.at(theta), NEWTON_STEPS, NEWTON_SLACK, True), starts)
    theta = found.theta[found.loss.argmin()]
    return theta, exactly(process.at(theta))[0]


@compiled("without")
def _in_float32(posterior: Posterior, vectors: Float[Array, "rank *field"], without: tuple[str, ...]) -> Posterior:
    posterior, vectors = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf).astype(np.float32), (posterior, vectors))
    # As in a fit, the default model weighs the latents that share a kernel by their sizes.
    sizes = jnp.sqrt(jnp.sum((vectors / unit_of(vectors)) ** 2, axis=tuple(range(1, vectors.ndim)))) + 1e-15
    stacks = _processes(posterior, jnp.ones_like(sizes) if "averaging" in without else sizes)
    thetas, each = zip(*for_each_row([Job(_retrained, stack) for stack in stacks]), strict=True)
    found, index = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *each), np.asarray(posterior.kernel_index)
    alpha = found.alpha[index, :, np.arange(posterior.rank)]
    runs, sparse = (posterior.noise[0] > 0).sum(dtype=alpha.dtype), jnp.any(posterior.inducing_std > 0)

    def mean_squared_score(alpha: Array, whitener: Array) -> Array:
        # A run's leave-one-out error is alpha over the precision, and its variance is one over the precision.
        left_out = (ratio(alpha, root(jnp.sum(whitener**2, axis=1))[index]) ** 2).sum(2)
        return jnp.maximum(left_out, (alpha * posterior.targets).sum(2)).clip(min=1e-12) / runs

    # The variance keeps its ratio to the leave-one-out errors, which holds all that the fit allowed for.
    score = mean_squared_score(alpha, found.whitener)
    spread = posterior.variance_scale * score / mean_squared_score(posterior.alpha, posterior.whitener)
    spread = jnp.where(sparse, score, spread)
    spread = jnp.where(("calibration" not in without) & (runs > 1), spread, posterior.variance_scale)
    # Inducing points hold the old mean, not the runs, so the old noise and spread still say how far that is off.
    kernels = tuple(
        replace(old.at(theta), log_noise=jnp.where(sparse, jnp.logaddexp(theta[:, -1], old.log_noise), theta[:, -1]))
        for old, theta in zip(posterior.kernels, thetas, strict=True)
    )
    return replace(
        posterior,
        kernels=kernels,
        whitener=found.whitener,
        noise=found.noise,
        variances=found.variances,
        inducing_std=jnp.zeros_like(posterior.inducing_std),
        alpha=alpha,
        variance_scale=jnp.where(sparse, jnp.maximum(spread, posterior.variance_scale), spread),
        double=False,
    )


def _converted(model: Model, part: str, f: int) -> Posterior:
    basis = basis_of(model, part).at_level(f)
    vectors = basis.frame.vectors[basis.latents - basis.ranks[-1] : basis.latents]
    return _in_float32(model.parts[part].levels[f].posterior, vectors, tuple(model.config.without))


def _converted_once(model: Model, part: str, f: int) -> Posterior:
    posterior = model.parts[part].levels[f].posterior
    leaves, structure = jax.tree.flatten(replace(posterior, whitener=None))
    digest = hashlib.blake2b(repr(hash((structure, model.config))).encode())
    for array in leaves:
        digest.update(np.asarray(array, np.float32).tobytes())
    if (found := _kept.get(digest.digest())) is None:
        # A new thread is outside any `jit` that the caller is tracing, so this is computed now and not at each call.
        with serial_blas():
            (found,) = in_parallel(lambda _: jax.device_get(_converted(model, part, f)), [f], "rounding to float32")
        with _keeping:
            _kept[digest.digest()] = found
            if len(_kept) > KEPT_POSTERIORS:
                del _kept[next(iter(_kept))]
    return found


def needs_retraining(model: Model) -> bool:
    """Whether the model was conditioned in float64, and has been or will be rounded."""
    posterior = model.levels[0].posterior
    return posterior.double and np.float32 in (working_dtype(), getattr(posterior.alpha, "dtype", None))


def usable(model: Model) -> Model:
    """The model, ready for JAX's current precision. Every public function that computes with a model starts here."""
    check_model(model)
    if not needs_retraining(model):
        return model
    convert = _converted if is_traced(model) else _converted_once

    def converted(name: str, part: Part) -> Part:
        levels = (replace(level, posterior=convert(model, name, f)) for f, level in enumerate(part.levels))
        return replace(part, levels=tuple(levels))

    model = replace(model, parts={name: converted(name, part) for name, part in model.parts.items()})
    if working_dtype() == np.float64:
        return model
    # JAX leaves its own float64 arrays as they are, even where it is in float32.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: leaf.astype(np.float32), model)


def _largest(values: Float[Any, "*shape"]) -> Float[Any, ""]:
    return namespace(values).maximum(values.max(), -values.min())


_largest_on_devices = compiled()(_largest)


def size_of(model: Model) -> float:
    """The largest value in the top level's basis vectors, in the user's units."""
    vectors = basis_of(model).frame.vectors
    size = float(_largest(np.asarray(vectors)) if on_one_cpu(vectors) else _largest_on_devices(vectors))
    return size**model.plan.transform.power


def warn_beyond_range(size: float) -> None:
    """Warn if a field that varies by this much has a variance too small or too large for the working precision."""
    limits = np.finfo(working_dtype())
    # An error bar may be as small as the field's rounding, and must still have a square.
    if size and not np.sqrt(limits.tiny) / limits.eps**0.5 < size < np.sqrt(limits.max):
        warn(
            f"The field varies by about {size:.1g}, so its variance is beyond {working_dtype()} and the error bars are "
            "wrong. Switch on jax_enable_x64, or fit the field in other units."
        )


def _unpickled(*parts: Any) -> Model:
    """Convert on arrival: as an argument of the user's `jit`, the model would be converted again at every call."""
    model = Model(*parts)
    if np.ndim(model.box.centre) != 1 or not needs_retraining(model):
        return model
    warn_beyond_range(size_of(model))
    return jax.device_put(usable(model))


copyreg.pickle(Model, lambda model: (_unpickled, tuple(getattr(model, field.name) for field in fields(Model))))
