"""The scores that `dcjax.metrics` offers."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._inputs.names import arranged, names_of
from dcjax._inputs.reals import in_place
from dcjax._inputs.rows import is_pandas, row_order
from dcjax._labels.cells import on_cells
from dcjax._labels.units import check_units, units_of
from dcjax._labels.xarrays import first_legend, legend_in_table
from dcjax._runtime.arrays import namespace
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import eagerly, most_spread, sharding_of
from dcjax._runtime.processes import collective, meet


def in_order_of(mean: Any, values: Any, name: str) -> Any:
    """Fields with their runs, axes and cells in the order of a mean's, as far as both are labelled."""
    if legend := first_legend(mean):
        values = on_cells(values, legend, name)
        check_units(values, {} if name == "var" else units_of(legend), name)
    elif is_pandas(mean) and is_pandas(values):
        order = row_order(values.index, mean.index, f"mean and {name}")
        values = values if order is None else values.iloc[order]
        values = on_cells(values, legend_in_table(mean, ("row", "column")[: mean.ndim]), name)
    return arranged(values, names_of(mean), name)


def _like_mean(mean: Any, **others: Any) -> list[Any]:
    """The mean and the other fields as real arrays of one shape, in the mean's order."""
    arrays = [in_place(mean, "mean")]
    for name, values in others.items():
        arrays.append(in_place(in_order_of(mean, values, name), name))
        if arrays[-1].shape != arrays[0].shape:
            raise ValueError(
                f"mean has shape {arrays[0].shape} and {name} {arrays[-1].shape}; compare fields of the same shape."
            )
    meet()
    if namespace(arrays) is np:  # Subtracted first, so that float64 values are rounded only as errors.
        truth = arrays[1].astype(float)
        return [arrays[0] - truth, np.where(np.isnan(truth), np.nan, 0), *arrays[2:]]
    with eagerly():
        home = sharding_of(most_spread(arrays))
        return [jax.device_put(one, home) if sharding_of(one) else one for one in arrays]


def _errors(mean: Array, truth: Array) -> tuple[Array, Array]:
    known = ~jnp.isnan(truth.astype(float))
    return jnp.abs(jnp.where(known, mean.astype(float) - truth.astype(float), 0)), known


@compiled()
def _rmse(mean: Array, truth: Array) -> Array:
    errors, known = _errors(mean, truth)
    return jnp.sqrt(jnp.sum(errors**2) / known.sum(dtype=float))


@compiled()
def _mae_field(mean: Array, truth: Array) -> Array:
    errors, known = _errors(mean, truth)
    return errors.sum(0) / known.sum(0, dtype=float)


@compiled()
def _coverage(mean: Array, truth: Array, var: Array, deviations: float) -> Array:
    errors, known = _errors(mean, truth)
    return jnp.sum(known & (errors <= deviations * jnp.sqrt(var.astype(float)))) / known.sum()


@collective
def rmse(mean: Any, truth: Any) -> Float[Array, ""]:
    """The root mean square error over all runs and cells."""
    return _rmse(*_like_mean(mean, truth=truth))


@collective
def mae_field(mean: Any, truth: Any) -> Float[Array, "*field"]:
    """The mean absolute error in each cell, over the runs."""
    return _mae_field(*_like_mean(mean, truth=truth))


@collective
def coverage(mean: Any, var: Any, truth: Any, probability: float = 0.95) -> Float[Array, ""]:
    """The share of true values inside the central normal intervals of this probability."""
    if not 0 < probability < 1:
        raise ValueError(f"probability is {probability}; pass a share between 0 and 1, such as 0.95.")
    return _coverage(*_like_mean(mean, truth=truth, var=var), NormalDist().inv_cdf((1 + probability) / 2))
