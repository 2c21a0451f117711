"""Checks the inputs at which a model is asked for predictions."""

from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._inputs.reals import as_real
from dcjax._inputs.tables import arranged_inputs, input_name
from dcjax._labels.fields import in_order_of
from dcjax._labels.units import units_of
from dcjax._model.model import Model, legend_for
from dcjax._predict.domain import warn_if_outside, warn_if_unrelated
from dcjax._runtime.arrays import is_staging, is_traced, working_dtype
from dcjax._runtime.memory import require_memory
from dcjax._runtime.processes import on_host


def field_units(model: Model, level: int) -> dict[str | None, str | None]:
    """As `units_of` gives them."""
    legend = model.plan.schema.legends[level]
    return {None: model.plan.schema.probe_units} if legend is None else units_of(legend)


def as_field(
    model: Model, level: int, values: Any, name: str, absent: float | None = None, in_its_units: bool = True
) -> Any:
    """A real array, left where it lies, in the order of a level's field. `absent` stands for a missing variable."""
    units = field_units(model, level) if in_its_units else None
    return in_order_of(legend_for(model, level), model.plan.schema.fields[level], values, name, absent, units)


def check_count(count: Any, name: str, least: int = 1) -> int:
    """A whole number that is large enough."""
    if not isinstance(count, Integral) or int(count) < least:
        raise ValueError(f"{name} is {count!r}; pass a whole number from {least} up.")
    return int(count)


def check_key(key: Any) -> PRNGKeyArray:
    """One random key, typed or as raw words."""
    dtype = getattr(key, "dtype", np.dtype(object))
    if not (
        jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and key.ndim == 0 or dtype == np.uint32 and key.ndim == 1
    ):
        raise TypeError(f"key is {key!r}; pass one JAX random key, such as jax.random.key(0).")
    return key


def generator_from(key: Any) -> np.random.Generator:
    """NumPy's draws leave less to compile. Without a key they are fixed."""
    return np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(check_key(key))))


def require_known(model: Model, others: Any, what: str, remedy: str) -> None:
    """For a call that searches in plain Python, and needs a model with finite error bars."""
    if is_traced((model, others)) or is_staging():
        raise TypeError(f"{what} cannot be used under jit, vmap or grad; {remedy}.")
    if np.isinf(on_host(model.loss)):
        raise ValueError("The model's fit failed, and its variance is infinite; fit outside jit to learn why.")


def check_query(model: Model, x: Any, name: str = "x") -> tuple[Float[Array, "m inputs"], bool]:
    """The inputs as a matrix, and whether they came as one bare point.

    A vector is one point, unless the model has a single input: then it is many, and a scalar is one.
    """
    x, inputs = as_real(arranged_inputs(x, model.plan.schema.inputs, name), name), len(model.box.centre)
    bare = x.ndim == 0 if inputs == 1 else x.shape == (inputs,)
    if bare or (x.ndim == 1 and (inputs == 1 or x.shape == (0,))):
        x = x.reshape(1 if bare else x.shape[0], inputs)
    if x.ndim != 2 or x.shape[1] != inputs:
        hint = "transpose it" if x.ndim == 2 and x.shape[0] == inputs else "pass one row a point"
        raise ValueError(
            f"{name} has shape {x.shape}, and the model has {inputs} inputs; {hint}, as (points, {inputs})."
        )
    if not is_traced(x):
        finite = abs(x.astype(float)) <= np.finfo(working_dtype()).max
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            where = f"row {row}, {input_name(model.plan.schema.inputs, column)}"
            raise ValueError(f"{name} is {x[row, column]} in {where}; mend or remove that point.")
        if not is_traced(model.box.centre):
            warn_if_outside(model, x, name, bare)
            warn_if_unrelated(model, x, name, bare)
    return x.astype(working_dtype()), bare


def require_fields(model: Model, level: int, count: Any, what: str) -> None:
    """Refuse to build more fields than fit in memory."""
    like = model.decoder.at_level(level % len(model.levels)).like
    remedy = "ask for fewer at a time, or for part of the field through dcjax.probe or dcjax.functional"
    require_memory(count * like.size * like.dtype.itemsize, what, remedy, like=like)
