"""Which inputs are categories and angles: by their columns' types, and by the user's word."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dcjax._inputs.kinds import Angle, Category, Kind, Label, as_label
from dcjax._inputs.names import Names
from dcjax._inputs.tables import input_columns, input_name, input_numbers
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.reporting import quietly

DECIMAL = re.compile(r"\s*[-+]?\d*([.,]\d+([eEdD][-+]?\d+)?|\d[eE][-+]\d+)\s*")
# Text that has more labels than this share of its runs names the runs, or spells their values.
MOST_DISTINCT = 0.8


class Declared(NamedTuple):
    """The arguments of `fit`."""

    categorical: Any = None
    periods: Any = None


NOTHING_DECLARED = Declared()


def _periods(periods: Any, names: Names, inputs: int) -> dict[int, Angle]:
    if periods is not None and not isinstance(periods, Mapping):
        raise TypeError(f"periods is {periods!r}; pass a dict from inputs to their periods, such as {{'angle': 360}}.")
    found: dict[int, Angle] = {}
    for entry, period in (periods or {}).items():
        (column,), period = input_numbers(names, inputs, [entry], "periods"), as_label(period)
        if not isinstance(period, Real) or isinstance(period, bool) or not 0 < float(period) < np.inf:
            raise ValueError(f"periods has {period!r} for {entry!r}; pass a positive number, such as 360.")
        found[column] = Angle(float(period))
    return found


def _labels(column: Any) -> list[Label | None]:
    return [] if is_traced(column) else list(map(as_label, np.asarray(column, object).flat))


def _ranked(column: Any) -> list[Label | None]:
    """The labels that a pandas `Categorical` lists."""
    return list(map(as_label, getattr(getattr(column, "dtype", None), "categories", ())))


def _looks_categorical(column: Any) -> bool:
    if is_traced(column) or getattr(getattr(column, "dtype", None), "kind", "O") in "iufcmM":
        return False
    entries = [one for one in np.asarray(column, object).flat if as_label(one) is not None]
    are_flags = bool(entries) and all(isinstance(one, bool | np.bool_) for one in entries)
    return bool(_ranked(column)) or are_flags or any(isinstance(one, str | bytes) for one in entries)


def _check_text(columns: Sequence[Any], name: str) -> None:
    """Raise if text is more likely a fault among numbers, or a name for each run, than a category."""
    levels, remedy = list(map(_labels, columns)), "or list it in categorical= if it is a category"
    texts = [(f, run, one) for f, own in enumerate(levels) for run, one in enumerate(own) if isinstance(one, str)]
    if not texts or any(map(_ranked, columns)):
        return
    has_numbers = any(isinstance(one, Real) for own in levels for one in own)
    for f, run, text in texts:
        if has_numbers or DECIMAL.fullmatch(text):
            raise TypeError(
                f"xs[{f}] (level {f}) holds {text!r} in run {run}, {name}; convert it to real numbers, {remedy}. A "
                "NumPy array keeps numbers beside text only with dtype=object."
            )
    most = max(levels, key=len)
    if len(set(most)) > max(MOST_DISTINCT * len(most), 2):
        raise TypeError(
            f"xs holds other text in nearly every run of {name}, such as {texts[0][2]!r}; remove it if it names the "
            f"runs, convert it to real numbers, {remedy}."
        )


def _is_new(label: Label, earlier: Category) -> bool:
    """Among text, a number can only be a code."""
    if isinstance(label, str):
        return label not in map(str, earlier.labels)
    return not earlier.has_text and earlier.index(np.array([label], float))[0] < 0


def _category(columns: Sequence[Any], earlier: Category | None) -> Category:
    """New labels follow those that are known, whose codes therefore stay."""
    seen = {one for column in columns for one in _labels(column) if one is not None}
    known = () if earlier is None else earlier.labels
    seen = seen if earlier is None else {one for one in seen if _is_new(one, earlier)}
    ranked = [one for column in columns for one in _ranked(column) if one is not None and one in seen]
    ordered = sorted(seen, key=lambda one: (isinstance(one, str), one))
    new = [int(one) if isinstance(one, float) and one.is_integer() else one for one in (*ranked, *ordered)]
    return Category(tuple(dict.fromkeys([*known, *new])))


def with_kinds(xs: Sequence[Any], names: Names, declared: Declared) -> Names:
    """The inputs' names, with the kinds that an earlier model had, that are declared, or that the columns show."""
    with quietly():  # The tables are read again, with all checks.
        levels = [input_columns(x, names, f"xs[{f}]") for f, x in enumerate(xs)]
    inputs = len(names.kinds) or len(levels[0])
    if not inputs or any(len(own) != inputs for own in levels):
        return names
    angles = _periods(declared.periods, names, inputs)
    marked = [] if declared.categorical is None else input_numbers(names, inputs, declared.categorical, "categorical")
    kinds: list[Kind] = []
    for k, columns in enumerate(zip(*levels, strict=True)):
        kind, name = names.kind(k) or angles.get(k), input_name(names, k)
        if k in marked and k in angles:
            raise ValueError(f"{name} is in both categorical and periods; list it in one.")
        if isinstance(kind, Category) or k in marked:
            kind = _category(columns, kind if isinstance(kind, Category) else None)
        elif kind is None and any(map(_looks_categorical, columns)):
            _check_text(columns, name)
            kind = _category(columns, None)
        kinds.append(None if isinstance(kind, Category) and not kind.labels else kind)
    return names._replace(kinds=tuple(kinds) if any(kinds) else ())
