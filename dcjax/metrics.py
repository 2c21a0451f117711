"""How far predictions are from the truth. Cells where the truth is NaN are left out."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from dcjax.names import arranged, names_of
from dcjax.queries import as_real

__all__ = ["coverage", "mae_field", "rmse"]


def _errors(mean: Any, truth: Any) -> tuple[Array, Array]:
    mean, truth = as_real(mean, "mean"), as_real(arranged(truth, names_of(mean), "truth"), "truth")
    if mean.shape != truth.shape:
        raise ValueError(f"mean has shape {mean.shape} and truth {truth.shape}; compare fields of the same shape.")
    known = ~jnp.isnan(truth.astype(float))
    return jnp.abs(jnp.where(known, mean.astype(float) - truth.astype(float), 0)), known


def rmse(mean: Any, truth: Any) -> Float[Array, ""]:
    """The root mean square error over all runs and cells."""
    errors, known = _errors(mean, truth)
    return jnp.sqrt(jnp.sum(errors**2) / known.sum())


def mae_field(mean: Any, truth: Any) -> Float[Array, "*field"]:
    """The mean absolute error in each cell, over the runs."""
    errors, known = _errors(mean, truth)
    return errors.sum(0) / known.sum(0)


def coverage(mean: Any, var: Any, truth: Any, probability: float = 0.95) -> Float[Array, ""]:
    """The share of true values inside the central normal intervals of this probability."""
    (errors, known), var = _errors(mean, truth), as_real(arranged(var, names_of(mean), "var"), "var")
    if var.shape != errors.shape:
        raise ValueError(f"var has shape {var.shape}; pass one variance for each value, {errors.shape}.")
    if not 0 < probability < 1:
        raise ValueError(f"probability is {probability}; pass a share between 0 and 1, such as 0.95.")
    return jnp.sum(known & (errors <= ndtri((1 + probability) / 2) * jnp.sqrt(var.astype(float)))) / known.sum()
