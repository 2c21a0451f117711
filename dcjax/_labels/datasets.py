"""The variables of an `xarray.Dataset`, packed into one field."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from dcjax._inputs.names import Labels, arranged
from dcjax._labels.legend import Legend
from dcjax._labels.xarrays import legend_of, one_run
from dcjax._runtime.stored import fetch, is_dataset, scratch_array, slabs

# More values than this are packed into a temporary file.
MOST_IN_MEMORY = 2**27


def holds_datasets(y: Any) -> bool:
    """Whether a level is a Dataset, or a list with one for each run."""
    return is_dataset(y) or isinstance(y, list | tuple) and bool(y) and all(map(is_dataset, y))


def _outputs(y: Any, run: Any, inputs: Labels, what: str) -> list[Any]:
    """The variables that differ between runs, less any that only repeats an input."""
    arrays = (y[0] if isinstance(y, list | tuple) else y).data_vars
    names = [name for name, array in arrays.items() if name not in inputs or set(array.dims) - {run}]
    if not names:
        raise ValueError(f"{what} has no variable with a dimension for the runs; add one, with xarray.concat.")
    for name in names:
        if arrays[name].dtype.kind not in "biuf":
            raise TypeError(
                f"{what} has the variable {name} of dtype {arrays[name].dtype}; drop it, or convert it to real numbers."
            )
    return names


def _legend(y: Any, run: Any, names: list[Any], template: Legend | None, joined: bool, what: str) -> Legend:
    """With the variables, their dimensions and their labels in the template's order."""
    first, known = one_run(y, run), {one.name: one for one in template.variables} if template else {}
    names = sorted(names, key=lambda name: [*known, str(name)].index(str(name)))
    arrays: dict[Any, Any] = {}
    for name in names:
        alike = next((array.dims for array in arrays.values() if set(array.dims) == set(first[name].dims)), None)
        array = first[name].transpose(*alike) if alike else first[name]
        wanted = known.get(str(name)) if template is None or template.dataset else template.variables[0]
        if template is not None and wanted is not None and len(wanted.dims) == array.ndim:
            array = arranged(array, template.names_of(wanted), what)
        arrays[name] = array
    return legend_of(arrays, run, first, joined or len({array.dims for array in arrays.values()}) > 1)


def _copy(array: Any, part: Shaped[np.ndarray, "*shape"]) -> None:
    """A slab at a time, so that a variable on disk is never whole in memory."""
    for region in slabs(array):
        part[region] = fetch(array, region)


def _packed(y: Any, legend: Legend, what: str) -> Float[np.ndarray, "runs *field"]:
    if not is_dataset(y):
        return np.stack([packed_like(one, legend, f"{what}, run {run},") for run, one in enumerate(y)])
    arrays = {str(name): array for name, array in y.data_vars.items()}
    # Rounding is judged from the type, so a variable in float32 is taken at its word only if all are.
    dtype = np.result_type(np.float32, *(arrays[str(one.name)].dtype for one in legend.variables))
    run = next(dim for dim in y.dims if str(dim) == legend.run)
    shape = (y.sizes[run], *legend.shape)
    fields = scratch_array(shape, dtype) if prod(shape) > MOST_IN_MEMORY else np.empty(shape, dtype)
    if fields is None:
        raise ValueError(f"{what} needs more temporary disk space than there is; set TMPDIR to a larger folder.")
    for variable, part in zip(legend.variables, legend.split(fields), strict=True):
        _copy(arranged(arrays[str(variable.name)].transpose(run, ...), legend.names_of(variable), what), part)
    return fields


def without_datasets(
    ys: Sequence[Any], runs: Sequence[Any], inputs: Labels, templates: Sequence[Legend | None]
) -> tuple[list[Any], list[Legend | None]]:
    """The levels with each Dataset packed, and the legends of those. Without a template, a level follows the next."""
    levels = [f for f, y in enumerate(ys) if holds_datasets(y)]
    outputs = {f: _outputs(ys[f], runs[f], inputs, f"ys[{f}]") for f in levels}
    # Stacked variables correspond by position, which holds only if all levels have the same ones.
    joined = len({frozenset(names) for names in outputs.values()}) > 1
    ys, legends, above = list(ys), list[Legend | None]([None] * len(ys)), None
    for f in reversed(levels):
        template = templates[f] or above
        joined |= template is not None and template.joined
        legends[f] = above = _legend(ys[f], runs[f], outputs[f], template, joined, f"ys[{f}]")
        ys[f] = _packed(ys[f], above, f"ys[{f}]")
    return ys, legends


def packed_like(dataset: Any, legend: Legend, what: str, absent: float | None = None) -> Shaped[np.ndarray, "..."]:
    """A Dataset as fields of this legend, after any further dimensions. A number stands for a whole variable.

    A variable that it lacks is `absent` everywhere, or else an error.
    """
    arrays = {str(name): array for name, array in dataset.data_vars.items()}
    wanted = {str(one.name): one for one in legend.variables}
    missing = [name for name in wanted if name not in arrays]
    if missing and absent is None or len(missing) == len(wanted):
        raise ValueError(f"{what} lacks the variables {missing}, and has {list(arrays)}; add or rename them.")
    if absent is not None and (unknown := [name for name in arrays if name not in wanted]):
        raise ValueError(f"{what} has the variables {unknown}, and the model only {list(wanted)}; drop or rename them.")
    arrays = {name: array for name, array in arrays.items() if name in wanted}
    further = {
        dim: size for name, array in arrays.items() for dim, size in array.sizes.items() if dim not in wanted[name].dims
    }
    dtype = np.result_type(*(array.dtype for array in arrays.values()), *([absent] if missing else []))
    fields = np.full((*further.values(), *legend.shape), absent if missing else 0, dtype)
    for (name, variable), part in zip(wanted.items(), legend.split(fields), strict=True):
        if name not in arrays:
            continue
        array, sizes = arrays[name], further | dict(zip(variable.dims, variable.shape, strict=True))
        if array.ndim and dict(array.sizes) != sizes:
            raise ValueError(f"{what} has {name} with the sizes {dict(array.sizes)}; pass it with {sizes}.")
        part[...] = arranged(array.transpose(*sizes), legend.names_of(variable), what) if array.ndim else array
    return fields
