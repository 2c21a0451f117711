"""Independent inputs, each with a distribution of its own or uniform between two bounds."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._inputs.names import NO_NAMES, Names, arranged, names_of
from dcjax._inputs.tables import by_name, input_name, table_names
from dcjax._model.model import Model
from dcjax._predict.queries import check_samples
from dcjax._runtime.arrays import is_traced

QuantileFunction = Callable[[Float[np.ndarray, "*batch inputs"]], Float[np.ndarray, "*batch inputs"]]
"""From points of the unit cube to the inputs."""
# A scrambled Sobol point may be exactly zero, where a normal quantile is infinite.
LEAST_TAIL = 2.0**-32
# This much of each end of a distribution may lie far outside the design without a warning.
TAIL = 0.01


def _uniform(low: Any, high: Any, inputs: int, names: Names) -> QuantileFunction:
    corners = []
    for what, given in (("low", low), ("high", high)):
        given = by_name(given, names, what) or arranged(given, names, what)
        if any(hasattr(entry, "ppf") for entry in np.ravel(given)):
            raise TypeError(f"{what} holds distributions; pass them as distributions=, without low and high.")
        corners.append(np.atleast_1d(np.asarray(given, float)))
        if corners[-1].shape != (inputs,) or not np.isfinite(corners[-1]).all():
            raise ValueError(f"{what} is {corners[-1]}; pass {inputs} finite numbers, one for each input.")
    low, high = corners
    if (low > high).any() or (low == high).all():
        name = input_name(names, np.argmax(low - high))
        raise ValueError(f"low is not below high for {name}; swap or widen the bounds.")
    return lambda unit: low + (high - low) * unit


def _marginal(distribution: Any, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """One input's quantile function."""
    example = "pass a frozen SciPy distribution of one variable, such as scipy.stats.norm(0.5, 0.1), or a number"
    if isinstance(distribution, Real):
        return lambda unit: np.full(unit.shape, float(distribution))
    quantiles = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    # A family that is not frozen can be called, and would silently stand for its standard member.
    if quantiles is None or callable(distribution) and type(distribution).__name__.endswith("_gen"):
        raise TypeError(f"distributions has a {type(distribution).__name__} for {name}; {example}.")
    if np.shape(quantiles(0.5)) != ():
        raise ValueError(f"distributions has several at once for {name}; {example}.")
    return quantiles


def _independent(distributions: Any, inputs: int, names: Names) -> QuantileFunction:
    distributions = by_name(distributions, names, "distributions") or arranged(distributions, names, "distributions")
    distributions = list(distributions) if np.iterable(distributions) else [distributions]
    if len(distributions) != inputs:
        raise ValueError(f"distributions has {len(distributions)} entries; pass one for each of the {inputs} inputs.")
    marginals = [_marginal(one, input_name(names, i)) for i, one in enumerate(distributions)]

    def quantiles(unit: Float[np.ndarray, "*batch inputs"]) -> Float[np.ndarray, "*batch inputs"]:
        unit = unit.clip(LEAST_TAIL, 1 - LEAST_TAIL)
        return np.stack([marginal(unit[..., i]) for i, marginal in enumerate(marginals)], axis=-1).astype(float)

    ends = quantiles(np.outer([0, 1], np.ones(len(marginals))))
    if not (finite := np.isfinite(ends).all(0)).all():
        name = input_name(names, finite.argmin())
        raise ValueError(f"The distribution of {name} has quantiles that are not finite; check its parameters.")
    if (ends[0] == ends[1]).all():
        raise ValueError("distributions holds every input fixed; give at least one a distribution.")
    return quantiles


def quantile_function(
    low: Any, high: Any, distributions: Any, inputs: int | None = None, names: Names = NO_NAMES
) -> tuple[QuantileFunction, int]:
    """From either the bounds or the distributions, with the number of inputs. A model gives that, and their names."""
    if (low is None) != (high is None) or (low is None) == (distributions is None):
        raise TypeError("Pass either both low and high, for uniform inputs, or distributions= with one for each input.")
    given = low if distributions is None else distributions
    if inputs is None:
        names = table_names(given) if isinstance(given, Mapping) else names_of(given)
        inputs = max(len(list(given)), 1) if np.iterable(given) else 1
    if distributions is None:
        return _uniform(low, high, inputs, names), inputs
    return _independent(distributions, inputs, names), inputs


def laws_for(model: Model, low: Any, high: Any, distributions: Any) -> QuantileFunction:
    """Of a model's inputs, with a warning if they leave the region that its runs cover."""
    quantiles, inputs = quantile_function(low, high, distributions, len(model.box.centre), model.plan.schema.inputs)
    ends = {"low": 0, "high": 1} if distributions is None else {f"The {q:.0%} quantile": q for q in (TAIL, 1 - TAIL)}
    if not is_traced(model.box):
        check_samples(model, {name: quantiles(np.full((1, inputs), share)) for name, share in ends.items()})
    return quantiles
