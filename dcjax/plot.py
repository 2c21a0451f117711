"""Pictures of fields and models, from the `plot` extra. Each takes or makes Matplotlib axes, and returns them.

A field is drawn as a line if it has one axis, as an image with its first axis upward if it has two, and on a triangle
mesh if one is given. A field with three axes is drawn at one index of the first, such as a time.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from dcjax._model.model import Model, basis_of, check_model, field_shape
from dcjax._predict.prediction import variance_by_level as split_variance
from dcjax._predict.queries import check_count
from dcjax._runtime.processes import on_host
from dcjax._uq.sensitivity import SobolIndices
from dcjax._uq.validation import Validation

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.tri import Triangulation
except ImportError as cause:
    raise ImportError("dcjax.plot needs Matplotlib; install dcjax's `plot` extra.") from cause

__all__ = ["bases", "comparison", "coverage", "field", "leave_one_out", "sensitivity", "slices", "variance_by_level"]

MOST_COLUMNS = 4


def _axes(axes: Any, count: int) -> np.ndarray:
    if axes is None:
        rows, columns = -(-count // MOST_COLUMNS), min(count, MOST_COLUMNS)
        figure = pyplot.figure(figsize=(max(3.4 * columns, 4.4), 2.9 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    axes = np.ravel(axes)
    if len(axes) != count:
        raise ValueError(f"axes has {len(axes)} entries; pass {count}, or none to get a new figure.")
    return axes


def _slice(values: Any, index: int) -> np.ndarray:
    values = on_host(values).astype(float)
    if values.ndim not in (1, 2, 3):
        raise ValueError(f"The field has shape {values.shape}; pass one field, with one to three axes.")
    if values.ndim == 3 and not -len(values) <= index < len(values):
        raise ValueError(f"index is {index}; the field has {len(values)} slices.")
    return values[index] if values.ndim == 3 else values


def _signed(values: np.ndarray) -> dict[str, Any]:
    reach = np.nanmax(abs(values)) or 1
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def field(
    values: Any, ax: Axes | None = None, *, mesh: Triangulation | None = None, index: int = -1, **colours: Any
) -> Axes:
    """One field.

    Args:
        values: The field. On a mesh, one value for each node or for each triangle.
        ax: Where to draw.
        mesh: A triangle mesh.
        index: Which slice of a field with three axes.
        **colours: For the colour map, such as `cmap`, `vmin` and `vmax`. A line ignores them.
    """
    values = _slice(values, index)
    if mesh is not None and values.shape not in ((len(mesh.x),), (len(mesh.triangles),)):
        raise ValueError(f"mesh has {len(mesh.x)} nodes and the field has shape {values.shape}; pass its own mesh.")
    ax = _axes(ax, 1)[0]
    if mesh is not None:
        image: Any = ax.tripcolor(mesh, values, shading="gouraud" if len(values) == len(mesh.x) else "flat", **colours)
    elif values.ndim == 2:
        image = ax.imshow(values, origin="lower", aspect="auto", **colours)
    else:
        ax.plot(values)
        return ax
    ax.figure.colorbar(image, ax=ax)
    return ax


def _panels(
    fields: Sequence, titles: Sequence[str], colours: Sequence[dict], axes: Any, mesh: Triangulation | None
) -> np.ndarray:
    axes = _axes(axes, len(fields))
    for ax, values, title, settings in zip(axes, fields, titles, colours, strict=True):
        field(values, ax, mesh=mesh, **settings).set_title(title)
    return axes


def comparison(
    truth: Any, mean: Any, var: Any, axes: Any = None, *, mesh: Triangulation | None = None, index: int = -1
) -> np.ndarray:
    """Truth, prediction, error and error bar at one input, on four axes. `mesh` and `index` are as in `field`."""
    if not np.shape(truth) == np.shape(mean) == np.shape(var):
        raise ValueError(f"truth, mean and var have shapes {[np.shape(a) for a in (truth, mean, var)]}; pass one each.")
    truth, mean, var = (_slice(values, index) for values in (truth, mean, var))
    bar, same = ndtri(0.975) * np.sqrt(var), {"vmin": np.nanmin([truth, mean]), "vmax": np.nanmax([truth, mean])}
    titles = ["truth", "prediction", "error", "95% error bar"]
    colours = [same, same, _signed(mean - truth), {"cmap": "magma", "vmin": 0}]
    axes = _panels([truth, mean, mean - truth, bar], titles, colours, axes, mesh)
    if mean.ndim == 1 and mesh is None:
        for ax, centre in zip(axes[1:3], (mean, 0), strict=True):
            ax.fill_between(np.arange(len(mean)), centre - bar, centre + bar, alpha=0.25, linewidth=0)
    return axes


def slices(values: Any, indices: Sequence[int], axes: Any = None, *, mesh: Triangulation | None = None) -> np.ndarray:
    """A field at several indices of its first axis, such as times, on one colour scale."""
    values = on_host(values).astype(float)
    if values.ndim < 2 or not len(indices) or not all(-len(values) <= index < len(values) for index in indices):
        raise ValueError(f"indices is {indices}; pass indices into the first axis of a field of shape {values.shape}.")
    shown = values[list(indices)]
    same = {"vmin": np.nanmin(shown), "vmax": np.nanmax(shown)}
    return _panels(list(shown), [f"slice {index}" for index in indices], [same] * len(shown), axes, mesh)


def bases(
    model: Model,
    level: int = 0,
    count: int = 4,
    axes: Any = None,
    *,
    mesh: Triangulation | None = None,
    index: int = -1,
) -> np.ndarray:
    """The leading basis fields of a level's residual, each at its typical size.

    They are those of the linear model, in its root if it has one, and before any alignment.
    """
    level = check_model(model, level)
    start, count = (
        len(model.levels[level].feature_map),
        min(check_count(count, "count"), model.levels[level].posterior.rank),
    )
    hidden = 0 * on_host(model.levels[level].offset)
    rows = [_slice(row + hidden, index) for row in on_host(basis_of(model, level).vectors[start : start + count])]
    return _panels(rows, [f"level {level}, basis {r}" for r in range(count)], list(map(_signed, rows)), axes, mesh)


def variance_by_level(
    model: Model, x: Any, axes: Any = None, *, mesh: Triangulation | None = None, index: int = -1
) -> np.ndarray:
    """Each fidelity's part of the variance, averaged over the inputs `x`, on one colour scale."""
    parts = on_host(split_variance(model, x))
    parts = parts.reshape(len(parts), -1, *field_shape(model)).mean(1)
    shown = [_slice(part, index) for part in parts]
    titles = [f"level {f}: {np.nansum(part) / (np.nansum(parts) or 1):.0%} of variance" for f, part in enumerate(parts)]
    return _panels(shown, titles, [{"cmap": "magma", "vmin": 0, "vmax": np.nanmax(shown)}] * len(parts), axes, mesh)


