"""Checks the inputs at which a model is asked for predictions."""

from functools import lru_cache
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._inputs.box import Box, warp
from dcjax._inputs.dependence import Relation, related_names, relations_among
from dcjax._inputs.reals import as_real
from dcjax._inputs.tables import arranged_inputs, input_name
from dcjax._labels.fields import in_order_of
from dcjax._labels.units import units_of
from dcjax._model.model import Model, input_names, legend_for
from dcjax._runtime.arrays import is_staging, is_traced, working_dtype
from dcjax._runtime.memory import require_memory
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import warn

# In half-widths of the design, from its centre.
FAR_OUTSIDE = 2.0
# Rounding an input by more than this many half-widths moves the field by more than a typical error bar.
COARSE_ROUNDING = 2e-4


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
            _warn_if_outside(model, x, name, bare)
            _warn_if_unrelated(model, x, name, bare)
    return x.astype(working_dtype()), bare


def _warn_if_outside(model: Model, x: Float[np.ndarray, "m inputs"], name: str, bare: bool) -> None:
    """Warn of a point far outside the runs' box, or of an input that the precision cannot resolve."""
    names, fixed = model.plan.schema.inputs, ~np.isin(np.arange(x.shape[1]), model.box.varying)
    box, is_plain = known_box(model), names.are_plain(x.shape[1])
    # An input that never varied is ignored, so any other value of it is outside the design.
    reach = box.radius * np.where(fixed, 1e-4, FAR_OUTSIDE)
    outside = is_plain & (abs(warp(x.astype(float), box.knee) - box.centre) > reach)
    if outside.any():
        row, column = np.argwhere(outside)[0]
        where = ("" if bare else f"row {row}, ") + input_name(names, column)
        warn(
            f"{name} is far outside the design in {where} ({x[row, column]:.4g}), "
            "so the prediction is a guess. Check the units and the order of the inputs, or add runs there."
        )
    coarse = is_plain & ~fixed & (np.finfo(working_dtype()).eps * abs(box.centre) > COARSE_ROUNDING * box.radius)
    if coarse.any():
        warn(
            f"{input_name(names, coarse.argmax())} varies too little for its size to be resolved in {working_dtype()}, "
            "so the error bars may be too narrow. Switch on jax_enable_x64, or subtract its typical value before "
            "fitting."
        )


@lru_cache(maxsize=8)  # Every prediction asks, and the search takes time in the cube of the inputs.
def _relations_once(table: bytes, columns: tuple[int, ...], runs: int) -> tuple[Relation, ...]:
    return tuple(relations_among(np.frombuffer(table).reshape(-1, len(columns)), list(columns), runs))


def known_box(model: Model) -> Box:
    """In NumPy's float64."""
    return jax.tree.map(lambda leaf: on_host(leaf).astype(float), model.box)


def standardised(model: Model, x: Float[np.ndarray, "m inputs"]) -> Float[np.ndarray, "m varying"]:
    """As the processes see them, in NumPy."""
    return jax.tree.map(on_host, model.box).standardise(x)


def inputs_of_runs(model: Model, level: int) -> Float[np.ndarray, "runs inputs"]:
    """Those that a level holds, in the user's units."""
    own = model.levels[level]
    return known_box(model).unstandardise(
        np.asarray(own.posterior.points, float)[: int(np.asarray(own.diagnostics.runs))]
    )


def relations_in(model: Model) -> list[Relation]:
    """The inputs that follow from others in the runs that the model holds."""
    columns = model.box.reals
    if len(columns) < 2 or is_traced((model.box, [level.posterior.points for level in model.levels])):
        return []
    tables = [inputs_of_runs(model, f)[:, columns] for f in range(len(model.levels))]
    # Levels share runs, so only the largest counts as evidence.
    return list(_relations_once(np.vstack(tables).tobytes(), tuple(columns), max(map(len, tables))))


def _warn_if_unrelated(model: Model, x: Float[np.ndarray, "m inputs"], name: str, bare: bool) -> None:
    relations = relations_in(model)
    for relation in relations:
        if (off := relation.is_broken_by(x.astype(float))).any():
            names, where = related_names(relations, input_names(model)), "" if bare else f" in row {off.argmax()}"
            warn(
                f"In the runs, some inputs depend on each other ({names}), and {name} breaks that relation{where}. "
                "No run tells what happens there, so the error bars may be far too narrow. Keep to the relation, or "
                "add runs that break it."
            )
            return


def check_samples(model: Model, ends: dict[str, Float[np.ndarray, "1 inputs"]]) -> None:
    """Warn if independent samples between two named ends leave the region that the runs cover."""
    for name, x in ends.items():
        _warn_if_outside(model, x, name, bare=True)
    relations, varies = relations_in(model), np.not_equal(*ends.values())[0]
    if any(varies[relation.column] for relation in relations):
        warn(
            f"In the runs, some inputs depend on each other ({related_names(relations, input_names(model))}). Sobol "
            "indices and the like vary them independently, where no run tells what happens, so the result may be far "
            "off. Fit to independent inputs, such as the ratios between fractions that sum to one, or give "
            "sobol_indices samples as x= and their groups."
        )


def require_fields(model: Model, level: int, count: Any, what: str) -> None:
    """Refuse to build more fields than fit in memory."""
    like = model.decoder.at_level(level % len(model.levels)).like
    remedy = "ask for fewer at a time, or for part of the field through dcjax.probe or dcjax.functional"
    require_memory(count * like.size * like.dtype.itemsize, what, remedy, like=like)
