"""Names that clash with no others, and that a NetCDF file can hold."""

import re
from collections.abc import Collection
from typing import Any

from dcjax._runtime.stored import is_dataset


def unused(name: str, taken: Collection[Any]) -> str:
    """The name, with as many underscores after it as make it differ from these."""
    while name in taken:
        name += "_"
    return name


def _legal(name: str) -> str:
    """A slash would start a group. A name starts with a letter, a digit or an underscore, and ends in no space."""
    name = re.sub(r"[\x00-\x1f\x7f]", " ", name.replace("/", " per ")).strip()
    return name if re.match(r"\w|[^\x00-\x7f]", name) else f"_{name}"


def with_legal_names(values: Any) -> Any:
    """A Dataset or a DataArray that `to_netcdf` can write. What is renamed keeps its name as its `long_name`."""
    is_array = not is_dataset(values)
    names = dict.fromkeys([*values.dims, *values.coords, *([values.name] if is_array else values.data_vars)])
    changed: dict[str, str] = {}
    for name in names:
        if name is not None and _legal(name) != name:
            changed[name] = unused(_legal(name), [*names, *changed.values()])
    if is_array and values.name in changed:
        values = values.assign_attrs({"long_name": values.name} | values.attrs).rename(changed.pop(values.name))
    for name in changed.keys() & {*values.coords, *(() if is_array else values.data_vars)}:
        values[name].attrs.setdefault("long_name", name)
    return values.rename(changed) if changed else values
