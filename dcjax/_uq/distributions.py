"""Independent inputs, each with a distribution of its own or uniform between two bounds."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._inputs.kinds import Category, Kind
from dcjax._inputs.names import Names, arranged, namesakes
from dcjax._inputs.reals import real_array
from dcjax._inputs.tables import by_name, input_labels, input_name, one_or_more
from dcjax._model.model import Model
from dcjax._predict.domain import check_samples
from dcjax._runtime.arrays import is_traced

QuantileFunction = Callable[[Float[np.ndarray, "*batch inputs"]], Float[np.ndarray, "*batch inputs"]]
"""From points of the unit cube to the inputs."""
# A scrambled Sobol point may be exactly zero, where a normal quantile is infinite.
LEAST_TAIL = 2.0**-32
# This much of each end of a distribution may lie far outside the design without a warning.
TAIL = 0.01


def entries_of(given: Any, names: Names, what: str) -> list[Any]:
    """One for each input. A dict may leave out the categories and the angles, which then have None."""
    if isinstance(given, Mapping):
        labels = input_labels(names)
        places = zip(labels, names.kinds, namesakes(tuple(map(str, given)), labels), strict=False)
        absent = {label: None for label, kind, place in places if kind and place is None}
        given = {**given, **absent} if absent else given
    return one_or_more(by_name(given, names, what) or arranged(given, names, what))


def _among(category: Category, given: Any, what: str) -> Callable[[np.ndarray], np.ndarray]:
    """The quantile function of all labels, of one or a list of them, or of a dict with their probabilities."""
    if given is None:
        return category.quantiles
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        shares = given.pmf(category.codes) if hasattr(given, "pmf") else 0 * category.codes
        if abs(shares.sum() - 1) > 1e-9:
            raise ValueError(
                f"{what} has values that are no categories; pass a list of some of {list(category.labels)}, or a dict "
                "with their probabilities."
            )
        return partial(category.quantiles, shares=shares)
    labels = one_or_more(given)
    weights = real_array(list(given.values()) if isinstance(given, Mapping) else np.ones(len(labels)), what)
    codes = category.encoded(labels, what)
    if not (np.isfinite(codes + weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError(f"{what} is {given!r}; pass labels, with probabilities that are not negative or all zero.")
    return partial(category.quantiles, shares=np.bincount(category.index(codes), weights, len(category.labels)))


def _between(category: Category, low: Any, high: Any, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Of the labels that either bound lists, or of those whose codes lie between two."""
    ends = [
        None if one is None else category.encoded(one, f"{what}, {name},")
        for what, one in (("low", low), ("high", high))
    ]
    if listed := [one for one in ends if one is not None and one.ndim]:
        return _among(category, np.unique(np.concatenate(listed)), name)
    least, most = (default if one is None else one for one, default in zip(ends, (-np.inf, np.inf), strict=True))
    if not least <= most:
        raise ValueError(f"low is {low!r} and high is {high!r} for {name}; pass a list of labels, or None for all.")
    return _among(category, category.codes[(least <= category.codes) & (category.codes <= most)], name)


def _uniform(low: Any, high: Any, inputs: int, names: Names) -> QuantileFunction:
    low, high, marginals = entries_of(low, names, "low"), entries_of(high, names, "high"), {}
    for what, given in (("low", low), ("high", high)):
        if any(hasattr(entry, "ppf") for entry in given):
            raise TypeError(f"{what} holds distributions; pass them as distributions=, without low and high.")
    for k, kind in enumerate(names.kinds if len(low) == len(high) == inputs else ()):
        if isinstance(kind, Category):
            marginals[k], low[k], high[k] = _between(kind, low[k], high[k], input_name(names, k)), 0, 1
        elif kind is not None:
            low[k] = 0 if low[k] is None else low[k]
            high[k] = low[k] + kind.period if high[k] is None else high[k] + kind.period * (high[k] < low[k])
    low, high = np.asarray(low, float), np.asarray(high, float)
    for what, given in (("low", low), ("high", high)):
        if given.shape != (inputs,) or not np.isfinite(given).all():
            raise ValueError(f"{what} is {given}; pass {inputs} finite numbers, one for each input.")
    if (low > high).any() or (low == high).all():
        name = input_name(names, np.argmax(low - high))
        raise ValueError(f"low is not below high for {name}; swap or widen the bounds.")

    def quantiles(unit: Float[np.ndarray, "*batch inputs"]) -> Float[np.ndarray, "*batch inputs"]:
        x = low + (high - low) * unit
        for k, marginal in marginals.items():
            x[..., k] = marginal(unit[..., k])
        return x

    return quantiles


def _marginal(distribution: Any, kind: Kind, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """One input's quantile function."""
    if isinstance(kind, Category):
        return _among(kind, distribution, f"The distribution of {name}")
    if kind is not None and distribution is None:
        return partial(np.multiply, kind.period)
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
    distributions = entries_of(distributions, names, "distributions")
    if len(distributions) != inputs:
        raise ValueError(f"distributions has {len(distributions)} entries; pass one for each of the {inputs} inputs.")
    marginals = [_marginal(one, names.kind(i), input_name(names, i)) for i, one in enumerate(distributions)]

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


def quantile_function(low: Any, high: Any, distributions: Any, inputs: int, names: Names) -> QuantileFunction:
    """From either the bounds or the distributions."""
    if (low is None) != (high is None) or (low is None) == (distributions is None):
        raise TypeError("Pass either both low and high, for uniform inputs, or distributions= with one for each input.")
    return _uniform(low, high, inputs, names) if distributions is None else _independent(distributions, inputs, names)


def laws_for(model: Model, low: Any, high: Any, distributions: Any) -> QuantileFunction:
    """Of a model's inputs, with a warning if they leave the region that its runs cover."""
    inputs = len(model.box.centre)
    quantiles = quantile_function(low, high, distributions, inputs, model.plan.schema.inputs)
    ends = {"low": 0, "high": 1} if distributions is None else {f"The {q:.0%} quantile": q for q in (TAIL, 1 - TAIL)}
    if not is_traced(model.box):
        check_samples(model, {name: quantiles(np.full((1, inputs), share)) for name, share in ends.items()})
    return quantiles
