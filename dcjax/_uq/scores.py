"""The scores that `dcjax.metrics` offers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from dcjax._data.checks import in_place
from dcjax._data.names import arranged, names_of
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.devices import most_spread, sharding_of
from dcjax._runtime.processes import collective, meet


def _like_mean(mean: Any, **others: Any) -> list[Any]:
    """The mean and the other fields as real arrays of one shape, with named axes in the mean's order."""
    arrays = [in_place(mean, "mean")]
    for name, values in others.items():
        arrays.append(in_place(arranged(values, names_of(mean), name), name))
        if arrays[-1].shape != arrays[0].shape:
            raise ValueError(
                f"mean has shape {arrays[0].shape} and {name} {arrays[-1].shape}; compare fields of the same shape."
            )
    meet()
    # Fields that lie apart are sharded as the most widely spread one is.
    home = sharding_of(most_spread(arrays))
    return [(one if home is None or is_traced(one) else jax.device_put(one, home)).astype(float) for one in arrays]


def _errors(mean: Array, truth: Array) -> tuple[Array, Array]:
    known = ~jnp.isnan(truth)
    return jnp.abs(jnp.where(known, mean - truth, 0)), known


@collective
def rmse(mean: Any, truth: Any) -> Float[Array, ""]:
    """The root mean square error over all runs and cells."""
    errors, known = _errors(*_like_mean(mean, truth=truth))
    return jnp.sqrt(jnp.sum(errors**2) / known.sum())


@collective
def mae_field(mean: Any, truth: Any) -> Float[Array, "*field"]:
    """The mean absolute error in each cell, over the runs."""
    errors, known = _errors(*_like_mean(mean, truth=truth))
    return errors.sum(0) / known.sum(0)


@collective
def coverage(mean: Any, var: Any, truth: Any, probability: float = 0.95) -> Float[Array, ""]:
    """The share of true values inside the central normal intervals of this probability."""
    if not 0 < probability < 1:
        raise ValueError(f"probability is {probability}; pass a share between 0 and 1, such as 0.95.")
    mean, truth, var = _like_mean(mean, truth=truth, var=var)
    errors, known = _errors(mean, truth)
    return jnp.sum(known & (errors <= ndtri((1 + probability) / 2) * jnp.sqrt(var))) / known.sum()
