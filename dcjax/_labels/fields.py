"""Arrays that are given beside a level's fields, in the order of its cells."""

from typing import Any

import numpy as np

from dcjax._inputs.names import Names, arranged
from dcjax._inputs.reals import in_place
from dcjax._labels.cells import on_cells
from dcjax._labels.datasets import holds_datasets, packed_like
from dcjax._labels.legend import Legend
from dcjax._labels.units import check_units
from dcjax._runtime.stored import is_dataset


def in_order_of(
    legend: Legend, names: Names, values: Any, what: str, absent: float | None = None, units: dict | None = None
) -> Any:
    """A real array, left where it lies. `absent` stands for a missing variable, and any `units` must be its own."""
    values = on_cells(values, legend, what)
    check_units(values, units or {}, what)
    if not holds_datasets(values):
        return in_place(arranged(values, names, what), what)
    if not legend.dataset:
        raise TypeError(f"{what} is a Dataset, and the model's field has no variables; pass one array.")
    if is_dataset(values):
        return packed_like(values, legend, what, absent)
    return np.stack([packed_like(one, legend, what, absent) for one in values])
