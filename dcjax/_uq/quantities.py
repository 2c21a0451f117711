"""A quantity: the user's JAX function of one field and its input, which gives one number."""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import product
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._inputs.tables import input_labels
from dcjax._labels.legend import Legend
from dcjax._model.model import Model, field_shape, legend_for
from dcjax._predict.queries import require_known
from dcjax._runtime.arrays import like_numpy, working_dtype

Function = Callable[[Float[Array, "*field"], Float[Array, " inputs"]], Float[Array, ""]]
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True)
class Quantity:
    """Two are equal if they compute the same.

    So a lambda that is written inside a loop compiles once, and a function whose variables have changed compiles again.
    """

    function: Function = field(compare=False)
    name: str = field(compare=False)
    identity: Hashable


def _variable_names(legend: Legend) -> list[str]:
    """A Dataset's variables, or the name of a single array if it has one."""
    return [str(one.name) for one in legend.variables if one.name is not None]


def _forms(model: Model) -> Iterable[tuple[Callable, Callable]]:
    """The ways to hand over the field and the input: as arrays first, then by name where the model has names."""
    legend, labels = legend_for(model), input_labels(model.plan.schema.inputs)
    names = _variable_names(legend)

    def variables(values: Array) -> dict[str, Array]:
        return dict(zip(names, legend.split(values), strict=True))

    def inputs(x: Array) -> dict[str, Array]:
        return {label: x[i] for i, label in enumerate(labels)}

    return product([jnp.asarray, *[variables] * bool(names)], [jnp.asarray, *[inputs] * bool(labels)])


def _scalar(function: Callable, name: str, as_field: Callable, as_input: Callable) -> Function:
    def scalar(values: Array, x: Array) -> Array:
        # This keeps a masked cell's NaN out of the gradient.
        value = function(as_field(jnp.where(jnp.isnan(values), jnp.nan, values)), as_input(x))
        is_array = isinstance(value, (jax.Array, np.ndarray, np.generic, Real))
        if not is_array or jnp.iscomplexobj(value):
            kind = "complex number" if is_array else type(value).__name__
            raise ValueError(f"{name} returns a {kind}, not a real scalar; return one number, such as field.max().")
        if jnp.size(value) != 1:
            raise ValueError(
                f"{name} returns an array of shape {jnp.shape(value)}, not a scalar; reduce it to one number, as "
                "field.max() does."
            )
        return jnp.reshape(value, ()).astype(values.dtype)

    return scalar


def checked_quantity(model: Model, function: Any, name: str) -> Quantity:
    """It raises unless the function can be traced on the model's field, and gives a scalar."""
    if not callable(function):
        raise TypeError(f"{name} is {function!r}; pass a function such as lambda field, x: field.max().")
    require_known(model, (), name, "apply it to the draws of dcjax.sample_function there")
    shapes, errors = (field_shape(model), model.box.centre.shape), list[Exception]()
    for form in _forms(model):
        scalar = _scalar(function, name, *form)
        try:
            with like_numpy():
                text = jax.jit(scalar).lower(*(jax.ShapeDtypeStruct(one, working_dtype()) for one in shapes)).as_text()
        except UNTRACEABLE as cause:
            raise TypeError(
                f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy, math and float(), and "
                "with jnp.where in place of `if` and of a mask that depends on the field."
            ) from cause
        except (TypeError, IndexError, KeyError, AttributeError) as error:
            errors.append(error)
        else:
            # The text does not say what a call back to Python does.
            return Quantity(scalar, name, function if "callback" in text else hashlib.blake2b(text.encode()).digest())
    likeliest = next((error for error in errors if isinstance(error, KeyError)), errors[0])
    names = [*_variable_names(legend_for(model)), *input_labels(model.plan.schema.inputs)]
    raise TypeError(
        f"{name} cannot be traced as {name}(field, x), with JAX arrays of the shapes {shapes[0]} and {shapes[1]}: "
        f"{type(likeliest).__name__}: {likeliest}."
        + (f" They may also be indexed by the names {names}." if names else "")
    ) from likeliest