def sensitivity(
    indices: SobolIndices,
    names: Sequence[str] | None = None,
    axes: Any = None,
    *,
    total: bool = True,
    mesh: Triangulation | None = None,
    index: int = -1,
) -> np.ndarray:
    """A map of each input's total, or first-order, Sobol index."""
    maps, overall = (indices.total, indices.overall_total) if total else (indices.first, indices.overall_first)
    names = [f"input {i}" for i in range(len(maps))] if names is None else names
    if len(names) != len(maps):
        raise ValueError(f"names has {len(names)} entries; pass one for each of the {len(maps)} inputs.")
    titles = [f"{name}: {value:.2f} overall" for name, value in zip(names, overall, strict=True)]
    return _panels([_slice(values, index) for values in maps], titles, [{"vmin": 0, "vmax": 1}] * len(maps), axes, mesh)


def leave_one_out(validation: Validation, ax: Axes | None = None) -> Axes:
    """The error of each left-out run, beside the error that was predicted for it."""
    ax, runs = _axes(ax, 1)[0], len(validation.mean)
    for squares, label, marker in (
        ((validation.mean - validation.truth) ** 2, "real", "o"),
        (validation.var, "predicted", "x"),
    ):
        ax.semilogy(np.sqrt(np.nanmean(squares.reshape(runs, -1), axis=1)), marker, label=label)
    ax.set(xlabel="left-out run", ylabel="RMSE")
    ax.legend()
    return ax


def coverage(truth: Any, mean: Any, var: Any, ax: Axes | None = None) -> Axes:
    """The share of true values inside the intervals, against the share claimed. Honest bars follow the diagonal."""
    if not np.shape(truth) == np.shape(mean) == np.shape(var):
        raise ValueError(f"truth, mean and var have shapes {[np.shape(a) for a in (truth, mean, var)]}; match them.")
    miss, claimed = abs(np.asarray(mean) - np.asarray(truth)), np.linspace(0.01, 0.99, 50)
    miss, deviation = miss[~np.isnan(miss)], np.sqrt(np.asarray(var))[~np.isnan(miss)]
    ax = _axes(ax, 1)[0]
    ax.plot(claimed, [np.mean(miss <= ndtri((1 + share) / 2) * deviation) for share in claimed])
    ax.plot([0, 1], [0, 1], ":", color="grey")
    ax.set(xlabel="claimed coverage", ylabel="real coverage")
    return ax
