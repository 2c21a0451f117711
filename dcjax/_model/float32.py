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
from jaxtyping import Array, Bool, Float

from dcjax._model.model import Model, basis_of, check_model
from dcjax._model.posterior import Posterior
from dcjax._process.kernel import Kernel
from dcjax._process.likelihood import (
    CURVATURE_COLUMNS,
    Factorisation,
    TrainingSet,
    calibrated_scale,
    negative_log_posterior,
)
from dcjax._process.newton import NEWTON_STEPS, best_of
from dcjax._process.priors import Form, Prior, kernel_and_prior
from dcjax._runtime.arrays import is_traced, like_numpy, namespace, ratio, root, unit_of, working_dtype
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import on_one_cpu
from dcjax._runtime.loops import map_rows
from dcjax._runtime.reporting import warn
from dcjax._runtime.threads import in_parallel, serial_blas
from dcjax.config import Config
from dcjax.kernels import SQUARED_EXPONENTIAL

# A worker may be sent the same model with every task, so the last few posteriors are kept, by their contents.
KEPT_POSTERIORS = 8
_kept: dict[bytes, Posterior] = {}
_keeping = threading.Lock()


def _training_set(
    posterior: Posterior, kernel: Kernel, noise: Array, targets: Array, scales: Array, config: Config
) -> TrainingSet:
    """What a kernel was trained on. Its `noise` is zero in the padding, and holds what stand-ins added."""
    width, live = posterior.points.shape[1], (noise > 0).astype(noise.dtype)
    inputs = len(kernel.terms(width).bend)
    prior = kernel_and_prior(
        np.full(inputs, 1 / inputs), width - inputs, Form(SQUARED_EXPONENTIAL, True, True), config
    )[1]
    prior = Prior(*(jnp.asarray(part, noise.dtype) for part in prior))
    columns = jnp.pad(targets * scales[None], ((0, 0), (0, -posterior.rank % CURVATURE_COLUMNS)))
    known_noise = jnp.maximum(noise - kernel.terms(width).noise, 0)
    prior = prior._replace(precision=prior.precision * kernel.active)
    return TrainingSet(posterior.points, columns, live, known_noise, jnp.sum(scales**2), prior)


@like_numpy()
def _retrained(kernels: Kernel, data: TrainingSet) -> tuple[Float[Array, "kernels p"], Factorisation]:
    """The better optimum from two starts: where each kernel is, and where a fit begins."""
    starts = jnp.stack([kernels.theta, data.prior.mean], axis=1)
    # The fit's own prior is not kept. One about its optimum stands for what the lower levels taught it.
    data = data._replace(prior=data.prior._replace(mean=kernels.theta.at[:, -1].set(data.prior.mean[:, -1])))
    theta = best_of(starts, kernels, data, NEWTON_STEPS)
    return theta, map_rows(negative_log_posterior, kernels._replace(theta=theta), data)


@compiled("config")
def _in_float32(posterior: Posterior, vectors: Float[Array, "rank *field"], config: Config) -> Posterior:
    posterior, vectors = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf).astype(np.float32), (posterior, vectors))
    kernel_index, latent, live = (
        np.asarray(posterior.kernel_index),
        np.arange(posterior.rank)[None],
        posterior.noise[0] > 0,
    )
    owned: Bool[np.ndarray, "kernels candidates rank"] = (
        kernel_index[None] == np.arange(len(posterior.noise))[:, None, None]
    )
    # As in a fit, the default model weighs the latents that share a kernel by their sizes.
    sizes = jnp.sqrt(jnp.sum((vectors / unit_of(vectors)) ** 2, axis=tuple(range(1, vectors.ndim)))) + 1e-15
    scales = jnp.asarray(owned.any(1)) * (jnp.ones_like(sizes) if "averaging" in config.without else sizes)[None]
    scales /= scales.max(1, keepdims=True)

    targets = posterior.targets[owned.any(2).argmax(1)].mT
    training_sets = jax.vmap(partial(_training_set, posterior, config=config))
    theta, found = _retrained(posterior.kernels, training_sets(posterior.kernels, posterior.noise, targets, scales))
    alpha = found.alpha[kernel_index, :, latent] / scales[kernel_index, latent][..., None]
    runs, sparse, log_noise = live.sum(dtype=alpha.dtype), jnp.any(posterior.inducing_std > 0), theta[:, -1]

    def mean_squared_score(alpha: Array, whitener: Array) -> Array:
        # A run's leave-one-out error is alpha over the precision, and its variance is one over the precision.
        left_out = (ratio(alpha, root(jnp.sum(whitener**2, axis=1))[kernel_index]) ** 2).sum(2)
        return jnp.maximum(left_out, (alpha * posterior.targets).sum(2)).clip(min=1e-12) / runs

    # The variance keeps its ratio to the leave-one-out errors, which holds all that the fit allowed for.
    score = mean_squared_score(alpha, found.whitener)
    spread = posterior.variance_scale * score / mean_squared_score(posterior.alpha, posterior.whitener)
    spread = jnp.where(sparse, calibrated_scale(score, runs), spread)
    spread = jnp.where(("calibration" not in config.without) & (runs > 1), spread, posterior.variance_scale)
    # Inducing points hold the old mean, not the runs, so the old noise and spread still say how far that is off.
    log_noise = jnp.where(sparse, jnp.logaddexp(log_noise, posterior.kernels.theta[:, -1]), log_noise)
    return replace(
        posterior,
        kernels=posterior.kernels._replace(theta=theta.at[:, -1].set(log_noise)),
        whitener=found.whitener * jnp.outer(live, live)[None],
        noise=found.noise,
        inducing_std=jnp.zeros_like(posterior.inducing_std),
        alpha=alpha,
        variance_scale=jnp.where(sparse, jnp.maximum(spread, posterior.variance_scale), spread),
        double=False,
    )


def _converted(model: Model, f: int) -> Posterior:
    posterior, start = model.levels[f].posterior, len(model.levels[f].feature_map)
    return _in_float32(posterior, basis_of(model, f).vectors[start : start + posterior.rank], model.config)


def _converted_once(model: Model, f: int) -> Posterior:
    posterior = model.levels[f].posterior
    digest = hashlib.blake2b(repr((posterior.kernel_index, model.config)).encode())
    for array in (
        posterior.points,
        *posterior.kernels,
        posterior.noise,
        posterior.targets,
        posterior.variance_scale,
        posterior.weights,
    ):
        digest.update(np.asarray(array, np.float32).tobytes())
    if (found := _kept.get(digest.digest())) is None:
        # A new thread is outside any `jit` that the caller is tracing, so this is computed now and not at each call.
        with serial_blas():
            (found,) = in_parallel(lambda level: jax.device_get(_converted(model, level)), [f], "rounding to float32")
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
    model = replace(
        model, levels=tuple(replace(level, posterior=convert(model, f)) for f, level in enumerate(model.levels))
    )
    if (alignment := model.alignment) is not None:
        model = replace(
            model, alignment=replace(alignment, shapes=usable(alignment.shapes), motion=usable(alignment.motion))
        )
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
    vectors = model.bases[-1].vectors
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
