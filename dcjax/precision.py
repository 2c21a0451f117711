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

from dcjax.config import Config
from dcjax.fields import unit_of
from dcjax.host import in_parallel, is_traced, on_one_cpu, serial_blas, warn, working_dtype
from dcjax.model import Bank, Model, check_model, frame_of
from dcjax.priors import prior
from dcjax.process import (
    CURVATURE_COLUMNS,
    NEWTON_STEPS,
    OPTIMISM,
    Evaluation,
    Kernel,
    Problem,
    descend,
)

# A worker may be sent the same model with every task, so the last few banks are kept, by their contents.
KEPT_BANKS = 8
_kept: dict[bytes, Bank] = {}
_keeping = threading.Lock()


def _problem(
    bank: Bank,
    kernel: Kernel,
    noise: Float[Array, " n"],
    targets: Float[Array, "n rank"],
    scales: Array,
    config: Config,
) -> Problem:
    """What a kernel was trained on. Its `noise` is zero in the padding, and holds what stand-ins added."""
    width, live = bank.points.shape[1], (noise > 0).astype(noise.dtype)
    inputs = len(kernel.theta) - 2 * width - 3
    settings = prior(inputs, width - inputs, False, True, config)[1]
    settings = {name: jnp.asarray(values, noise.dtype) for name, values in settings.items()}
    settings["prior_precision"] *= kernel.active
    columns = jnp.pad(targets * scales[None], ((0, 0), (0, -bank.rank % CURVATURE_COLUMNS)))
    known_noise = jnp.maximum(noise - kernel.terms(width).noise, 0)
    return Problem(bank.points, columns, live, known_noise, jnp.sum(scales**2), **settings)


def _retrained(kernel: Kernel, problem: Problem) -> Evaluation:
    """The better optimum from two starts: where the kernel is, and where a fit begins."""
    found = jax.lax.map(
        lambda theta: descend(kernel._replace(theta=theta), problem, NEWTON_STEPS),
        jnp.stack([kernel.theta, problem.prior_mean]),
    )
    return jax.tree.map(lambda leaf: leaf[found.loss.argmin()], found)


@partial(jax.jit, static_argnames="config")
def _in_float32(bank: Bank, basis: Float[Array, "rank *field"], config: Config) -> Bank:
    bank, basis = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf).astype(np.float32), (bank, basis))
    owner, latent, live = np.asarray(bank.owner), np.arange(bank.rank)[None], bank.noise[0] > 0
    owned: Bool[np.ndarray, "kernels candidates rank"] = owner[None] == np.arange(len(bank.noise))[:, None, None]
    # As in a fit, the default model weighs the latents that share a kernel by their sizes.
    sizes = jnp.sqrt(jnp.sum((basis / unit_of(basis)) ** 2, axis=tuple(range(1, basis.ndim)))) + 1e-15
    scales = jnp.asarray(owned.any(1)) * (jnp.ones_like(sizes) if "averaging" in config.without else sizes)[None]
    scales /= scales.max(1, keepdims=True)

    def one(row: tuple[Kernel, Array, Array, Array]) -> Evaluation:
        kernel, noise, targets, scales = row
        return _retrained(kernel, _problem(bank, kernel, noise, targets.T, scales, config))

    found = jax.lax.map(one, (bank.kernels, bank.noise, bank.targets[owned.any(2).argmax(1)], scales))
    alpha = found.alpha[owner, :, latent] / scales[owner, latent][..., None]
    # A run's leave-one-out error is alpha over the precision, and its variance is one over the precision.
    squared_scores, runs = alpha**2 / jnp.sum(found.whiten**2, axis=1)[owner], live.sum(dtype=alpha.dtype)
    spread = jnp.maximum(squared_scores.sum(2) / runs, 1e-12) * (1 + OPTIMISM / runs)
    spread = jnp.where(("calibration" not in config.without) & (runs > 1), spread, bank.spread)
    # Inducing points hold the old mean, not the runs, so the old noise and spread still say how far that is off.
    sparse, log_noise = jnp.any(bank.slack > 0), found.theta[:, -1]
    log_noise = jnp.where(sparse, jnp.logaddexp(log_noise, bank.kernels.theta[:, -1]), log_noise)
    return replace(
        bank,
        kernels=bank.kernels._replace(theta=found.theta.at[:, -1].set(log_noise)),
        whiten=found.whiten * jnp.outer(live, live)[None],
        noise=found.noise,
        slack=jnp.zeros_like(bank.slack),
        alpha=alpha,
        spread=jnp.where(sparse, jnp.maximum(spread, bank.spread), spread),
        double=False,
    )


def _converted(model: Model, f: int) -> Bank:
    bank, start = model.levels[f].bank, len(model.levels[f].feed)
    return _in_float32(bank, frame_of(model, f).basis[start : start + bank.rank], model.config)


def _converted_once(model: Model, f: int) -> Bank:
    bank = model.levels[f].bank
    digest = hashlib.blake2b(repr((bank.owner, model.config)).encode())
    for array in (bank.points, *bank.kernels, bank.noise, bank.targets, bank.spread, bank.weight):
        digest.update(np.asarray(array, np.float32).tobytes())
    if (found := _kept.get(digest.digest())) is None:
        # A new thread is outside any `jit` that the caller is tracing, so this is computed now and not at each call.
        with serial_blas():
            (found,) = in_parallel(lambda level: jax.device_get(_converted(model, level)), [f], "rounding to float32")
        with _keeping:
            _kept[digest.digest()] = found
            if len(_kept) > KEPT_BANKS:
                del _kept[next(iter(_kept))]
    return found


def needs_retraining(model: Model) -> bool:
    """Whether the model was conditioned in float64, and has been or will be rounded."""
    bank = model.levels[0].bank
    return bank.double and np.float32 in (working_dtype(), getattr(bank.alpha, "dtype", None))


def usable(model: Model) -> Model:
    """The model, ready for JAX's current precision. Every public function that computes with a model starts here."""
    check_model(model)
    if not needs_retraining(model):
        return model
    convert = _converted if is_traced(model) else _converted_once
    model = replace(model, levels=tuple(replace(level, bank=convert(model, f)) for f, level in enumerate(model.levels)))
    if working_dtype() == np.float64:
        return model
    # JAX leaves its own float64 arrays as they are, even where it is in float32.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: leaf.astype(np.float32), model)


def warn_beyond_range(model: Model) -> None:
    """Warn if the field's variance is too small or too large for the working precision."""
    limits, basis = np.finfo(working_dtype()), model.frames[-1].basis
    values = np.asarray(basis) if on_one_cpu(basis) else basis
    size = float(max(values.max(), -values.min()))
    # An error bar may be as small as the field's rounding, and must still have a square.
    if size and not np.sqrt(limits.tiny) / limits.eps**0.5 < size < np.sqrt(limits.max):
        warn(
            f"The field varies by about {size:.1g}, so its variance is beyond {working_dtype()} and the error bars are "
            "wrong. Switch on jax_enable_x64, or fit the field in other units."
        )


def _unpickled(*parts: Any) -> Model:
    """Convert on arrival: as an argument of the user's `jit`, the model would be converted again at every call."""
    model = Model(*parts)
    if np.ndim(model.centre) != 1 or not needs_retraining(model):
        return model
    warn_beyond_range(model)
    return jax.device_put(usable(model))


copyreg.pickle(Model, lambda model: (_unpickled, tuple(getattr(model, field.name) for field in fields(Model))))
